"""The arrivals and departures of a charging log."""

import re
from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np

from grid_models.arrays import Floats
from grid_models.errors import InputError
from grid_models.readers.cells import codes, matches
from grid_models.readers.decimals import read_numbers
from grid_models.readers.stamps import Stamps, read_stamps, settle_dates
from grid_models.readers.tables import TextTable
from grid_models.readers.time_axis import LEAP_S
from grid_models.readers.time_columns import column_stamps, holds_clock, searched
from grid_models.readers.vocabulary import ZONES, says, words
from grid_models.readers.years import settle_years
from grid_models.readers.zones import both_passes, stated_offsets_s, zone_in
from grid_models.sessions import from_clock
from grid_models.timeline import DAY_S

_DURATION_UNITS = (
    (r"\b(s|secs?|seconds?|sekunden)\b", 1),
    (r"\b(min|mins|minutes?|minuten|minutos|minuti|minutter)\b", 60),
    (r"\b(h|hrs?|hours?|stunden|heures|horas|ore|uren|timer)\b", 3600),
)


@dataclass(frozen=True)
class Stays:
    """Seconds since 1970 UTC, NaN where a row has none; and the zone of the clocks at the chargers."""

    arrival_s: Floats
    departure_s: Floats
    zone: tzinfo


def read_stays(
    table: TextTable, found: dict[str, list[int]], own: tzinfo, dayfirst: bool | None, decimal: str | None
) -> Stays:
    roles = [role for role in ("arrival", "departure") if role in found]
    stamps, notes = settle_years([_stamps(table, found[role]) for role in roles], dayfirst)

    def leaps(days_s: list[Floats]) -> int:
        return int((np.abs(days_s[-1] - days_s[0]) > LEAP_S).sum())

    days_s, note = settle_dates(stamps, dayfirst, lambda at, which: table.place(found[roles[at]][0], which), leaps)
    for text in filter(None, [*notes, note]):
        table.note(text)
    if len(roles) == 2 and holds_clock(table, found["departure"][0]):
        days_s[1] = days_s[0] + DAY_S * (stamps[1].time_s < stamps[0].time_s)
        table.note("its departures have no date and were taken to lie within a day of the arrival.")
    zoning = [column for column in searched(table) if says(table.header[column], "zone")]
    readings = [
        _instants(table, found[role][0], days + stamp.time_s, stamp, zoning[min(at, len(zoning) - 1) :][:1], own)
        for at, (role, stamp, days) in enumerate(zip(roles, stamps, days_s, strict=True))
    ]
    arrival_s = readings[0][0]
    if len(roles) == 2:
        # In the repeated hour the first pass is meant, unless the vehicle would then leave before it came.
        departure_s = np.where(readings[1][0] < arrival_s, readings[1][1], readings[1][0])
    else:
        departure_s = arrival_s + _durations_s(table, found["duration"][0], decimal)
    named = {zone_in(label, own) for column in zoning[:1] for label in table.sample(column).unique().to_pylist()}
    local = [zone for zone in named if zone and str(zone) != "UTC"]
    zone = local[0] if len(local) == 1 else own
    stated = ~np.isnan(stamps[0].offset_s[~np.isnan(arrival_s)])
    stated_in_header = zone_in(table.header[found["arrival"][-1]], own)
    table.understood["timezone"] = "as stamped" if stated.all() else str(stated_in_header or zone)
    if not stated.all() and not zoning and not stated_in_header and not any(stamps[0].label):
        table.note(f"{'some of ' * bool(stated.any())}its times state no zone and were read in {own} (see timezone).")
    return Stays(arrival_s, departure_s, zone)


def _stamps(table: TextTable, columns: list[int]) -> Stamps:
    stamps = column_stamps(table, columns[0])
    if len(columns) > 1:
        return stamps.with_time(read_stamps(table.columns[columns[1]]))
    # Spreadsheets drop the time of day at midnight.
    return replace(stamps, time_s=np.where((stamps.order > 0) & np.isnan(stamps.time_s), 0, stamps.time_s))


def _instants(
    table: TextTable, column: int, clock_s: Floats, stamps: Stamps, zoning: list[int], own: tzinfo
) -> tuple[Floats, Floats]:
    """The first and the last instant that each row may mean."""
    in_header = zone_in(table.header[column], own)
    which, labels = codes(table.columns[zoning[0]]) if zoning and not in_header else (np.zeros(len(table), int), [""])
    if len(labels) > 1000:
        raise InputError(f"{table.name}, column '{table.header[zoning[0]]}': it does not hold zones. Rename it.")
    short = np.array([label.lower() if label.lower() in ZONES else "" for label in labels], object)[which]
    stamps = replace(stamps, label=np.where(stamps.label == "", short, stamps.label))
    offset_s = stated_offsets_s(stamps, own, table.name)
    first_s = np.where(np.abs(offset_s) <= 14 * 3600, clock_s - offset_s, np.nan)
    last_s = first_s.copy()
    for at, label in enumerate(labels):
        local = (which == at) & np.isnan(offset_s) & ~np.isnan(clock_s)
        if not local.any():
            continue
        zone = in_header or zone_in(label, own)
        if label and zone is None:
            table.note(f"the zone '{label[:40]}' is not known, and {own} was used for it.")
        first_s[local], last_s[local] = both_passes(clock_s[local], zone or own)
        if (skipped := local & np.isnan(first_s)).any():
            first_s[skipped] = last_s[skipped] = from_clock(clock_s[skipped], zone or own)
            table.note(
                f"times in the hour that the clocks skip were read as winter time ({table.rows_named(skipped)})."
            )
        if (twice := local & (last_s > first_s)).any():
            table.note(f"times in the repeated hour were read as summer time if possible ({table.rows_named(twice)}).")
    return first_s, last_s


def _durations_s(table: TextTable, column: int, decimal: str | None) -> Floats:
    name = words(table.header[column])
    if matches(table.sample(column), ":").any():
        which, texts = codes(table.columns[column])
        parts = [
            re.fullmatch(r"(?:(\d{1,4}) ?(?:days?|d),? ?)?(\d{1,5}):(\d\d)(?::(\d\d))?(?:\.\d+)?", t) for t in texts
        ]
        numbers = np.array([[float(n or 0) for n in part.groups()] if part else [np.nan] * 4 for part in parts])
        return (numbers @ [DAY_S, 3600, 60, 1])[which]
    for pattern, seconds in _DURATION_UNITS:
        if re.search(pattern, name):
            values = seconds * read_numbers(table, column, decimal).values
            return np.where(np.abs(values) < 1e9, values, np.nan)
    raise InputError(
        f"{table.name}, column '{table.header[column]}': it states no unit. Add [h], [min] or [s] to its name, or set "
        "columns.departure."
    )
