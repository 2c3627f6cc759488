"""Which columns of a charging log hold what. A guess is made only where one column fits best."""

import re
from collections.abc import Mapping, Sequence

from grid_models.errors import MOST_SHOWN, Problems, suggest
from grid_models.readers.decimals import holds_numbers
from grid_models.readers.stamps import read_stamps
from grid_models.readers.tables import TextTable
from grid_models.readers.time_columns import holds_clock, holds_dates, is_date_only, searched
from grid_models.readers.vocabulary import NEVER_A_SESSION_COLUMN, SESSION_COLUMNS, words

ColumnMap = Mapping[str, str | Sequence[str]]
TIMES = ("arrival", "departure")
EXTRAS = ("capacity_kwh", "soc", "min_kw")


def find_columns(table: TextTable, given: ColumnMap) -> dict[str, list[int]]:
    """The column of each role that the log has. A time may take two, its date and its time of day."""
    problems = Problems()
    found = _given(table, given, problems)
    problems.raise_any()
    for role in SESSION_COLUMNS:
        if role in given or (role == "duration" and "departure" in found):
            continue
        if role == "departure" and "duration" in found:
            continue
        fitting = _fitting(table, role, found)
        if len(fitting) > 1 and role in (*TIMES, "energy_kwh", "bus"):
            names = " or ".join(f"'{table.header[column]}'" for column in fitting[:MOST_SHOWN])
            problems.add(
                f'{table.name}: the {role} may be in {names}. Set columns.{role} = "{table.header[fitting[0]]}".'
            )
        if fitting:
            found[role] = fitting[:1]
    for role in TIMES:
        _complete_time(table, role, found, problems)
    for role in ("arrival", "departure", "energy_kwh"):
        if role not in found and not (role == "departure" and "duration" in found):
            problems.add(
                f"{table.name}: no column was recognised as the {role}. Set columns.{role} to one of: "
                f"{', '.join(table.header[: 2 * MOST_SHOWN])[:800]}."
            )
    problems.raise_any()
    return found


def is_own_format(found: Mapping[str, list[int]]) -> bool:
    """Only Gridloop's own files say at which bus a session is."""
    return "bus" in found or "bus_name" in found


def _given(table: TextTable, given: ColumnMap, problems: Problems) -> dict[str, list[int]]:
    """The user's mapping. An empty name says that the log has no such column."""
    places = {words(name): place for place, name in enumerate(table.header)}
    places |= {name: place for place, name in enumerate(table.header)}
    found: dict[str, list[int]] = {}
    for role, names in given.items():
        if role not in SESSION_COLUMNS:
            problems.add(f"{table.name}: columns has the unknown key '{role}'. {suggest(role, SESSION_COLUMNS)}")
            continue
        if isinstance(names, str):
            names = [names] if names in places or role not in TIMES else names.split("+")
        if len(names) > 1 + (role in TIMES):
            problems.add(f"{table.name}: columns.{role} names too many columns. Only a date and its time may be two.")
        for name in filter(None, names):
            place = places.get(name, places.get(words(name)))
            if place is None:
                problems.add(
                    f"{table.name}: columns.{role} names '{name}', not a column. {suggest(name, table.header)}"
                )
            else:
                found.setdefault(role, []).append(place)
    return found


def _ranked(table: TextTable, role: str, found: dict[str, list[int]]) -> list[list[int]]:
    """For each of a role's patterns, surest first, the free columns whose names fit it."""
    taken = {column for columns in found.values() for column in columns}
    names = {column: words(table.header[column]) for column in searched(table) if column not in taken}
    if role not in EXTRAS:
        names = {column: name for column, name in names.items() if not re.search(NEVER_A_SESSION_COLUMN, name)}
    # A unit that repeats the name's own, as from a row of units, adds nothing.
    bare = {column: words(re.sub(r"\s*\[.*\]$", "", table.header[column])) for column in names}
    return [
        [column for column, name in names.items() if re.search(pattern, name) or re.search(pattern, bare[column])]
        for pattern in SESSION_COLUMNS[role]
    ]


def _fitting(table: TextTable, role: str, found: dict[str, list[int]]) -> list[int]:
    ranked = _ranked(table, role, found)
    if not len(table):  # a header alone, with no cells to tell the columns by
        return next(filter(None, ranked), [])[:1]
    if role in TIMES:
        if ranked[0]:
            return ranked[0]
        dated = [[column for column in columns if holds_dates(table, column)] for columns in ranked]
        dated += [[column for column in columns if holds_clock(table, column)] for columns in ranked]
        best = next(filter(None, dated), [])
        timed = [column for column in best if not is_date_only(read_stamps(table.sample(column)))] or best
        # The same instant is often given twice, by the local clock and in UTC.
        return [column for column in timed if {"utc", "gmt"} & set(words(table.header[column]).split())] or timed
    if role in ("energy_kwh", "max_kw"):
        ranked[1:] = [[column for column in columns if holds_numbers(table.sample(column))] for columns in ranked[1:]]
    elif role == "station":
        ranked = [[column for column in columns if len(table.sample(column))] for columns in ranked]
    return next(filter(None, ranked), [])


def _complete_time(table: TextTable, role: str, found: dict[str, list[int]], problems: Problems) -> None:
    """Add the time of day to a column of dates, or the date to a column of arrival times."""
    if len(found.get(role, [])) != 1:
        return
    column = found[role][0]
    if not holds_dates(table, column):
        if role == "arrival" and holds_clock(table, column):
            dates = [other for other in searched(table) if holds_dates(table, other)]
            if len(dates) == 1:
                found[role].insert(0, dates[0])
            else:
                problems.add(
                    f"{table.name}: column '{table.header[column]}' holds times without a date. "
                    f'Set columns.arrival = "<its date column> + {table.header[column]}".'
                )
        return
    sample = table.sample(column)
    stamps = read_stamps(sample)
    if not is_date_only(stamps) or (holds_numbers(sample) and not stamps.order.any()):
        return
    named = [other for others in _ranked(table, role, found) for other in others]
    beside = [column + 1] if column + 1 < len(table.header) and "dur" not in words(table.header[column + 1]) else []
    clocks = [other for other in named + beside if holds_clock(table, other)]
    if clocks:
        found[role].append(clocks[0])
    elif not (stamps.time_s == 0).any() and not is_own_format(found):
        problems.add(
            f"{table.name}: column '{table.header[column]}' holds dates without a time of day. "
            f'Set columns.{role} = "{table.header[column]} + <its time column>".'
        )
