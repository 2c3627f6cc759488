"""The energies and ratings of a charging log, in kWh and kW, and whether they can be true."""

import numpy as np

from grid_models.arrays import Bools, Floats
from grid_models.errors import InputError
from grid_models.readers.decimals import Numbers, read_numbers
from grid_models.readers.quantities import given_unit
from grid_models.readers.session_log import FASTEST_KW
from grid_models.readers.tables import TextTable
from grid_models.readers.units import find_unit

# Our assumptions of what cars and chargers can do.
FASTEST_AC_KW = 22.0
FASTEST_MEAN_KW = 350.0
LARGEST_CAR_KWH = 250.0
LARGEST_USUAL_KWH = 1000.0
SHORT_STAY_S = 900.0


def amounts(table: TextTable, column: int, kind: str, unit: str | None, decimal: str | None) -> Numbers:
    """A column of energies in kWh, or of powers in kW."""
    numbers = read_numbers(table, column, decimal)
    name = table.header[column]
    stated = given_unit(unit, table.name) if unit else find_unit(numbers.unit) or find_unit(name)
    target = "kWh" if kind == "energy" else "kW"
    if stated is None:
        if kind == "power" and (usual := _usual(numbers.values)) > FASTEST_KW:
            table.note(f"column '{name}' states no unit and was taken as W, since {usual:,.0f} kW is no usual rating.")
            return Numbers(numbers.values / 1000, numbers.unreadable)
        table.note(f"column '{name}' states no unit and was taken as {target}.")
        return numbers
    if stated.kind != kind:
        remedy = 'Set columns, or unit to "Wh", "kWh" or "MWh".' if kind == "energy" else "Set columns."
        raise InputError(f"{table.name}, column '{name}': {stated.text} is no unit of {kind}. {remedy}")
    if stated.scale != 1:
        table.note(f"column '{name}' was converted from {stated.text} to {target}.")
    return Numbers(numbers.values * stated.scale, numbers.unreadable)


def _usual(values: Floats) -> float:
    """The median of the values above 0; NaN if there are none."""
    return float(np.median(values[values > 0])) if (values > 0).any() else np.nan


def _mean_kw(energy_kwh: Floats, stay_s: Floats) -> Floats:
    return 3600 * energy_kwh / np.where(stay_s > 0, stay_s, np.nan)


def check_energy_unit(table: TextTable, energy_kwh: Floats, stay_s: Floats) -> None:
    """Refuse an operator's log whose usual energy is a thousand times too large, and note one that is as small."""
    usual_kwh = _usual(energy_kwh)
    usual_kw = _usual(_mean_kw(energy_kwh, stay_s))
    if usual_kwh > LARGEST_USUAL_KWH or (usual_kwh > LARGEST_CAR_KWH and usual_kw > FASTEST_KW):
        raise InputError(
            f"{table.name}: a usual session would take {usual_kwh:,.0f} kWh, which looks like Wh. Set unit to "
            '"Wh" or "kWh".'
        )
    if usual_kwh < 0.1:
        table.note(f'a usual session takes only {usual_kwh:g} kWh. If the energies are in MWh, set unit = "MWh".')


def note_large_requests(table: TextTable, energy_kwh: Floats, max_kw: Floats) -> None:
    """In Gridloop's own format a row may stand for a depot, so it is played as written."""
    for large, what, smaller in (
        (energy_kwh > LARGEST_USUAL_KWH, f"need more than {LARGEST_USUAL_KWH:,.0f} kWh", "Wh"),
        (max_kw > FASTEST_KW, f"are rated above {FASTEST_KW:,.0f} kW", "W"),
    ):
        if large.any():
            table.note(
                f"{large.sum()} session(s) {what}, which no car does ({table.rows_named(large)}). They play as "
                f"written; if the figures are in {smaller}, divide them by 1000."
            )


def implausible(energy_kwh: Floats, stay_s: Floats, max_kw: Floats) -> Bools:
    """Rows whose energy cannot have been delivered, as when a wallbox books one stay's energy again on the next.

    The measure is the log itself, so that one of fast chargers or of buses keeps its rows.
    """
    mean_kw = _mean_kw(energy_kwh, stay_s)
    long_kw = mean_kw[(stay_s >= SHORT_STAY_S) & (mean_kw > 0)]
    too_fast = mean_kw > np.fmax(FASTEST_MEAN_KW, 3 * _usual(long_kw))
    if len(long_kw):
        # Stamps in whole minutes may hide up to a minute of a stay.
        limit_kw = 3 * max(FASTEST_AC_KW, np.quantile(long_kw, 0.99, method="higher"))
        too_fast |= (stay_s < SHORT_STAY_S) & (_mean_kw(energy_kwh, stay_s + 60) > limit_kw)
    within_rating = (mean_kw <= 1.1 * max_kw) & (max_kw <= FASTEST_KW)
    return (too_fast & ~within_rating) | (energy_kwh > np.fmax(LARGEST_CAR_KWH, 20 * _usual(energy_kwh)))


def credible_ratings(table: TextTable, column: int, max_kw: Floats, energy_kwh: Floats, stay_s: Floats) -> Floats:
    """An operator's ratings, with NaN for those that no charger has or that the row's own energy disproves."""
    name = table.header[column]
    usual_kw = _usual(max_kw)
    if usual_kw > FASTEST_KW and usual_kw > 100 * _usual(_mean_kw(energy_kwh, stay_s)):
        raise InputError(
            f"{table.name}, column '{name}': a usual rating would be {usual_kw:,.0f} kW, which looks like W. Write "
            '[W] in its name, or set columns.max_kw = "".'
        )
    too_high = max_kw > max(FASTEST_KW, 10 * np.nan_to_num(usual_kw))
    too_low = _mean_kw(energy_kwh, stay_s + 60) > 2 * max_kw
    for wrong, why in ((too_high, f"above {FASTEST_KW:,.0f} kW"), (too_low, "below half the session's mean power")):
        if wrong.any():
            table.note(f"{wrong.sum()} rating(s) in '{name}' are {why} and were ignored ({table.rows_named(wrong)}).")
    return np.where(too_high | too_low, np.nan, max_kw)
