"""Charging logs from files: every row is either used or counted with its reason."""

from contextlib import suppress
from datetime import tzinfo
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from grid_models.arrays import Bools, Floats, Ints
from grid_models.errors import InputError, Problems
from grid_models.phases import phase_code
from grid_models.readers.cells import filled, matches
from grid_models.readers.decimals import Numbers, read_numbers
from grid_models.readers.session_amounts import (
    amounts,
    check_energy_unit,
    credible_ratings,
    implausible,
    note_large_requests,
)
from grid_models.readers.session_columns import EXTRAS, ColumnMap, find_columns, is_own_format
from grid_models.readers.session_log import SessionLog
from grid_models.readers.session_times import Stays, read_stays
from grid_models.readers.tables import TextTable, is_missing, read_table
from grid_models.readers.vocabulary import says
from grid_models.readers.zones import find_zone
from grid_models.sessions import Sessions

Found = dict[str, list[int]]


def read_sessions(
    source: str | Path | pd.DataFrame,
    timezone: str | tzinfo = "UTC",
    *,
    columns: ColumnMap | None = None,
    dayfirst: bool | None = None,
    sheet: str | int | None = None,
    unit: str | None = None,
    decimal: str | None = None,
) -> SessionLog:
    """A charging log, in Gridloop's own format or an operator's. docs/data.md explains the options.

    `timezone` is for times whose zone the file does not state. `unit` is that of the energy.
    """
    zone = find_zone(timezone)
    table = read_table(source, sheet)
    found = find_columns(table, columns or {})
    table = _without_remarks(table, found)
    table.understood["columns"] = {role: " + ".join(table.header[c] for c in held) for role, held in found.items()}
    if not len(table):
        table.note("it holds no sessions, so the fleet is empty.")
        empty = Sessions.concatenate([])
        return SessionLog(
            table.name, empty, empty.bus, None, is_own_format(found), zone, 0, {}, table.notes, table.understood
        )
    stays = read_stays(table, found, zone, dayfirst, decimal)
    energy = amounts(table, found["energy_kwh"][0], "energy", unit, decimal)
    station = _texts(table, found["station"][0]) if "station" in found else None
    own_format = is_own_format(found)
    stay_s = stays.departure_s - stays.arrival_s
    if not own_format and unit is None:
        check_energy_unit(table, energy.values, stay_s)
    max_kw = _ratings(table, found, decimal, strict=False)
    usable, unusable = _sift(table, found, stays, energy, max_kw, station)
    kept = table.select(usable)
    arrival_s = stays.arrival_s[usable]
    departure_s = stays.departure_s[usable]
    problems = Problems()
    parts: dict[str, Any] = {}
    with problems.collect():
        parts["name"] = _names(kept, found, arrival_s, departure_s)
    with problems.collect():
        parts["bus"] = _buses(kept, found, decimal)
    with problems.collect():
        if own_format:
            parts["max_kw"] = _ratings(kept, found, decimal, strict=True)
            note_large_requests(kept, energy.values[usable], parts["max_kw"])
        elif "max_kw" in found:
            parts["max_kw"] = credible_ratings(
                kept, found["max_kw"][0], max_kw[usable], energy.values[usable], stay_s[usable]
            )
        else:
            parts["max_kw"] = max_kw[usable]
    extra = {}
    for role in EXTRAS:
        if role in found and (is_own_format(found) or role in (columns or {})):
            with problems.collect():
                extra[role] = _extra(kept, role, found[role][0], decimal)
    if own_format and "phases" in found:
        extra["phases"] = _phases(_texts(kept, found["phases"][0]))
    problems.raise_any()
    records = Sessions(
        arrival_s=arrival_s, departure_s=departure_s, energy_kwh=energy.values[usable], **parts, extra=extra
    )
    table.understood["energy_kwh_all_rows"] = float(np.nansum(energy.values))
    return SessionLog(
        table.name,
        records,
        kept.row,
        None if station is None else station[usable],
        is_own_format(found),
        stays.zone,
        len(table),
        unusable,
        table.notes,
        table.understood,
        _texts(kept, found["bus_name"][0]) if "bus_name" in found and "bus" not in found else None,
    )


def _texts(table: TextTable, column: int) -> NDArray[np.object_]:
    return table.columns[column].to_numpy(zero_copy_only=False)


def _without_remarks(table: TextTable, found: Found) -> TextTable:
    """Totals and footnotes are no sessions, so they do not count as unusable ones."""
    times = [column for role in ("arrival", "departure") for column in found.get(role, [])]
    remark = ~np.any([matches(table.columns[column], r"\d") for column in times], axis=0)
    if not remark.any():
        return table
    rest = table.select(remark)
    lone = np.sum([filled(column) for column in rest.columns], axis=0) <= 1
    firsts = [rest.columns[column].to_pylist() for column in {0, *times}]
    remark[remark] = lone | np.any([[says(text, "total") for text in texts] for texts in firsts], axis=0)
    if remark.any():
        table.note(f"{remark.sum()} row(s) of totals or remarks left out ({table.rows_named(remark)}).")
    return table.select(~remark)


def _sift(
    table: TextTable, found: Found, stays: Stays, energy: Numbers, max_kw: Floats, station: NDArray[np.object_] | None
) -> tuple[Bools, dict[str, int]]:
    """The usable rows, and how many others there are for each reason. A row counts under its first reason."""

    def absent(*roles: str) -> Bools:
        return np.any([is_missing(table.columns[c]) for role in roles for c in found.get(role, [])], axis=0)

    # A vehicle that needs nothing can still be asked for in a study; in a log it is a failed attempt to charge.
    own_format = is_own_format(found)
    reasons = {
        "more cells than the header": table.overlong,
        "no arrival": absent("arrival"),
        "unreadable arrival": np.isnan(stays.arrival_s),
        "no departure": absent("departure", "duration"),
        "unreadable departure": np.isnan(stays.departure_s),
        "departure not after arrival": stays.departure_s <= stays.arrival_s,
        "unreadable energy": energy.unreadable,
        "no energy": np.isnan(energy.values),
        "negative energy": energy.values < 0,
        "zero energy": (energy.values == 0) & (not own_format),
    }
    if not own_format:
        reasons["implausible energy"] = implausible(energy.values, stays.departure_s - stays.arrival_s, max_kw)
    if "id" in found and not own_format:
        ids = _texts(table, found["id"][0])
        keys = {"id": ids, "from": stays.arrival_s, "to": stays.departure_s, "kwh": energy.values, "at": station}
        reasons["repeats an earlier row"] = pd.DataFrame(keys).duplicated().to_numpy() & (ids != "")
    usable = np.ones(len(table), bool)
    unusable = {}
    for reason, fails in reasons.items():
        if (fails := fails & usable).any():
            unusable[reason] = int(fails.sum())
            table.note(f"{fails.sum()} row(s) not used: {reason} ({table.rows_named(fails)}).")
            usable &= ~fails
    return usable, unusable


def _names(table: TextTable, found: Found, arrival_s: Floats, departure_s: Floats) -> NDArray[np.object_]:
    """The ids as written. A row without one is named after its number, and a returning one is numbered on."""
    names = _texts(table, found["id"][0]) if "id" in found else np.full(len(table), "", object)
    unnamed = names == ""
    names[unnamed] = [f"{Path(table.name).stem} row {row}" for row in table.row[unnamed]]
    if not pd.Index(names).has_duplicates:
        return names
    stays = pd.DataFrame({"name": names, "leaves": departure_s}).iloc[np.argsort(arrival_s, kind="stable")]
    visits = stays.groupby("name", sort=False)
    if is_own_format(found):
        overlaps = arrival_s < visits["leaves"].shift().sort_index().to_numpy()
        table.refuse(overlaps, found["id"][0], "is the id of another session at the same time. Give each its own.")
    visit = visits.cumcount().sort_index().to_numpy()
    again = visit > 0
    table.note(f"{again.sum()} session(s) repeat an id and got /2, /3 and so on added ({table.rows_named(again)}).")
    while again.any():
        names[again] += np.array([f"/{number + 1}" for number in visit[again]], object)
        again = pd.Index(names).duplicated(keep=False) & (visit > 0)
        visit = visit + again * np.arange(len(names))
    return names


def _phases(texts: NDArray[np.object_]) -> Floats:
    """Their codes: -1 for an empty cell, and NaN for one that is unclear, which only an unbalanced grid minds."""
    which, names = pd.factorize(texts)
    codes = np.full(len(names), np.nan)
    for at, name in enumerate(names):
        with suppress(InputError):
            codes[at] = phase_code(name) or -1
    return codes[which]


def _buses(table: TextTable, found: Found, decimal: str | None) -> Ints:
    if "bus" not in found:
        return np.zeros(len(table), np.int64)
    bus = read_numbers(table, found["bus"][0], decimal).values
    wrong = ~(np.abs(bus) < 2**53) | (bus != np.round(bus))
    table.refuse(wrong, found["bus"][0], "is not a bus. Use a whole number from the index of net.bus.")
    return bus.astype(np.int64)


def _ratings(table: TextTable, found: Found, decimal: str | None, strict: bool) -> Floats:
    """NaN where a row states no rating. One that is no positive number is refused if `strict`."""
    if "max_kw" not in found:
        return np.full(len(table), np.nan)
    rating = amounts(table, found["max_kw"][0], "power", None, decimal)
    wrong = rating.unreadable | (rating.values <= 0)
    if strict:
        table.refuse(wrong, found["max_kw"][0], "is not a rating. Give a power above 0, or empty the cell.")
    return np.where(wrong, np.nan, rating.values)


def _extra(table: TextTable, role: str, column: int, decimal: str | None) -> Floats:
    if role == "soc":
        numbers = read_numbers(table, column, decimal)
        values = numbers.values / (100 if "%" in table.header[column] + numbers.unit else 1)
        wrong = (values < 0) | (values > 1)
        problem = "is not a state of charge. Give a share from 0 to 1."
    else:
        numbers = amounts(table, column, "power" if role == "min_kw" else "energy", None, decimal)
        values = numbers.values
        wrong = values < 0 if role == "min_kw" else values <= 0
        problem = f"is not a valid {role}. Give a positive number, or empty the cell."
    table.refuse(wrong | numbers.unreadable, column, problem)
    return values
