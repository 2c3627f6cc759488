"""Which columns of a table hold dates and times of day, and what a table of values says about each row's time."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from grid_models.arrays import Floats
from grid_models.errors import InputError
from grid_models.readers.cells import matches
from grid_models.readers.decimals import holds_numbers, read_numbers
from grid_models.readers.stamps import NAMED, Stamps, looks_like_date, read_stamps, stamps_from_numbers
from grid_models.readers.tables import TextTable
from grid_models.readers.vocabulary import says, words
from grid_models.timeline import DAY_S

PERIODS_PER_DAY = (24, 48, 96, 288)
MOST_SEARCHED = 200  # time columns stand near an edge, even beside thousands of loads


def searched(table: TextTable) -> list[int]:
    count = len(table.header)
    return [column for column in range(count) if min(column, count - 1 - column) < MOST_SEARCHED // 2]


def holds_dates(table: TextTable, column: int) -> bool:
    sample = table.sample(column)
    if 2 * sum(map(looks_like_date, sample.to_pylist())) >= max(len(sample), 1):
        return True
    if not len(sample) or not holds_numbers(sample):
        return False
    # Bare numbers are dates only under a fitting name, or as 2024011612 at the head of the row.
    packed = 2 * matches(sample, r"^(19|20)\d\d[01]\d[0-3]\d(\d\d){0,3}$").sum() > len(sample)
    name = table.header[column]
    if not says(name, "time") or says(name, "reading") or "wh" in words(name):
        return bool(packed and column == 0)
    return bool(packed or 2 * matches(sample, r"^([2-7]\d{4}|\d{9,19})([.,]\d+)?$").sum() > len(sample))


def holds_clock(table: TextTable, column: int) -> bool:
    sample = table.sample(column)
    spelled = r"(?i)^\d\d?(:\d\d|h\d\d|.?[ap]\.?m|[^\d.,]{1,4}\d\d?$)"
    if says(table.header[column], "time"):
        spelled += r"|^[0-2]\d\.[0-5]\d"
    clock = matches(sample, spelled)
    if 2 * clock.sum() < max(len(sample), 1):
        return False
    stamps = read_stamps(sample)
    return bool(2 * (clock & (stamps.order == 0) & ~np.isnan(stamps.time_s)).sum() >= len(sample))


def column_stamps(table: TextTable, column: int) -> Stamps:
    """The stamps of a column of dates, be they text, Unix times or a spreadsheet's day numbers."""
    stamps = read_stamps(table.columns[column])
    if 2 * np.isnan(stamps.days_s()).sum() > len(table) and holds_numbers(table.sample(column)):
        return stamps_from_numbers(read_numbers(table, column).values) or stamps
    return stamps


def is_date_only(stamps: Stamps) -> bool:
    """True also where every date carries a dummy midnight."""
    return not (stamps.time_s > 0).any()


@dataclass(frozen=True)
class RowTimes:
    """What the rows say of their time, before zones are applied.

    `columns` gave `stamps`, and `others` hold times too. `period` numbers each row within its day, from 1;
    `from_zero` says that the file counts from 0.
    """

    stamps: Stamps
    columns: list[int]
    others: list[int]
    marks_end: bool = False
    period: Floats | None = None
    dated: bool = True
    from_zero: bool = False


def find_times(table: TextTable) -> RowTimes:
    dates = [column for column in searched(table) if holds_dates(table, column)]
    clocks = [column for column in searched(table) if column not in dates and holds_clock(table, column)]
    parts = _date_parts(table)
    others = [*dates, *clocks, *parts.values()]
    # The time of sunrise, or of the last edit, is a row's time only if it has no other.
    aside = {column for column in others if says(table.header[column], "aside")}
    if set(dates) - aside or {"month", "day"} <= parts.keys():
        dates = [column for column in dates if column not in aside]
        clocks = [column for column in clocks if column not in aside]
    distinct = {column: len(table.columns[column].unique()) for column in dates} if len(dates) > 1 else {}

    def ending(column: int) -> bool:
        return says(table.header[column], "end") and not says(table.header[column], "start")

    def rank(column: int) -> tuple[bool, ...]:
        sample = read_stamps(table.sample(column))
        fixed = np.isnan(sample.offset_s).all() and not {"utc", "gmt"} & set(words(table.header[column]).split())
        constant = len(set(table.sample(column).to_pylist())) == 1
        untimed = is_date_only(sample) and not holds_numbers(table.sample(column))
        coarser = distinct.get(column, 0) < max(distinct.values(), default=0)
        return constant, untimed and coarser and not clocks, ending(column), bool(fixed)

    clocks.sort(key=ending)
    if dates:
        columns = [min(dates, key=rank)]
        stamps = column_stamps(table, columns[0])
    elif {"month", "day"} <= parts.keys():
        columns = [parts[part] for part in ("day", "month", "year") if part in parts]
        day, month, *year = (read_numbers(table, column).values for column in columns)
        blank = Stamps.blank(len(table))
        stamps = replace(blank, order=blank.order + NAMED, a=month, b=day, year=year[0] if year else 0 * day + 2000)
    elif clocks:
        return RowTimes(read_stamps(table.columns[clocks[0]]), clocks[:1], others, ending(clocks[0]), dated=False)
    else:
        raise InputError(
            f"{table.name}: no column holds dates and times (found: {', '.join(table.header[:8])[:200]}). "
            "Add one with stamps such as 2024-01-16 12:00."
        )
    period = None
    from_zero = False
    if is_date_only(stamps) and clocks:
        columns.append(clocks[0])
        stamps = stamps.with_time(read_stamps(table.columns[clocks[0]]))
    elif is_date_only(stamps) and (counter := _counter(table, dates)) is not None:
        columns.append(counter)
        others.append(counter)
        stamps, period = _counted(table, stamps, counter, parts.get("minute"))
        from_zero = period is not None and np.nanmin(read_numbers(table, counter).values) == 0
    marks_end = (period is None or from_zero) and ending(columns[-1]) and stamps.end is None
    ends = [column for column in (*dates, *clocks) if ending(column) and column not in columns]
    if ends and stamps.end is None and not marks_end and period is None:
        end = read_stamps(table.columns[ends[-1] if ends[-1] in clocks else ends[0]])
        stamps = replace(stamps, end=end)
    return RowTimes(stamps, columns, others, marks_end, period, from_zero=from_zero)


def _named(table: TextTable, meaning: str) -> list[int]:
    return [c for c in searched(table) if says(table.header[c], meaning) and holds_numbers(table.sample(c))]


def _date_parts(table: TextTable) -> dict[str, int]:
    found = {part: _named(table, part) for part in ("year", "month", "day", "hour", "minute")}
    return {part: columns[0] for part, columns in found.items() if columns}


def _counter(table: TextTable, dates: list[int]) -> int | None:
    """The column that counts hours or shorter periods within each day."""
    named = _named(table, "period")
    counting = [c for c in named if c not in dates and matches(table.sample(c), r"^\d{1,4}(\.0+)?$").all()]
    return counting[0] if counting else None


def _counted(table: TextTable, stamps: Stamps, counter: int, minutes: int | None) -> tuple[Stamps, Floats | None]:
    count = read_numbers(table, counter).values
    name = table.header[counter]
    least = np.nanmin(count)
    most = np.nanmax(count)
    if most > 300:  # HHMM
        return replace(
            stamps, time_s=np.where(count % 100 < 60, 3600 * (count // 100) + 60 * (count % 100), np.nan)
        ), None
    if minutes is not None and (least == 0 or most < 24):
        return replace(stamps, time_s=3600 * count + 60 * read_numbers(table, minutes).values), None
    if least == 0 or most > 22 or says(name, "end"):
        return replace(stamps, time_s=0 * count), count + (least == 0)
    raise InputError(
        f"{table.name}, column '{name}': it runs from {least:g} to {most:g}, so it may count from 0 or from 1. "
        "Give a whole day, or write times of day such as 13:00."
    )


def period_lengths_s(period: Floats, days_s: Floats, name: str) -> Floats:
    """How long each row's period lasts. A market may have gone from hours to quarter hours within the file."""
    most = np.nanmax(period)
    per_day = next((count for count in PERIODS_PER_DAY if most <= count * 25 / 24), None)
    if per_day is None:
        raise InputError(
            f"{name}: its days have {most:g} periods, which is no known length. Write times of day instead."
        )
    lengths_s = np.full(len(period), DAY_S / per_day)
    in_day = pd.Series(period).groupby(days_s).transform("max").to_numpy()
    before = days_s < np.nanmin(days_s[period > 0.6 * most], initial=np.inf)
    for count in PERIODS_PER_DAY[: PERIODS_PER_DAY.index(per_day)]:
        lengths_s[before & (np.abs(in_day - count) <= count / 24)] = DAY_S / count
    return lengths_s
