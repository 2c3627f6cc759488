"""The faults of a grid file that have one sensible repair."""

import numpy as np
import pandapower as pp
import pandas as pd

from grid_models.errors import InputError
from grid_models.grids.checks import COLUMNS, check_net, named

UNRATED = 99999.0
"""The rating, in kA or MVA, that pandapower's own converters give a branch that has none."""

SHORTEST_LINE_KM = 0.001
LEAST_IMPEDANCE_PU = 1e-7
"""On 1 MVA. Far below it, rounding alone exceeds the tolerance of pandapower's power flow."""


def repair_and_check(net: pp.pandapowerNet, name: str) -> list[str]:
    """Mend what can be mended and say so; refuse what would otherwise fail deep inside a power flow."""
    if broken := [key for key in COLUMNS if not isinstance(net.get(key), pd.DataFrame) or net[key].columns.empty]:
        raise InputError(f"{name}: {named('table', broken)}: it has no columns. Save the grid again with pandapower.")
    if net.bus.empty:
        raise InputError(f"{name}: the grid has no buses. Name a file that holds a grid.")
    for key in ("f_hz", "sn_mva"):
        value = pd.to_numeric(str(net.get(key)), errors="coerce")
        if not 0 < value < np.inf:
            raise InputError(f"{name}: the grid's {key} is '{net.get(key)}'. Make it a number above 0.")
        net[key] = float(value)
    notes = _repair_lines(net) if net.bus.index.is_unique and net.line.index.is_unique else []
    check_net(net, None, name)
    if len(net.load) and not net.load.p_mw.any() and (peak_mw := _column(net.load, "max_p_mw").sum()) > 0:
        notes.append(
            f"Every load has p_mw = 0, so a factor on the saved loads gives no demand. Their peaks, {peak_mw:.3g} MW "
            "in all, are in max_p_mw: copy them to p_mw and save the grid again."
        )
    return notes


def _column(table: pd.DataFrame, column: str) -> pd.Series:
    """NaN where a cell or the whole column is missing or no number, which `check_net` goes on to report."""
    return pd.to_numeric(table.reindex(columns=[column])[column], errors="coerce")


def _repair_lines(net: pp.pandapowerNet) -> list[str]:
    notes = []
    line = net.line
    km, resistance, reactance = (_column(line, column) for column in ("length_km", "r_ohm_per_km", "x_ohm_per_km"))
    if (short := km == 0).any():
        line["length_km"] = km = km.mask(short, SHORTEST_LINE_KM)
        notes.append(f"Repaired: {named('line', line.index[short])} had zero length, which is now 1 m.")
    least = LEAST_IMPEDANCE_PU * _column(line, "from_bus").map(_column(net.bus, "vn_kv")) ** 2 / km
    # pandapower starts from a DC solution, which divides by the reactance.
    ideal = ((reactance == 0) | (np.hypot(resistance, reactance) < least / 10)) & (least > 0)
    if ideal.any():
        line["x_ohm_per_km"] = reactance.mask(ideal, least)
        notes.append(
            f"Repaired: {named('line', line.index[ideal])} had zero or vanishing reactance, "
            f"which is now {LEAST_IMPEDANCE_PU:g} pu on 1 MVA."
        )
    return notes
