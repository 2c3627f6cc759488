"""Any supported file as one table of text columns, with the row numbers that its owner sees."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from grid_models.arrays import Bools, Ints
from grid_models.errors import MOST_SHOWN, InputError
from grid_models.readers import containers
from grid_models.readers.archives import unpack
from grid_models.readers.cells import Cells, check_size, filled, matches, split
from grid_models.readers.green_button import interval_readings
from grid_models.readers.headers import MOST_TOP_ROWS, find_header
from grid_models.readers.publishers import Publisher, publisher_of
from grid_models.readers.records import LAYOUTS, PlainTable
from grid_models.readers.stamps import looks_like_date
from grid_models.readers.text import decode, read_bytes
from grid_models.readers.vocabulary import MISSING


@dataclass(eq=False)
class TextTable:
    """`columns` of trimmed text under `header`; `row` and `overlong` are (rows,).

    `overlong` marks rows with more cells than the header. `remarks` is the text above and below the data. `separator`
    is None where numbers were stored as numbers.
    """

    name: str
    header: list[str]
    columns: list[pa.Array]
    row: Ints
    overlong: Bools
    remarks: str = ""
    separator: str | None = None
    publisher: Publisher = field(default_factory=Publisher)
    notes: list[str] = field(default_factory=list)
    understood: dict[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.row)

    def select(self, keep: Bools) -> "TextTable":
        if keep.all():
            return self
        mask = pa.array(keep)
        columns = [column.filter(mask) for column in self.columns]
        return replace(self, columns=columns, row=self.row[keep], overlong=self.overlong[keep])

    def sample(self, column: int, count: int = 40) -> pa.Array:
        """Some cells that hold something, from all over the column."""
        texts = self.columns[column]
        places = np.flatnonzero(~is_missing(texts))
        return texts.take(places[np.linspace(0, len(places) - 1, min(count, len(places))).astype(int)])

    def note(self, text: str) -> None:
        if (line := f"{self.name}: {text}") not in self.notes:
            self.notes.append(line)

    def refuse(self, wrong: Bools, column: int, problem: str) -> None:
        """Raise an error for each `wrong` cell of a column, if there are any."""
        places = np.flatnonzero(wrong)
        problems = [
            f"{self.name}, row {self.row[place]}, column '{self.header[column]}': "
            f"{self.columns[column][place].as_py()[:60]!r} {problem}"
            for place in places[: MOST_SHOWN // 2]
        ]
        if len(places) > len(problems):
            problems.append(f"{self.name}: the same in {len(places) - len(problems):,} more row(s).")
        if problems:
            raise InputError(*problems)

    def place(self, column: int, which: Bools) -> str:
        """The first marked cell of a column, for a message."""
        at = int(which.argmax())
        return f"{self.name}, row {self.row[at]}: {self.columns[column][at].as_py()[:60]!r}"

    def rows_named(self, which: Bools) -> str:
        """The first few rows of a selection, for a note."""
        rows = pd.unique(self.row[which])
        return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:5]))}{', ...' * (len(rows) > 5)}"


def is_missing(texts: pa.Array) -> Bools:
    return pc.is_in(pc.ascii_lower(texts), pa.array(MISSING, texts.type)).to_numpy(zero_copy_only=False)


def read_table(source: str | Path | pd.DataFrame, sheet: str | int | None = None) -> TextTable:
    """The table in a file, whose kind is told from its content and not from its name."""
    if isinstance(source, pd.DataFrame):
        return _from_columns("the table", containers.frame_columns(source, "the table"), "DataFrame")
    data, note = unpack(read_bytes(source), str(source))
    table = _from_bytes(data, str(source), sheet)
    if note:
        table.note(note)
    if sheet is not None and "sheet" not in table.understood:
        raise InputError(f"{source}: sheet is set, but this is not an Excel workbook. Remove sheet.")
    return table


def _from_bytes(data: bytes, name: str, sheet: str | int | None) -> TextTable:
    if data.startswith(b"PK\x03\x04"):
        return _from_workbook(data, name, sheet)
    if data.startswith(b"PAR1"):
        return _from_columns(name, containers.parquet_columns(data, name), "Parquet")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name}: this is an old or password-protected Excel file. Save it as .xlsx or CSV.")
    text, encoding = decode(data, name)
    if "```" in text:
        text = re.sub(r"(?m)^```\w*$", "", text)
    if text.startswith("version https://git-lfs"):
        raise InputError(f"{name}: this is a Git LFS pointer and not the data. Fetch it with git lfs pull.")
    if re.match(r'\s*(//.*\s*)?(\{\s*["}]|\[\s*[\[\]{])', text):
        columns, remarks = containers.json_columns(text, name)
        table = _from_columns(name, columns, "JSON", remarks)
    elif re.match(r"\s*<", text) and "IntervalReading" in text:
        table = _from_plain(name, interval_readings(text, name), None, Publisher("Green Button"), {"format": "XML"})
    elif re.match(r"\s*<[!?a-zA-Z]", text):
        table = _from_cells(name, containers.web_cells(text, name), ";", {"format": "HTML"})
    else:
        cells, separator = split(text, name)
        table = _from_cells(name, cells, separator, {"format": "text", "separator": separator}, sheet)
    table.understood["encoding"] = encoding
    if encoding == "windows-1252":
        table.note("it is not UTF-8 and was read as Windows-1252. If names look wrong, save it as UTF-8.")
    return table


def _from_workbook(data: bytes, name: str, sheet: str | int | None) -> TextTable:
    """The first sheet that holds dates, or else the first that holds anything."""
    tables = []
    for title, cells, others in containers.workbook_sheets(data, name, sheet):
        if cells.widths().any():
            table = _from_cells(name, cells, None, {"format": "Excel", "sheet": title})
            if others and sheet is None:
                table.note(f"sheet '{title}' was read. Set sheet for another: {', '.join(others[:MOST_SHOWN])}.")
            if any(sum(map(looks_like_date, column[:3].to_pylist())) > 1 for column in table.columns[:100]):
                return table
            tables.append(table)
    if not tables:
        raise InputError(f"{name}: the workbook is empty. Save the data in it, or set sheet.")
    return max(tables, key=len)


def _from_columns(name: str, found: containers.Columns, kind: str, remarks: str = "") -> TextTable:
    header, columns = found
    count = len(columns[0]) if columns else 0
    table = TextTable(name, _distinct(header), columns, np.arange(count) + 1, np.zeros(count, bool), remarks)
    table.publisher = publisher_of(f"{remarks}\n{','.join(header)}")
    table.understood = {"format": kind}
    return table.select(np.any([filled(column) for column in columns], axis=0)) if count else table


def _from_plain(
    name: str, plain: PlainTable, separator: str | None, publisher: Publisher, understood: dict[str, Any]
) -> TextTable:
    cells = Cells.from_rows(plain.rows, name)
    count = len(plain.rows)
    columns = [cells.column(place, np.arange(count)) for place in range(len(plain.header))]
    row = np.array(plain.numbers, np.int64)
    table = TextTable(name, _distinct(plain.header), columns, row, np.zeros(count, bool), "", separator, publisher)
    table.understood = understood
    if plain.note:
        table.note(plain.note)
    return table


def _from_cells(
    name: str, cells: Cells, separator: str | None, understood: dict[str, Any], sheet: str | int | None = None
) -> TextTable:
    widths = cells.widths()
    rows = np.flatnonzero(widths)
    if not len(rows):
        raise InputError(f"{name}: the file is empty. Export the data again.")
    check_size(name, columns=int(np.diff(cells.starts).max()))
    top = [cells.row(row) for row in rows[: max(10, min(MOST_TOP_ROWS, 100_000 // widths.max()))]]

    def lines(some: list[list[str]]) -> str:
        return "\n".join(",".join(row).rstrip(",")[:2000] for row in some)

    publisher = publisher_of(lines(top[:10]))
    if publisher.layout:
        numbered = ((int(row) + 1, cells.row(int(row))[: widths[row]]) for row in rows)
        plain = LAYOUTS[publisher.layout](numbered, name, publisher, sheet)
        if sheet is not None and publisher.layout == "reports":
            understood = {**understood, "sheet": sheet}
        return _from_plain(name, plain, separator, publisher, understood)
    if publisher.header:
        header = publisher.header
        above = publisher.header_row
        first = publisher.header_row
        width = int(widths.max())
    else:
        header, above, first = find_header(top)
        publisher = publisher_of(lines([*top[:above], header]))
        width = len(header) or int(widths[rows[first:]].max())
        header = header or [""] * width
    data = rows[first:]
    check_size(name, cells=len(data) * len(header))
    remarks = lines(top[:above] + [cells.row(int(row)) for row in data[-30:] if widths[row] < width][:30])
    header_row = int(rows[above])
    notes = []
    if above < first and (longest := _longest_table(cells, header_row, data)) is not None:
        if longest[0] != header_row:
            header = cells.row(longest[0])
            width = len(header)
        header_row, data = longest
        notes.append(f"{name}: it holds several tables, and the longest was read, from row {header_row + 1}.")
    places = [place for place, title in enumerate(header) if title or not publisher.header]
    columns = [cells.column(place, data) for place in places]
    header = _distinct([header[place] for place in places])
    understood = {**understood, "header_row": header_row + 1 if above < first else None}
    table = TextTable(
        name, header, columns, data + 1, widths[data] > width, remarks, separator, publisher, notes, understood
    )
    if above == first:
        return table
    # Files that were joined end to end repeat their header.
    pairs = [(column, title) for column, title in zip(columns, cells.row(header_row), strict=False) if title][:3]
    repeats = np.all([pc.equal(column, title).to_numpy(zero_copy_only=False) for column, title in pairs], axis=0)
    return table.select(~repeats) if pairs else table


def _longest_table(cells: Cells, header_row: int, data: Ints) -> tuple[int, Ints] | None:
    """Where another header, of the same first name, starts another table: the longest one's header and data rows."""
    titles = cells.row(header_row)
    firsts = cells.column(0, data)
    again = pc.equal(firsts, titles[0]).to_numpy(zero_copy_only=False)
    if not titles[0] or not again.any():
        return None
    starts = np.flatnonzero(again[:-1] & matches(firsts, r"^\d")[1:])[:1000]
    tables: dict[tuple[str, ...], tuple[int, list[Ints]]] = {}
    for row, part in zip([header_row, *data[starts]], np.split(data, starts), strict=True):
        names = tuple(filter(None, cells.row(row)))
        tables.setdefault(names, (int(row), []))[1].append(part[part != row])
    if len(tables) == 1:
        return None
    return max(((row, np.concatenate(parts)) for row, parts in tables.values()), key=lambda table: len(table[1]))


def _distinct(header: list[str]) -> list[str]:
    """Names that tell all columns apart. No namesake keeps the bare name, so that it cannot be chosen by mistake."""
    titles = [" ".join(title.split()) or f"column {place}" for place, title in enumerate(header, 1)]
    counts = Counter(titles)
    return [title if counts[title] == 1 else f"{title} (column {place})" for place, title in enumerate(titles, 1)]
