"""Prices and profiles from files."""

from dataclasses import dataclass, field
from datetime import tzinfo
from pathlib import Path
from typing import Any

import numpy as np

from grid_models.arrays import Floats
from grid_models.errors import InputError, Problems, suggest
from grid_models.readers.decimals import Numbers, read_numbers
from grid_models.readers.layouts import Member, choose, members, number_quarters, unfold_days
from grid_models.readers.quantities import QUANTITIES, converted, given_unit, is_meter_reading, stated_unit
from grid_models.readers.replay import Shift, Shifted, TypicalYear
from grid_models.readers.stamping import STAMPS, stamping
from grid_models.readers.tables import TextTable, read_table
from grid_models.readers.time_axis import Intervals, TimeAxis, read_axis
from grid_models.readers.units import Unit, find_unit
from grid_models.readers.zones import find_zone
from grid_models.series import Daily, Pieces, Series
from grid_models.timeline import DAY_S


def read_series(path: str | Path, column: str | None = None, timezone: str | tzinfo = "UTC", **options: Any) -> Series:
    """One price or profile of a file.

    The options are `quantity` and the settings that docs/data.md explains: `unit`, `dayfirst`, `stamps`, `shift`,
    `sheet` and `decimal`.

    The `quantity` "price" comes out per MWh, "power" in kW, "temperature" in Celsius and "factor" as a multiplier;
    without one, values stay as written. `timezone` is for stamps whose zone the file does not state.
    """
    source = _open(path, timezone, column is None, **options)
    return source.series(choose(source.table, members(source.table, source.axis), column, source.quantity))


def read_columns(path: str | Path, timezone: str | tzinfo = "UTC", **options: Any) -> dict[str, Series]:
    """Every series of a file by its name, such as a profile for each load. The options are those of `read_series`."""
    source = _open(path, timezone, False, **options)
    found = members(source.table, source.axis)
    if spare := [member.name for member in found if not source.wants(member)]:
        source.table.note(f"{len(spare)} empty or unrelated column(s) left out: {', '.join(spare[:5])}.")
    result = {}
    problems = Problems()
    for member in list(filter(source.wants, found)) or found:
        with problems.collect():
            result[member.name] = source.series(member)
    problems.raise_any()
    return result


@dataclass
class _Source:
    """A table with its times. Numbers and intervals are kept, because many series may share them."""

    table: TextTable
    axis: TimeAxis
    quantity: str | None
    unit: Unit | None
    shift: Shift
    decimal: str | None
    stamps: str | None
    numbers: dict[int, Numbers] = field(default_factory=dict)
    intervals: dict[tuple[int, bool], tuple[Intervals, str, str | None]] = field(default_factory=dict)

    def wants(self, member: Member) -> bool:
        """False for an empty column, and for one such as a price that stands beside load profiles."""
        name = self.table.header[member.column]
        unit = find_unit(name) if len(name) > 1 and not self.unit else None
        return not member.empty and not (self.quantity and unit and unit.kind not in QUANTITIES[self.quantity][0])

    def series(self, member: Member) -> Series:
        table = self.table
        name = f"{self.table.name}, column '{member.name}'"
        notes: list[str] = []
        if member.column not in self.numbers:
            self.numbers = {member.column: read_numbers(table, member.column, self.decimal)} | (
                self.numbers if len(member.rows) < len(table) else {}
            )
        numbers = self.numbers[member.column]
        intervals, stamps, note = self._placed(member)
        if note:
            notes.append(f"{table.name}: {note}")
        if numbers.unreadable[member.rows].any():
            wrong = numbers.unreadable & np.isin(np.arange(len(table)), member.rows)
            table.refuse(wrong, member.column, "is not a number. Correct it, or empty the cell.")
        start_s, length_s, values = self._once_each(member, intervals, numbers.values, stamps, name, notes)
        unit = self.unit or stated_unit(table, member, numbers.unit, self.quantity)
        if self.quantity and is_meter_reading(values, unit, table.header[member.column], stamps == "change"):
            stamped_s = start_s + length_s * {"middle": 0.5, "end": 1.0}.get(stamps, 0.0)
            start_s, length_s, values = _between_readings(stamped_s, values)
            notes.append(f"{name}: taken as a meter's running total; the differences are used.")
        if np.isnan(values).all():
            raise InputError(f"{name}: it holds no values. Set column to another series.")
        understood = {**table.understood, "stamps": stamps, "column": member.name, "unit": unit.text if unit else None}
        understood |= {"rows": len(member.rows), "missing": int(np.isnan(values).sum())}
        if self.quantity:
            values = converted(values, length_s, unit, self.quantity, table, name, notes)
        elif unit and unit.kind == "energy" and not is_meter_reading(values, unit, member.name, stamps == "change"):
            understood["energy_kwh"] = float(np.nansum(values) * unit.scale)
        if stamps == "change":
            understood["mean"] = float(np.average(values[~np.isnan(values)], weights=length_s[~np.isnan(values)]))
        skipped = numbers.values[intervals.skipped]
        if len(skipped := skipped[~np.isnan(skipped)]):
            notes.append(
                f"{name}: {len(skipped)} value(s) at times that the clocks of {self.axis.zone} skip are not played. If "
                'the file keeps winter time all year, set timezone to its offset, such as "UTC+01:00".'
            )
            if not self.quantity:
                held = np.append(values[~np.isnan(values)], skipped)
                understood |= {"values": len(held), "mean": float(held.mean())}
        notes = [*table.notes, *notes]
        if not self.axis.dated:
            return Daily(name, _one_day(start_s, values, name), notes, understood)
        pieces = Pieces.from_starts(start_s, values, start_s + length_s)
        if intervals.written_s:
            return TypicalYear(name, pieces, notes, understood, intervals.written_s)
        if self.shift is not False:
            return Shifted(name, pieces, notes, understood, self.shift, self.axis.zone)
        return Series(name, pieces, notes, understood)

    def _placed(self, member: Member) -> tuple[Intervals, str, str | None]:
        """The intervals of a series, what its stamps mark, and a note on that."""
        key = (int(member.rows[0]), self.table.publisher.is_preceding(self.table.header[member.column]))
        if key not in self.intervals:
            stamps, note = stamping(self.table, self.axis, member.rows, key[1], self.stamps)
            self.intervals[key] = (self.axis.intervals(self.table, member.rows, stamps), stamps, note)
        return self.intervals[key]

    def _once_each(
        self, member: Member, intervals: Intervals, column: Floats, stamps: str, name: str, notes: list[str]
    ) -> tuple[Floats, Floats, Floats]:
        """Starts, lengths and values with one row per instant."""
        table = self.table
        values = column[intervals.rows]
        marks = np.isin(values, table.publisher.missing_marks(table.header[member.column]))
        if marks.any():
            notes.append(f"{name}: {marks.sum()} value(s) such as {values[marks][0]:g} were taken to mean 'missing'.")
            values = np.where(marks, np.nan, values)
        firsts = np.flatnonzero(np.diff(intervals.start_s, prepend=-np.inf) > 0)
        if stamps == "change":  # of two changes within one tick of the clock, the later stands
            values = values[np.append(firsts[1:], len(values)) - 1]
        elif len(firsts) < len(values):
            least = np.fmin.reduceat(values, firsts)
            most = np.fmax.reduceat(values, firsts)
            if (least < most).any():
                at = firsts[(least < most).argmax()]
                one, other = table.row[intervals.rows[at : at + 2]]
                stamp = " ".join(table.columns[c][intervals.rows[at]].as_py() for c in self.axis.columns[:1])
                raise InputError(
                    f"{name}: rows {one} and {other} give different values for the same time, '{stamp}', in "
                    f"{self.axis.zone}. If the clocks go back then, set timezone to the file's zone; else remove one."
                )
            notes.append(f"{name}: {len(values) - len(firsts)} row(s) that repeat another were left out.")
            values = least
        return intervals.start_s[firsts], intervals.length_s[firsts], values


def _open(
    path: str | Path,
    timezone: str | tzinfo,
    hours_by_number: bool,
    quantity: str | None = None,
    unit: str | None = None,
    dayfirst: bool | None = None,
    stamps: str | None = None,
    shift: Shift = False,
    sheet: str | int | None = None,
    decimal: str | None = None,
) -> _Source:
    if quantity is not None and quantity not in QUANTITIES:
        raise InputError(f"{path}: quantity is '{quantity}'. {suggest(quantity, QUANTITIES)}")
    if stamps is not None and stamps not in STAMPS:
        raise InputError(f'{path}: stamps is {stamps!r}. Write "start", "middle", "end" or "change".')
    zone = find_zone(timezone)
    given = None if unit is None else given_unit(unit, str(path))
    table = number_quarters(unfold_days(read_table(path, sheet), hours_by_number))
    if not len(table):
        raise InputError(f"{table.name}: it has no rows of data. It needs a column of times and one of values.")
    table, axis = read_axis(table, zone, dayfirst)
    if table.publisher.name:
        table.understood["publisher"] = table.publisher.name
    return _Source(table, axis, quantity, given, shift, decimal, stamps)


def _between_readings(times_s: Floats, readings: Floats) -> tuple[Floats, Floats, Floats]:
    """The energy between consecutive readings. Where the register falls, the meter was changed and it is unknown."""
    known = ~np.isnan(readings)
    energies = np.diff(readings[known])
    return times_s[known][:-1], np.diff(times_s[known]), np.where(energies < 0, np.nan, energies)


def _one_day(start_s: Floats, values: Floats, name: str) -> Pieces:
    """Times of day without dates. Each value holds until the next, and the last one past midnight."""
    known = ~np.isnan(values) & (start_s < DAY_S) & (start_s >= 0)
    if not known.any():
        raise InputError(f"{name}: it holds no values within a day. Add dates to its times.")
    start_s = start_s[known]
    values = values[known]
    if start_s[0] > 0:
        start_s = np.append(0.0, start_s)
        values = np.append(values[-1], values)
    return Pieces(np.append(start_s, DAY_S), values)
