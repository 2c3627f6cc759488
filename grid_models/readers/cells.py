"""Rows of text cells, before anyone knows which row is the header, and the limits on their number."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grid_models.arrays import Bools, Ints
from grid_models.errors import InputError

MOST_ROWS = 5_000_000
MOST_COLUMNS = 50_000
MOST_CELLS = 50_000_000

TEXT = pa.large_string()
_SEPARATORS = ("\t", ";", "|", ",")
_BLANKS = " \t\n\r\u00a0\u202f\u2009\u3000\u200b\u200e\u200f\ufeff"


def check_size(name: str, rows: int = 0, columns: int = 0, cells: int = 0) -> None:
    limits = (("rows", rows, MOST_ROWS), ("columns", columns, MOST_COLUMNS), ("cells", cells, MOST_CELLS))
    for what, count, most in limits:
        if count > most:
            raise InputError(f"{name}: it exceeds the limit of {most:,} {what}. Cut it down to what the study needs.")


def trimmed(texts: pa.Array) -> pa.Array:
    return pc.utf8_trim(texts.cast(TEXT).fill_null(""), _BLANKS)


def matches(texts: pa.Array, pattern: str) -> Bools:
    return pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False)


def filled(texts: pa.Array) -> Bools:
    return pc.binary_length(texts).to_numpy() > 0


def codes(texts: pa.Array) -> tuple[Ints, list[str]]:
    """The distinct texts in order of appearance, and which of them each cell holds."""
    encoded = texts.dictionary_encode()
    return encoded.indices.to_numpy().astype(np.int64), encoded.dictionary.to_pylist()


@dataclass(frozen=True)
class Cells:
    """All cells in one array; row i holds `texts[starts[i]:starts[i + 1]]`. Rows may differ in length."""

    texts: pa.Array
    starts: Ints

    @classmethod
    def from_lists(cls, lists: pa.Array) -> "Cells":
        return cls(trimmed(lists.flatten()), lists.offsets.to_numpy().astype(np.int64))

    @classmethod
    def from_rows(cls, rows: Iterable[Sequence[str]], name: str) -> "Cells":
        kind = pa.large_list(TEXT)
        rows = iter(rows)
        chunks = [pa.array([], kind)]
        count = 0
        cells = 0
        while chunk := list(islice(rows, 500)):
            count = count + len(chunk)
            cells = cells + sum(map(len, chunk))
            check_size(name, count, max(map(len, chunk)), cells)
            chunks.append(pa.array(chunk, kind))
        return cls.from_lists(pa.concat_arrays(chunks))

    def row(self, index: int) -> list[str]:
        return self.texts[self.starts[index] : self.starts[index + 1]].to_pylist()

    def column(self, index: int, rows: Ints) -> pa.Array:
        places = self.starts[rows] + index
        return self.texts.take(pa.array(places, mask=places >= self.starts[rows + 1])).fill_null("")

    def widths(self) -> Ints:
        """For each row, the place of its last cell that is not empty, counted from 1."""
        places = np.append(-1, np.flatnonzero(filled(self.texts)))
        return np.maximum(places[np.searchsorted(places, self.starts[1:]) - 1] + 1 - self.starts[:-1], 0)


def split(text: str, name: str) -> tuple[Cells, str]:
    """The cells of delimited text, and its separator."""
    check_size(name, rows=text.count("\n"))
    separator = _separator(text)
    check_size(name, cells=text.count(separator) + text.count("\n"))
    if separator == " ":
        # A date and the time of day after it are one cell.
        text = re.sub(r"(?m)^ +", "", text)
        text = re.sub(r" {2,}| (?!\d\d?:\d\d|[AaPp][Mm]\b|[\[(])", "\t", text)
        separator = "\t"
        check_size(name, cells=text.count(separator))
    if '"' not in text:
        lines = pc.split_pattern(pa.array([text], TEXT), "\n").flatten()
        return Cells.from_lists(pc.split_pattern(lines, separator)), separator
    lines = io.TextIOWrapper(io.BytesIO(text.encode()), encoding="utf-8", newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    unclosed = "a quotation mark is not closed, or a cell is far too long. Close the quotation or remove the mark."
    try:
        cells = Cells.from_rows(reader, name)
    except csv.Error:
        raise InputError(f"{name}, at or above line {reader.line_num}: {unclosed}") from None
    # An open quotation swallows the rows after it, which then show as one cell with line breaks and separators.
    lengths = np.diff(cells.starts)
    for place in np.flatnonzero(matches(cells.texts, "\n"))[:1000]:
        row = int(np.searchsorted(cells.starts, place, "right")) - 1
        inside = cells.texts[place].as_py().split("\n", 1)[1]
        if inside.count(separator) >= max(1, lengths[max(row - 1, 0)] - 1) and re.search(r"\d:\d\d", inside):
            raise InputError(f"{name}, row {row + 1}: {unclosed}")
    return cells, separator


def _separator(text: str) -> str:
    """The mark that most lines hold equally often. The comma comes last, because it is also a decimal mark."""
    if declared := re.match(r'"?sep=(.)"?\n', text, re.I):
        return declared[1] if declared[1] in _SEPARATORS else ","
    lines = [line for line in text[:2_000_000].split("\n", 400)[:400] if line.strip() and line[0] != "#"]
    lines = [re.sub(r'"[^"]*"', "0", line) for line in lines]
    dated = [line for line in lines if re.search(r"\d\d:\d\d|\d[-./]\d+[-./]\d", line)]
    # Where year, month and day have columns of their own, only a title holds a date.
    numbered = [line for line in lines if re.match(r"\s*\d", line)]
    lines = (numbered if len(numbered) > 2 * len(dated) > 0 else dated) or lines
    agreeing = {}
    for separator in _SEPARATORS:
        counts = Counter(count for line in lines if (count := line.count(separator)))
        agreeing[separator] = max(counts.values(), default=0)
    best = max(agreeing.values())
    if 4 * best <= len(lines) and 2 * sum(len(line.split()) > 1 for line in lines) > len(lines):
        return " "
    fitting = [separator for separator in _SEPARATORS if agreeing[separator] >= 0.7 * best]
    # A mark inside a text column, as in "BZN|NL", is absent from the lines without digits, such as the header.
    titles = [line for line in text[:200_000].split("\n", 60)[:60] if not re.search(r"\d\d", line)]
    return next((mark for mark in fitting if any(mark in line for line in titles)), fitting[0] if best else ",")
