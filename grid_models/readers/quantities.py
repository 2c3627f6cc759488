"""Finding a series' unit, and turning its values into the quantity that the study needs."""

import re

import numpy as np

from grid_models.arrays import Floats
from grid_models.errors import InputError
from grid_models.readers.layouts import Member
from grid_models.readers.publishers import stated_number
from grid_models.readers.tables import TextTable
from grid_models.readers.time_columns import searched
from grid_models.readers.units import Unit, find_unit
from grid_models.readers.vocabulary import says, words

# For each quantity: the kinds of unit that give it, the project's unit, and units to suggest.
QUANTITIES = {
    "price": (("price",), "per MWh", '"EUR/MWh", "EUR/kWh" or "ct/kWh"'),
    "power": (("power", "energy"), "kW", '"W", "kW", "MW" or "kWh"'),
    "factor": (("factor", "irradiance", "irradiation", "power", "energy", "peak"), "pu", '"pu", "%", "W/m2" or "peak"'),
    "temperature": (("temperature",), "°C", '"C", "F" or "K"'),
}
LARGEST_USUAL_FACTOR = 20.0


def given_unit(unit: str, name: str) -> Unit:
    found = Unit("peak", "peak") if str(unit).strip().lower() == "peak" else find_unit(str(unit))
    if found is None:
        raise InputError(
            f'{name}: unit is \'{unit}\', which is not known. Write one such as "EUR/MWh", "ct/kWh", "kW", "kWh", '
            '"%", "pu", "peak" or "C".'
        )
    return found


def stated_unit(table: TextTable, member: Member, in_cells: str, quantity: str | None) -> Unit | None:
    """The unit that the file states: in the header, in the cells, in a column of units, in a legend or in a title."""
    name = table.header[member.column]
    publisher = table.publisher
    known = publisher.units_of(name)
    beside = [column for column in searched(table) if says(table.header[column], "unit")]
    in_column = [unit for column in beside[:1] for unit in table.columns[column].take(member.rows).unique().to_pylist()]
    if len({(unit.kind, unit.scale) for unit in map(find_unit, in_column[:50]) if unit}) > 1:
        raise InputError(
            f"{table.name}, column '{table.header[beside[0]]}': the unit changes. Convert all rows to one."
        )
    if says(name, "price") and re.search(r"\b(ct|cents?)$", words(name)):
        known.append("ct/kWh")
    legend = re.findall(rf"(?m)(?:^|, ?|: ){re.escape(name)}(?: in |: )([^,\n]+)", table.remarks)
    legend += re.findall(rf"(?m)^\W*{re.escape(name)}[ ,].*([\[(][^\[\]()\n]+[\])])", table.remarks)
    for text in (*known[: bool(publisher.values)], name * (len(name) > 1), in_cells, *in_column[:50], *legend, *known):
        # A bare C or F is as likely a phase or a feeder.
        if (unit := find_unit(text)) and (unit.text not in ("c", "f", "k", "C", "F", "K") or quantity == "temperature"):
            return unit
    titles = re.findall(r"(?i)(?:\bin |\bunits?\W+|\beinheit\W+|[\[(])([^\d,\n]{1,20})", table.remarks)
    titled = {unit for unit in map(find_unit, titles) if unit}
    if len(titled) == 1 and not publisher.units and not legend:
        unit = titled.pop()
        if unit.kind == "price" or (quantity in ("power", "temperature") and unit.kind in QUANTITIES[quantity][0]):
            return unit
    return None


def converted(
    values: Floats, length_s: Floats, unit: Unit | None, quantity: str, table: TextTable, name: str, notes: list[str]
) -> Floats:
    """`values`, which hold for `length_s` each, in the project's unit for `quantity`."""
    kinds, target, examples = QUANTITIES[quantity]
    if unit is None:
        _check_plausible(values, quantity, name, notes)
        return values
    if unit.kind not in kinds:
        raise InputError(
            f"{name}: it is in {unit.text}, which is no {quantity}. Set another column, or unit to {examples}."
        )
    values = values * unit.scale + unit.zero
    if unit.kind in ("energy", "irradiation"):
        values = values * 3600 / length_s
    if quantity == "factor" and unit.kind in ("power", "energy", "peak"):
        rated = stated_number(table.publisher.peak_kw, table.remarks) if unit.kind == "power" else None
        peak = rated or float(np.nanmax(np.abs(values))) or 1.0
        notes.append(
            f"{name}: divided by its {'rated power' if rated else 'largest value'}, {peak:g}"
            f'{" kW" * (unit.kind != "peak")}, to give a factor. Set unit = "pu" to take it as written.'
        )
        return values / peak
    if unit.kind in ("irradiance", "irradiation"):
        notes.append(f"{name}: irradiance became a factor, with 1 for 1000 W/m2; tilt and losses are not modelled.")
    elif unit.scale != 1 or unit.zero or unit.kind == "energy":
        notes.append(f"{name}: converted from {unit.text}{' per interval' * (unit.kind == 'energy')} to {target}.")
    return values


def _check_plausible(values: Floats, quantity: str, name: str, notes: list[str]) -> None:
    """Values without a unit are taken in the project's own, unless their size speaks against it."""
    _, target, examples = QUANTITIES[quantity]
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    usual = float(np.median(sizes)) if len(sizes) else 0.0
    if usual > {"factor": LARGEST_USUAL_FACTOR, "temperature": 50}.get(quantity, np.inf):
        raise InputError(f"{name}: it states no unit, and {usual:g} is large for a {quantity}. Set unit to {examples}.")
    if quantity == "price" and 0 < usual < 1:
        notes.append(f'{name}: taken per MWh, but {usual:g} looks like a price per kWh. If so, set unit = "EUR/kWh".')
    elif quantity != "factor":
        notes.append(f"{name}: it states no unit and was taken as {target}. Set unit if that is wrong.")


def is_meter_reading(values: Floats, unit: Unit | None, column_name: str, on_change: bool) -> bool:
    """Whether energies are a register's running total, and not those of single intervals."""
    if unit is None or unit.kind != "energy":
        return False
    rises = np.diff(values[np.isfinite(values)])
    if len(rises) and on_change:  # such counters often start again at midnight
        return bool((rises >= 0).mean() > 0.8)
    if len(rises) and says(column_name, "reading"):
        return bool((rises >= 0).mean() > 0.95)
    return bool(len(rises) >= 23 and (rises >= 0).all() and (rises > 0).sum() >= 12)
