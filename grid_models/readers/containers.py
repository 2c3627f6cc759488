"""Getting at the cells inside workbooks, web pages, Parquet and JSON."""

import io
import json
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from html.parser import HTMLParser
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from grid_models.errors import InputError, suggest
from grid_models.readers.cells import TEXT, Cells, check_size, trimmed
from grid_models.readers.text import MOST_BYTES

MOST_JSON_BYTES = 256 * 2**20
MOST_NESTING = 32

Columns = tuple[list[str], list[pa.Array]]


@contextmanager
def damaged(name: str, kind: str) -> Iterator[None]:
    """The libraries raise all manner of exceptions on a broken file, and each means the same to the user."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        reason = str(error).partition("\n")[0][:120] or type(error).__name__
        raise InputError(f"{name}: it cannot be read as {kind} ({reason}). Download or save it again.") from None


def check_unpacked(name: str, size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(
            f"{name}: unpacked, it exceeds the limit of {MOST_BYTES // 2**20} MiB. Cut it down to what the study needs."
        )


def as_text(value: Any) -> str:
    """A typed value, spelled so that the readers of text get it back."""
    if isinstance(value, str):
        return value.encode(errors="replace").decode()
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0") if value == value else ""
    if isinstance(value, timedelta):
        seconds = round(value.total_seconds())
        return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return "" if isinstance(value, list | dict) else str(value)


def workbook_sheets(data: bytes, name: str, sheet: str | int | None) -> Iterator[tuple[str, Cells, list[str]]]:
    """The sheet asked for, or else each visible one: its title, its cells and the titles of the others."""
    import openpyxl

    def cell_text(value: Any) -> str:
        if isinstance(value, datetime):  # kept as a fraction of a day, so 12:00 may come back as 11:59:59.997
            value = (value + timedelta(milliseconds=500)).replace(microsecond=0)
        return as_text(value)

    with damaged(name, "an Excel workbook"), warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
    titles = [page.title for page in book.worksheets]
    pages = [page for page in book.worksheets if page.sheet_state == "visible"]
    if sheet is not None:
        pages = [page for page in book.worksheets if page.title.strip().casefold() == str(sheet).strip().casefold()]
        pages = pages or [page for number, page in enumerate(book.worksheets, 1) if str(number) == str(sheet)]
        if not pages:
            raise InputError(f"{name}: it has no sheet '{sheet}'. {suggest(sheet, titles)}")
    for page in pages:
        with damaged(name, "an Excel workbook"), warnings.catch_warnings(action="ignore"):
            page.reset_dimensions()  # some programs state them wrongly
            cells = Cells.from_rows(([cell_text(value) for value in row] for row in page.values), name)
        yield page.title, cells, [title for title in titles if title != page.title]


class _WebTable(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.rows: list[list[str]] = [[]]
        self.inside = False

    def handle_starttag(self, tag: str, attrs: Any) -> None:
        if tag == "tr" and self.rows[-1]:
            self.rows.append([])
        elif tag in ("td", "th"):
            self.rows[-1].append("")
            self.inside = True

    def handle_endtag(self, tag: str) -> None:
        self.inside &= tag not in ("td", "th", "tr")

    def handle_data(self, data: str) -> None:
        if self.inside and self.rows[-1]:
            self.rows[-1][-1] += data


def web_cells(text: str, name: str) -> Cells:
    """The cells of an HTML table, which some publishers hand out under the name .xls."""
    page = _WebTable()
    with damaged(name, "a web page"):
        page.feed(text)
    if not page.rows[0]:
        raise InputError(f"{name}: this is XML or a web page without a table. Download the data as CSV or Excel.")
    return Cells.from_rows(page.rows, name)


def _texts(values: Any) -> pa.Array:
    """A column of any type as text; typed columns are converted without a loop."""
    try:
        array = values if isinstance(values, pa.Array) else pa.array(values, from_pandas=True)
        if pa.types.is_timestamp(array.type) and array.type.tz:
            clock = array.cast(pa.timestamp(array.type.unit)).cast(TEXT)
            return trimmed(pc.binary_join_element_wise(clock, pa.scalar("Z", TEXT), pa.scalar("", TEXT)))
        if pa.types.is_nested(array.type):
            return trimmed(pa.nulls(len(array), TEXT))
        if not pa.types.is_duration(array.type):
            return trimmed(array)
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        pass
    return trimmed(pa.array(map(as_text, values.to_pylist() if isinstance(values, pa.Array) else values), TEXT))


def frame_columns(frame: pd.DataFrame, name: str) -> Columns:
    check_size(name, len(frame), len(frame.columns), frame.size)
    if isinstance(frame.index, pd.DatetimeIndex) or any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    return [str(label) for label in frame.columns], [_texts(values) for _, values in frame.items()]


def parquet_columns(data: bytes, name: str) -> Columns:
    import pyarrow.parquet as pq

    with damaged(name, "Parquet"):
        file = pq.ParquetFile(pa.BufferReader(data))
        meta = file.metadata
        groups = [meta.row_group(group) for group in range(meta.num_row_groups)]
        check_size(name, meta.num_rows, meta.num_columns, meta.num_rows * meta.num_columns)
        check_unpacked(name, sum(group.total_byte_size for group in groups))
        # Batch by batch, because a text that is stored once may stand in every row.
        batches = []
        size = 0
        for batch in file.iter_batches(8192, use_threads=False):
            size += batch.nbytes
            check_unpacked(name, size)
            batches.append(batch)
        table = pa.Table.from_batches(batches, file.schema_arrow)
        kept = [
            (label, column)
            for label, column in zip(table.column_names, table.columns, strict=True)
            if not (label.startswith("__index_level") and pa.types.is_integer(column.type))
        ]
        return [label for label, _ in kept], [_texts(column.combine_chunks()) for _, column in kept]


def json_columns(text: str, name: str) -> tuple[Columns, str]:
    """The longest list of records, or of parallel lists, in a JSON document; and its other entries as lines."""
    if len(text) > MOST_JSON_BYTES:
        raise InputError(f"{name}: it exceeds the limit of {MOST_JSON_BYTES // 2**20} MiB for JSON. Cut it down.")
    _check_nesting(text, name)
    try:
        by_line = re.match(r"\s*\{[^\n]*\}\s*\n\s*\{", text)
        document = [json.loads(line) for line in text.split("\n") if line.strip()] if by_line else json.loads(text)
    except ValueError as error:
        raise InputError(f"{name}: its JSON is damaged or cut short ({error}). Download it again.") from None
    tables: list[dict[str, list[Any]]] = []
    lines: list[str] = []

    def visit(node: Any, key: str) -> None:
        if isinstance(node, list) and all(isinstance(run, list) and run and isinstance(run[0], dict) for run in node):
            # A list of records for each sensor, of which only the first may say whose they are.
            node = [run[0] | item for run in node for item in run if isinstance(item, dict)]
        if isinstance(node, list) and node and all(isinstance(item, dict) for item in node):
            labels = dict.fromkeys(label for item in node for label in item)
            check_size(name, len(node), len(labels), len(node) * len(labels))
            tables.append({label: [item.get(label) for item in node] for label in labels})
        elif isinstance(node, dict):
            lists = {label: item for label, item in node.items() if isinstance(item, list) and item}
            if len(lists) > 1 and len({len(item) for item in lists.values()}) == 1:
                tables.append({label: item for label, item in lists.items() if not isinstance(item[0], dict)})
            for label, item in node.items():
                visit(item, label)
        elif not isinstance(node, list) and len(lines) < 200:
            lines.append(as_text(f"{key}: {node}"[:200]))

    visit(document, "")
    table = max(tables, key=lambda table: sum(map(len, table.values())), default={})
    if not table:
        raise InputError(f"{name}: its JSON holds no list of records. Check that the download covers some dates.")
    return ([as_text(label) for label in table], [_texts(values) for values in table.values()]), "\n".join(lines)


def _check_nesting(text: str, name: str) -> None:
    data = text.encode().replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(data.translate(None, bytes(set(range(256)) - set(b'"[]{}'))), np.uint8)
    depth = 0
    quoted = False
    for start in range(0, len(marks), 2**20):
        part = marks[start : start + 2**20]
        inside = np.logical_xor.accumulate(part == ord('"')) ^ quoted
        steps = np.isin(part, list(b"[{")).astype(np.int32) - np.isin(part, list(b"]}"))
        depths = depth + np.cumsum(steps * ~inside)
        if depths.max() > MOST_NESTING:
            raise InputError(f"{name}: its JSON is nested beyond the limit of {MOST_NESTING} levels. Flatten it.")
        depth = int(depths[-1])
        quoted = bool(inside[-1])
    check_size(name, rows=data.count(b"{") + data.count(b"["), cells=data.count(b","))
