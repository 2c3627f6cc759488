"""Which series a table holds: one per column, one per label in a long table, or a day to a row."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from grid_models.arrays import Ints
from grid_models.errors import MOST_SHOWN, InputError, suggest
from grid_models.readers.cells import TEXT, check_size, codes, matches
from grid_models.readers.decimals import holds_numbers
from grid_models.readers.stamps import read_stamps
from grid_models.readers.tables import TextTable, is_missing
from grid_models.readers.time_axis import TimeAxis
from grid_models.readers.time_columns import holds_clock, holds_dates, is_date_only, searched
from grid_models.readers.units import find_unit
from grid_models.readers.vocabulary import says, words


@dataclass(frozen=True, eq=False)
class Member:
    """One series of a table: `rows` of `column`. `labels` are what those rows have in common."""

    name: str
    column: int
    rows: Ints
    labels: tuple[str, ...]
    empty: bool


def unfold_days(table: TextTable, by_number: bool) -> TextTable:
    """A table with a column for each time or period of the day, as one with a column of these and one of values.

    Columns named 1 to 24 may as well be loads, so they are hours only if `by_number`.
    """
    clock = r"(\d\d?:\d\d)(?::00)?(?: ?[-\u2013] ?\d\d?:\d\d)?"
    times = [column for column, name in enumerate(table.header) if re.fullmatch(clock, name)]
    names = [table.header[column] for column in times]
    title = "time of day"
    if len(times) < 12:
        title = "period"
        times = _period_columns(table, by_number)
        names = [str(period + 1) for period in range(len(times))]
    if not times:
        return table
    check_size(table.name, rows=len(table) * len(times))
    if re.fullmatch(r"0?0:00(:00)?", names[-1]):
        names[-1] = "24:00"
    row, time = np.divmod(np.arange(len(table) * len(times)), len(times))
    kept = [column for column in range(len(table.header)) if column not in times]
    values = pa.concat_arrays([table.columns[column] for column in times]).take(time * len(table) + row)
    unfolded = replace(
        table,
        header=[*(table.header[column] for column in kept), title, "value"],
        columns=[*(table.columns[column].take(row) for column in kept), pa.array(names, TEXT).take(time), values],
        row=table.row[row],
        overlong=table.overlong[row],
    )
    # The columns of a 24th and a 25th hour are empty on days that have none.
    return unfolded.select(~is_missing(values)) if title == "period" else unfolded


def _period_columns(table: TextTable, by_number: bool) -> list[int]:
    """Columns such as H1 to H24 that make up one day, in a table with a day to a row."""
    pattern = rf"(?:h|he|hr|hour|hour ending|hora|stunde){'?' * by_number} ?0?(\d+)"
    found = {c: int(m[1]) for c, name in enumerate(table.header[:400]) if (m := re.fullmatch(pattern, words(name)))}
    first = min(found.values(), default=0)
    if len(found) not in (24, 25, 48, 50, 96, 100) or list(found.values()) != list(range(first, first + len(found))):
        return []
    rest = [column for column in searched(table) if column not in found]
    timed = any(not is_date_only(read_stamps(table.sample(column))) for column in rest if holds_dates(table, column))
    return [] if first > 1 or timed or any(holds_clock(table, column) for column in rest) else list(found)


def number_quarters(table: TextTable) -> TextTable:
    """Periods named H1Q1 to H24Q4, as the numbers 1 to 96."""
    columns = list(table.columns)
    for column in searched(table):
        if says(table.header[column], "period") and matches(table.sample(column), r"^H\d\d?Q[1-4]$").any():
            which, labels = codes(columns[column])
            parts = [re.fullmatch(r"H(\d\d?)Q([1-4])", label) for label in labels]
            numbers = [str(4 * int(part[1]) - 4 + int(part[2])) if part else "" for part in parts]
            columns[column] = pa.array(numbers, TEXT).take(which)
    return replace(table, columns=columns)


def members(table: TextTable, axis: TimeAxis) -> list[Member]:
    rest = [column for column in range(len(table.header)) if column not in axis.columns]
    samples = {column: table.sample(column) for column in rest}
    numeric = [column for column in rest if not len(samples[column]) or holds_numbers(samples[column])]
    if table.publisher.values:  # such a column may hold words for some of its series
        numeric = sorted({*numeric, *(c for c in rest if re.search(table.publisher.values, words(table.header[c])))})
    texts = sorted(set(rest).difference(numeric).intersection(searched(table)))
    numbered = [c for c in numeric[:-1] if says(table.header[c], "label") and matches(samples[c], r"^\d+$").all()]
    keys, group = _keys(table, axis, texts + numbered)
    values = [c for c in numeric if c not in keys and re.search(table.publisher.values, words(table.header[c]))]
    values = [c for c in values if not table.header[c].startswith("column ") or not _is_filler(table, c)]
    if not values:
        table.refuse(
            np.arange(len(table)) == 0, (rest or axis.columns)[0], "is not a number, and no column holds numbers."
        )
    check_size(table.name, columns=len(values) * (int(group.max()) + 1))
    constant = [column for column in texts + numbered if len(table.columns[column].unique()) == 1]
    found = []
    for rows in np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1]):
        labels = tuple(table.columns[column][rows[0]].as_py() for column in keys + constant)
        for column in values:
            parts = [*labels[: len(keys)], *([table.header[column]] if len(values) > 1 or not keys else [])]
            found.append(Member("/".join(parts), column, rows, labels, not len(samples[column])))
    return found


def _is_filler(table: TextTable, column: int) -> bool:
    """Whether a column without a name is empty, or the row numbers that pandas writes in front."""
    firsts = table.columns[column][:5].to_pylist()
    return not len(table.sample(column)) or (column == 0 and firsts == [str(row) for row in range(len(firsts))])


def _keys(table: TextTable, axis: TimeAxis, candidates: list[int]) -> tuple[list[int], Ints]:
    """The columns that tell apart rows of the same time, and the group that they put each row in."""
    keys = []
    group = np.zeros(len(table), np.int64)
    seen = pd.factorize(axis.clock_s - np.nan_to_num(axis.offset_s))[0] if candidates else group
    for column in candidates:
        which, labels = codes(table.columns[column])
        finer = pd.factorize(seen * len(labels) + which)[0]
        # A flag on the repeated autumn hour tells a few rows apart, but makes no series of its own.
        splits = finer.max() - seen.max() > 0.05 * len(table) and 2 * len(labels) <= len(table)
        # Sensors that log on change share no times, so only their column's name shows that they are several.
        if splits or (len(labels) > 1 and says(table.header[column], "series")):
            keys.append(column)
            seen = finer
            group = pd.factorize(group * len(labels) + which)[0]
    return keys, group


def choose(table: TextTable, found: list[Member], column: str | None, quantity: str | None) -> Member:
    """The series that `column` names, or the only one that can be meant."""
    fitting = [member for member in found if not member.empty] or found
    if column is not None:
        fitting = _named(table, found, str(column))
    if len(fitting) > 1:
        fitting = [member for member in fitting if _preferred(table, member, quantity)] or fitting
    if len(fitting) > 1 and column is None and quantity:
        fitting = [member for member in fitting if _measures(table, member, quantity)] or fitting
    if len(fitting) > 1:
        listed = ", ".join(f"'{member.name}'" for member in fitting[:MOST_SHOWN]) + ", ..." * (
            len(fitting) > MOST_SHOWN
        )
        subject = "it holds" if column is None else f"column '{column}' fits"
        raise InputError(f"{table.name}: {subject} {len(fitting)} series. Set column to one of {listed}.")
    chosen = fitting[0]
    if sum(not member.empty for member in found) > 1 and words(chosen.name) != words(str(column)):
        table.note(f"'{chosen.name}' was read. Set column for another series.")
    return chosen


def _named(table: TextTable, found: list[Member], column: str) -> list[Member]:
    wanted = words(column)
    aliases = [words(alias) for alias in table.publisher.aliases.get(wanted, [column])]

    def bare(member: Member) -> str:
        return words(re.split(r"\s*[\[(]", member.name)[0])

    def labelled(member: Member) -> bool:
        held = words(" ".join([*member.labels, table.header[member.column]])).split()
        return bool(member.labels) and set(wanted.split()) <= set(held) and wanted != ""

    for test in (
        lambda member: member.name == " ".join(column.split()),
        lambda member: words(member.name) == wanted,
        lambda member: bare(member) in aliases,
        lambda member: any(words(member.name).startswith(f"{alias} ") for alias in aliases),
        lambda member: column in member.labels,
        labelled,
    ):
        if fitting := [member for member in found if test(member)]:
            return fitting
    if column in table.header:
        raise InputError(
            f"{table.name}: column '{column}' does not hold numbers. {suggest('', [m.name for m in found])}"
        )
    raise InputError(f"{table.name}: it has no column '{column}'. {suggest(column, [m.name for m in found[:2000]])}")


def _preferred(table: TextTable, member: Member, quantity: str | None) -> bool:
    names = (member.name, table.header[member.column], *member.labels)
    if quantity == "temperature" or (quantity == "power" and _measures(table, member, "price")):
        return False
    return any(re.fullmatch(pattern, name) for pattern in table.publisher.prefer for name in names)


def _measures(table: TextTable, member: Member, quantity: str) -> bool:
    name = table.header[member.column]
    unit = next(filter(None, map(find_unit, [name, *table.publisher.units_of(name)])), None)
    if quantity in ("price", "temperature") and says(name, quantity):
        return True
    return unit is not None and quantity == {"energy": "power"}.get(unit.kind, unit.kind) != "temperature"
