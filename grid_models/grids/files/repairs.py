"""Checks that every grid from a file must pass, and the faults that have one sensible repair."""

import numpy as np
import pandapower as pp
import pandas as pd

from grid_models.errors import InputError, Problems
from grid_models.grids.files.wording import listed

UNRATED = 99999.0
"""The rating, in kA or MVA, that pandapower's own converters give a branch that has none."""

SHORTEST_LINE_KM = 0.001
LEAST_IMPEDANCE_PU = 1e-7
"""On 1 MVA. Below it, rounding alone exceeds the tolerance of pandapower's power flow."""

_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_NEEDED = {
    "bus": "vn_kv",
    "line": "from_bus to_bus length_km r_ohm_per_km x_ohm_per_km c_nf_per_km",
    "trafo": "hv_bus lv_bus sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent pfe_kw i0_percent",
    "trafo3w": "hv_bus mv_bus lv_bus sn_hv_mva sn_mv_mva sn_lv_mva vn_hv_kv vn_mv_kv vn_lv_kv",
    "load": "bus p_mw q_mvar scaling",
    "sgen": "bus p_mw q_mvar scaling",
    "storage": "bus p_mw q_mvar scaling",
    "gen": "bus p_mw vm_pu scaling",
    "ext_grid": "bus vm_pu",
    "shunt": "bus p_mw q_mvar",
    "impedance": "from_bus to_bus",
    "ward": "bus",
    "xward": "bus",
    "switch": "bus element",
}
_POSITIVE = {"vn_kv", "vm_pu", "sn_mva", "vn_hv_kv", "vn_mv_kv", "vn_lv_kv"}
_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}


def check(net: pp.pandapowerNet, name: str) -> None:
    """Refuse what would otherwise fail deep inside a power flow."""
    problems = Problems()
    for key, columns in _NEEDED.items():
        table = net.get(key)
        needed = [*columns.split(), *(("et", "closed") if key == "switch" else ("in_service",))]
        if not isinstance(table, pd.DataFrame):
            problems.add(f"{name}: '{key}' is not a table. Save the grid again with pandapower.")
        elif len(table) and (missing := [column for column in needed if column not in table]):
            problems.add(f"{name}, table '{key}': it lacks {listed('column', missing)}. Add what is missing.")
        elif len(table) and not (pd.api.types.is_integer_dtype(table.index) and table.index.is_unique):
            problems.add(f"{name}, table '{key}': its index must hold a different whole number for each row.")
    problems.raise_any()
    if net.bus.empty:
        raise InputError(f"{name}: the grid has no buses. Name a file that holds a grid.")
    for key, columns in _NEEDED.items():
        if len(net[key]):
            _check_values(net, key, columns.split(), f"{name}, ", problems)
    for kind, key in _SWITCHED.items() if len(net.switch) else ():
        if (lost := (net.switch.et == kind) & ~net.switch.element.isin(net[key].index)).any():
            switches = listed("switch", lost.index[lost])
            problems.add(f"{name}, {switches}: the {key} under 'element' does not exist. Correct or remove it.")
    sources = len(net.ext_grid) and net.ext_grid.in_service.any()
    if not sources and not ("slack" in net.gen and (net.gen.slack.eq(True) & net.gen.in_service.eq(True)).any()):
        problems.add(f"{name}: no external grid or slack generator is in service. Add one with create_ext_grid.")
    problems.raise_any()


def _check_values(net: pp.pandapowerNet, key: str, columns: list[str], place: str, problems: Problems) -> None:
    table = net[key]
    in_use = table.in_service.astype(bool) if "in_service" in table else True
    for column in columns:
        values = pd.to_numeric(table[column], errors="coerce")
        if column in _BUS_COLUMNS:
            bad = ~values.isin(net.bus.index)
            fault = f"the grid has no {listed('bus', table[column][bad].astype(str).unique())}. Correct '{column}'."
        elif column in _POSITIVE:
            bad, fault = ~values.between(1e-12, 1e12) & in_use, f"'{column}' is not a positive number. Correct it."
        elif column == "length_km":
            bad, fault = ~values.between(0, 1e12) & in_use, "'length_km' is negative or missing. Correct it."
        else:
            bad, fault = ~np.isfinite(values) & in_use, f"'{column}' is not a number. Give it a value."
        if bad.any():
            problems.add(f"{place}{listed(key, table.index[bad])}: {fault}")
        elif table[column].dtype == object:
            table[column] = values


def repair(net: pp.pandapowerNet) -> list[str]:
    """Mend the lines that stop a power flow, and say what was done."""
    notes = []
    line = net.line
    if len(line):
        if (short := line.length_km == 0).any():
            line["length_km"] = line.length_km.mask(short, SHORTEST_LINE_KM)
            notes.append(f"Repaired: {listed('line', line.index[short])} had zero length, which is now 1 m.")
        least = LEAST_IMPEDANCE_PU * net.bus.vn_kv[line.from_bus].to_numpy() ** 2 / line.length_km
        # The power flow starts from a DC solution, which divides by the reactance.
        ideal = (line.x_ohm_per_km == 0) | (np.hypot(line.r_ohm_per_km, line.x_ohm_per_km) < least / 10)
        if ideal.any():
            line["x_ohm_per_km"] = line.x_ohm_per_km.mask(ideal, least)
            notes.append(
                f"Repaired: {listed('line', line.index[ideal])} had zero or vanishing reactance, "
                f"which is now {LEAST_IMPEDANCE_PU:g} pu on 1 MVA."
            )
    if len(net.load) and not net.load.p_mw.any() and "max_p_mw" in net.load:
        peak_mw = pd.to_numeric(net.load.max_p_mw, errors="coerce").sum()
        if peak_mw > 0:
            notes.append(
                f"Every load has p_mw = 0, so a factor on the saved loads gives no demand. Their peaks, {peak_mw:.3g} "
                "MW in all, are in max_p_mw: give the loads profiles in kW, or set p_mw and save the grid again."
            )
    return notes
