"""From what the rows of a table say of their time to intervals of real time, across both clock changes."""

from dataclasses import dataclass
from datetime import UTC, timezone, tzinfo

import numpy as np
import pandas as pd

from grid_models.arrays import Bools, Floats, Ints
from grid_models.errors import InputError
from grid_models.readers.cells import matches
from grid_models.readers.file_zones import file_zone
from grid_models.readers.replay import into_typical_year
from grid_models.readers.stamps import settle_dates
from grid_models.readers.tables import TextTable
from grid_models.readers.time_columns import RowTimes, find_times, period_lengths_s, searched
from grid_models.readers.vocabulary import says
from grid_models.readers.years import settle_years
from grid_models.readers.zones import both_passes, shows_offset, standard_offset_s, standard_time, stated_offsets_s
from grid_models.series import lengths_s
from grid_models.sessions import from_clock
from grid_models.timeline import DAY_S

LEAP_S = 20 * DAY_S


@dataclass(frozen=True)
class Intervals:
    """Where rows lie in time, in rising order. `rows` are places in the table; the clocks skip those in `skipped`.

    In a typical year, `written_s` are the first and last start before the years were made one.
    """

    rows: Ints
    start_s: Floats
    length_s: Floats
    skipped: Ints
    written_s: tuple[float, float] | None = None


@dataclass(frozen=True)
class TimeAxis:
    """For each row of a table: its clock reading, and its stated offset and length, NaN where it states none.

    `bounded` rows state both ends of their interval, or its number. `named` is "start" or "end" if the header says so,
    and `to_midnight` says that the days run to 24:00 without a 00:00.
    """

    clock_s: Floats
    offset_s: Floats
    length_s: Floats
    zone: tzinfo
    bounded: bool
    named: str | None
    to_midnight: bool
    columns: list[int]
    dated: bool
    yearless: bool

    def intervals(self, table: TextTable, rows: Ints, stamps: str) -> Intervals:
        """The intervals of the rows of one series, under one of `stamping.STAMPS`. An instant may still occur twice."""
        marks_end = stamps == "end"
        clock_s = self.clock_s[rows]
        if stamps == "middle":
            clock_s = clock_s - usual_step_s(clock_s) / 2
        offset_s = self.offset_s[rows]
        if not self.dated:
            clock_s = np.where(clock_s == 0, DAY_S * marks_end, clock_s)
            offset_s = np.zeros(len(rows))
        back_s = usual_step_s(clock_s) * marks_end
        written_s = None
        if self.dated and (table.publisher.typical or self.yearless or _is_typical(clock_s - back_s)):
            offset_s = np.where(np.isnan(offset_s), standard_offset_s(self.zone), offset_s)
            clock_s = clock_s - back_s
            written_s = (clock_s[0] - offset_s[0], clock_s[-1] - offset_s[-1])
            days = pd.DatetimeIndex(clock_s.astype("datetime64[s]"))
            kept = (days.month != 2) | (days.day != 29)
            rows = rows[kept]
            times_s = (into_typical_year(clock_s) - offset_s + back_s)[kept]
        else:
            times_s = _instants(clock_s, offset_s, self.zone)
            if marks_end:
                # Meters label an interval either with the clock at its end, or with its start plus its length.
                other_s = _instants(clock_s - back_s, offset_s, self.zone) + back_s
                times_s = min(times_s, other_s, key=_irregularity)
        order = np.argsort(times_s, kind="stable")[: np.count_nonzero(~np.isnan(times_s))]
        if not len(order):
            raise InputError(f"{table.name}: none of its times exists in {self.zone}. Check timezone.")
        distinct_s, which = np.unique(times_s[order], return_inverse=True)
        skipped = rows[np.isnan(times_s)]
        if marks_end:
            length_s = lengths_s(-distinct_s[::-1])[::-1][which]
            return Intervals(rows[order], times_s[order] - length_s, length_s, skipped, written_s)
        if stamps == "change":
            length_s = np.append(np.diff(distinct_s), lengths_s(distinct_s)[-1])[which]
            return Intervals(rows[order], times_s[order], length_s, skipped, written_s)
        # A stated end counts only where it leaves a real gap: at clock changes many are wrong, and some say :59.
        stated_s = self.length_s[rows[order]]
        spacing_s = np.diff(distinct_s, append=np.inf)[which]
        usual_s = lengths_s(distinct_s)[which]
        length_s = np.where((stated_s > 0) & (np.abs(stated_s / usual_s - 1) > 0.1), stated_s, usual_s)
        length_s = np.where(1.1 * stated_s >= spacing_s, spacing_s, length_s)
        return Intervals(rows[order], times_s[order], length_s, skipped, written_s)


def read_axis(table: TextTable, own: tzinfo, dayfirst: bool | None) -> tuple[TextTable, TimeAxis]:
    """The rows of `table` that have a time, and their times."""
    found = find_times(table)
    start = found.stamps
    end = found.stamps.end
    column = found.columns[0]
    time_s = (
        start.time_s if len(found.columns) > 1 and not np.isnan(start.time_s).all() else np.nan_to_num(start.time_s)
    )
    within_days = len(np.unique(time_s)) > 1 or found.period is not None

    def leaps(days_s: list[Floats]) -> int:
        known_s = days_s[0][~np.isnan(days_s[0])]
        return int((np.abs(np.diff(known_s)) > LEAP_S).sum())

    if found.dated:
        dates, notes = settle_years([start, end] if end else [start], dayfirst)
        days_s, note = settle_dates(
            dates,
            table.publisher.dayfirst if dayfirst is None and (dates[0].order > 2).any() else dayfirst,
            lambda _, which: table.place(column, which),
            leaps if within_days else None,
            trust_leaps=True,
        )
        for text in filter(None, [*notes, note]):
            table.note(text)
    else:
        days_s = [np.zeros(len(table))] * 2
        time_s = start.time_s
    clock_s = days_s[0] + time_s
    length_s = np.full(len(table), np.nan)
    if end:
        length_s = np.where(end.order > 0, days_s[1] + end.time_s - clock_s, (end.time_s - time_s) % DAY_S)
    timed = _timed_rows(table, found, clock_s)
    zone = file_zone(table, found, clock_s, own)
    yearless = found.dated and len(found.columns) > 1 and _lacks_year(table, found)
    if yearless or table.publisher.typical:
        zone = standard_time(zone)
    offset_s = stated_offsets_s(start, own, table.name)
    table.refuse(np.abs(offset_s) > 14 * 3600, column, "has an offset that no zone has. Correct it.")
    if found.period is not None:
        length_s = period_lengths_s(found.period, clock_s, table.name)
        clock_s, offset_s = _periods(clock_s, found.period, length_s, zone)
    stated = ~np.isnan(offset_s[timed]) & (found.period is None)
    if stated.any() and not stated.all() and not any(start.label):
        table.note(f"only some stamps state their zone; the others were read in {zone}.")
    table.understood |= {
        "time_columns": [table.header[column] for column in found.columns],
        "timezone": "as stamped" if stated.all() else str(zone),
    }
    fixed_s = standard_offset_s(zone)
    if zone is UTC or (isinstance(zone, timezone) and shows_offset(own, fixed_s)):
        # Nobody lives by a file's UTC or by a market's winter time, so a shift must keep the user's clock time.
        zone = own
        offset_s = np.where(np.isnan(offset_s), fixed_s, offset_s)
    starting = any(says(table.header[column], "start") for column in found.columns)
    axis = TimeAxis(
        clock_s=clock_s[timed],
        offset_s=offset_s[timed],
        length_s=length_s[timed],
        zone=zone,
        bounded=end is not None or (found.period is not None and not found.from_zero),
        named="end" if found.marks_end else "start" if starting else None,
        to_midnight=bool((time_s[timed] == DAY_S).any() and not (time_s[timed] == 0).any()),
        columns=[*found.columns, *found.others],
        dated=found.dated,
        yearless=yearless,
    )
    return table.select(timed), axis


def _lacks_year(table: TextTable, found: RowTimes) -> bool:
    names = [table.header[column] for column in found.columns]
    return says(names[0], "day") and says(names[1], "month") and not any(says(name, "year") for name in names)


def _timed_rows(table: TextTable, found: RowTimes, clock_s: Floats) -> Bools:
    """Rows with a time. The others may be remarks, totals or a legend, but not data."""
    timed = ~np.isnan(clock_s)
    if not timed.all():
        rest = table.select(~timed)
        numbers = np.any([matches(rest.columns[c], r"^[-+]?[\d.,]*\d$") for c in searched(table)], axis=0)
        first = rest.columns[found.columns[0]]
        inside = np.flatnonzero(~timed) < np.flatnonzero(timed).max(initial=0)
        wrong = matches(first, r"^\d+[-./:]\d|^\d{6}") | (numbers & inside)
        for place in np.flatnonzero(wrong)[:1000]:
            wrong[place] = not any(says(rest.columns[c][place].as_py(), "total") for c in {0, found.columns[0]})
        blamed = found.columns[0]
        if len(found.columns) > 1 and np.isnan(found.stamps.time_s[~timed][wrong]).all():
            blamed = found.columns[-1]
        rest.refuse(wrong, blamed, "is not a valid date or time. Correct it, or remove the row.")
        if numbers.any():
            table.note(f"{numbers.sum()} row(s) without a time, such as totals, left out ({rest.rows_named(numbers)}).")
    if not timed.any():
        raise InputError(f"{table.name}: no row has a valid date and time. Write them as 2024-01-16 12:00.")
    table.refuse(
        table.overlong & timed,
        found.columns[0],
        "starts a row with more cells than the header. If commas are decimal marks, separate the cells by semicolons.",
    )
    return timed


def _periods(days_s: Floats, period: Floats, step_s: Floats, zone: tzinfo) -> tuple[Floats, Floats]:
    """Clock readings and offsets of numbered periods. A day of 23 or 25 hours may be numbered straight through."""
    midnight_s = from_clock(days_s, zone)
    day_s = from_clock(days_s + DAY_S, zone) - midnight_s
    most = pd.Series(period).groupby(days_s).transform("max").to_numpy()
    return days_s + (period - 1) * step_s, np.where(most * step_s == day_s, days_s - midnight_s, np.nan)


def _instants(clock_s: Floats, offset_s: Floats, zone: tzinfo) -> Floats:
    """Seconds since 1970 UTC. Of a reading that the clocks show twice, the order of the rows tells the pass."""
    times_s = clock_s - offset_s
    local = np.flatnonzero(np.isnan(offset_s))
    steps = np.sign(np.diff(clock_s))
    if steps.sum() < 0 and clock_s[-1] < clock_s[0]:
        local = local[::-1]
    first_s, last_s = both_passes(clock_s[local], zone)
    twice = np.flatnonzero(last_s > first_s)
    readings = pd.Series(clock_s[local][twice])
    second = readings.duplicated().to_numpy()
    if min((steps < 0).sum(), (steps > 0).sum()) <= len(np.unique(readings // DAY_S)):
        second = second | (readings < readings.groupby(readings // DAY_S).cummax()).to_numpy()
    first_s[twice[second]] = last_s[twice[second]]
    times_s[local] = first_s
    return times_s


def usual_step_s(clock_s: Floats) -> float:
    steps_s = np.diff(np.unique(clock_s))
    return float(np.median(steps_s)) if len(steps_s) else 3600.0


def _irregularity(times_s: Floats) -> int:
    steps_s = np.diff(np.sort(times_s))
    return int((steps_s != usual_step_s(times_s[~np.isnan(times_s)])).sum())


def _is_typical(clock_s: Floats) -> bool:
    """Whether the rows run once through a year whose months come from different years."""
    if (np.abs(np.diff(clock_s)) > 300 * DAY_S).sum() < 2:
        return False
    year_s = into_typical_year(clock_s)
    return bool(np.ptp(year_s) > 360 * DAY_S and (np.diff(year_s) < 0).sum() <= 1 and np.diff(year_s).max() < LEAP_S)
