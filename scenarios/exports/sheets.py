"""CSV files in which text stays text when a spreadsheet opens them."""

from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from scenarios.writing import replacing


def write_batches(batches: Iterable[pa.RecordBatch], file: Path) -> None:
    with replacing(file) as draft, draft.open("wb") as out, ExitStack() as stack:
        writer = None
        for batch in batches:
            names = _as_text(pa.array(batch.schema.names)).to_pylist()
            cells = pa.record_batch([_cells(column) for column in batch.columns], names=names)
            writer = writer or stack.enter_context(csv.CSVWriter(out, cells.schema))
            writer.write(cells)


def write_frame(frame: pd.DataFrame, file: Path) -> None:
    columns = {}
    for name, column in frame.items():
        try:
            columns[name] = pa.array(column)
        except (pa.ArrowException, OverflowError):  # Numbers and words in one column.
            columns[name] = pa.array(column.map(str, na_action="ignore"))
    write_batches([pa.record_batch(columns)], file)


def _as_text(texts: pa.Array) -> pa.Array:
    """An apostrophe goes before whatever a spreadsheet would take for a formula."""
    return pc.replace_substring_regex(texts, r"^([\t\r]|[\s\p{Z}]*[=+\-@\x{FF1D}\x{FF0B}\x{FF0D}\x{FF20}])", r"'\1")


def _cells(column: pa.Array) -> pa.Array:
    if pa.types.is_timestamp(column.type):
        times = column.dictionary_encode()
        texts = [time.isoformat() for time in times.dictionary.to_pylist()]
        return pa.array(texts, pa.string()).take(times.indices)
    if pa.types.is_floating(column.type):
        return pc.if_else(pc.is_nan(column), None, column)
    if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        distinct = column.dictionary_encode()
        return _as_text(distinct.dictionary).take(distinct.indices)
    return column
