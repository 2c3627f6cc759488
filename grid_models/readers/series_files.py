from io import StringIO
from pathlib import Path
from typing import Any

import pandas as pd

from grid_models.errors import InputError, suggest
from grid_models.readers.text import read_text
from grid_models.readers.zones import parse_time
from grid_models.series import Series


def read_columns(path: str | Path, timezone: str = "UTC", **options: Any) -> dict[str, Series]:
    frame = pd.read_csv(StringIO(read_text(path)), index_col=0)
    frame.index = pd.DatetimeIndex([parse_time(time, timezone) for time in frame.index])
    return {column: Series.from_pandas(frame[column]) for column in frame}


def read_series(path: str | Path, column: str | None = None, timezone: str = "UTC", **options: Any) -> Series:
    columns = read_columns(path, timezone)
    if column is None and len(columns) == 1:
        column = next(iter(columns))
    if column is None or column not in columns:
        raise InputError(f"{path}: set column. {suggest(column, columns)}")
    return columns[column]
