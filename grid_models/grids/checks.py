"""What a net must satisfy before it is converted, and what we tell the user that we leave aside."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from grid_models.controls.modes import ONLY_IF_FROZEN
from grid_models.errors import Problems, first_few
from grid_models.grids.injections import SIGNS, profile_names
from grid_models.grids.profiles import Profiles
from grid_models.grids.saved_circuit import SAVED_CIRCUIT

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_PHASES = "p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar scaling"
# For each table: the columns that name buses, those that must be numbers, and those that must be above zero.
COLUMNS = {
    "bus": ("", "", "vn_kv"),
    "ext_grid": ("bus", "va_degree", "vm_pu"),
    "line": ("from_bus to_bus", "r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km", "length_km parallel"),
    "trafo": (
        "hv_bus lv_bus",
        "vk_percent vkr_percent pfe_kw i0_percent shift_degree",
        "sn_mva vn_hv_kv vn_lv_kv parallel df",
    ),
    "trafo3w": (
        "hv_bus mv_bus lv_bus",
        "vk_hv_percent vk_mv_percent vk_lv_percent vkr_hv_percent vkr_mv_percent vkr_lv_percent pfe_kw i0_percent "
        "shift_mv_degree shift_lv_degree",
        "sn_hv_mva sn_mv_mva sn_lv_mva vn_hv_kv vn_mv_kv vn_lv_kv",
    ),
    "impedance": ("from_bus to_bus", "rft_pu xft_pu rtf_pu xtf_pu", "sn_mva"),
    "dcline": ("from_bus to_bus", "p_mw loss_percent loss_mw", "vm_from_pu vm_to_pu"),
    "switch": ("bus", "", ""),
    "load": ("bus", "p_mw q_mvar scaling const_z_p_percent const_i_p_percent const_z_q_percent const_i_q_percent", ""),
    "sgen": ("bus", "p_mw q_mvar scaling", ""),
    "storage": ("bus", "p_mw q_mvar scaling", ""),
    "gen": ("bus", "p_mw scaling", "vm_pu"),
    "motor": ("bus", "pn_mech_mw loading_percent scaling", "efficiency_percent cos_phi"),
    "shunt": ("bus", "p_mw q_mvar step", ""),
    "ward": ("bus", "ps_mw qs_mvar pz_mw qz_mvar", ""),
    "xward": ("bus", "ps_mw qs_mvar pz_mw qz_mvar r_ohm x_ohm", "vm_pu"),
    "asymmetric_load": ("bus", _PHASES, ""),
    "asymmetric_sgen": ("bus", _PHASES, ""),
}
_SERIES_IMPEDANCE = {
    "line": ["r_ohm_per_km", "x_ohm_per_km"],
    "trafo": ["vk_percent"],
    "impedance": ["rft_pu", "xft_pu"],
    "xward": ["r_ohm", "x_ohm"],
}
_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
_NOT_MODELLED = ("svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc", "load_dc", "source_dc")
_HONOURED_OPTIONS = (
    "calculate_voltage_angles",
    "consider_line_temperature",
    "neglect_open_switch_branches",
    "switch_rx_ratio",
    "trafo3w_losses",
    "trafo_model",
    "voltage_depend_loads",
)
# Options that change pandapower's results but not ours, each with the value that we keep to.
_FIXED_OPTIONS = {
    "distributed_slack": False,
    "enforce_p_lims": False,
    "enforce_q_lims": False,
    "tdpf": False,
    "trafo_loading": "current",
}
_FOLLOWED = ("DiscreteTapControl", "ContinuousTapControl", "DiscreteShuntController")

SOLVE_BY_PHASE = "Set grid.unbalanced = true to solve each phase."


class BalancedNote(str):
    """A note that holds only while the grid is solved as a balanced one."""


def behind_sources(net: "pandapowerNet") -> np.ndarray:
    """`(buses,)`: those that the OpenDSS reader added behind a source's impedance. They are no part of the feeder."""
    sources = net.ext_grid
    if "opendss_vm_min_pu" not in net.bus:
        return np.zeros(len(net.bus), bool)
    return net.bus.index.isin(sources["bus"]) & net.bus["name"].astype(str).str.startswith("vsource.").to_numpy(bool)


def named(table: str, labels: Any) -> str:
    """Such as "line 3, 4, 7, 8, 9 and 12 more"."""
    return f"{table} {first_few(list(labels))}"


def in_service(net: "pandapowerNet", table: str) -> pd.DataFrame:
    rows = net.get(table)
    if not isinstance(rows, pd.DataFrame):
        return pd.DataFrame()
    return rows[rows["in_service"].to_numpy(bool)] if len(rows) and "in_service" in rows else rows


def is_followed(controller: Any) -> bool:
    """Whether we know the rule of one of `net.controller`. A user's subclass may have another."""
    kind = type(controller)
    return kind.__name__ in _FOLLOWED and kind.__module__.startswith("pandapower.")


def honoured_options(net: "pandapowerNet") -> dict[str, Any]:
    """The options saved with `set_user_pf_options` that shape our model as they shape that of `runpp`."""
    return {key: value for key, value in (net.get("user_pf_options") or {}).items() if key in _HONOURED_OPTIONS}


def check_net(net: "pandapowerNet", profiles: Profiles | None, place: str) -> None:
    """Raise one `InputError` with everything that keeps `net` from being solved, or give its columns plain types."""
    problems = Problems()

    def refuse(table: str, labels: Any, fault: str) -> None:
        if len(labels):
            problems.add(f"{place}: {named(table, labels)}: {fault}")

    for table, (buses, numbers, positives) in COLUMNS.items():
        rows = net[table]
        if not len(rows):
            continue
        if table == "line" and not {"max_i_ka", "df"} <= set(rows):
            problems.add(f"{place}: the table line needs the columns max_i_ka and df. Add them.")
        state = {"switch": "closed et element", "gen": "in_service slack"}.get(table, "in_service")
        for column in f"{buses} {numbers} {positives} {state}".split():
            if column not in rows:
                problems.add(f"{place}: the table {table} has no column {column}. Add it.")
            elif column in state.split():
                unclear = (
                    rows[column].isna() if column in ("et", "element") else ~rows[column].isin([True, False, 0, 1])
                )
                refuse(table, rows.index[unclear], f"{column} is empty or unclear. Fill it in.")
        if not pd.api.types.is_integer_dtype(rows.index):
            problems.add(f"{place}: the index of the table {table} is not of whole numbers. Reindex it.")
        refuse(table, rows.index[rows.index.duplicated()], "the index label is used twice. Make labels unique.")
    problems.raise_any()

    for table, (buses, numbers, positives) in COLUMNS.items():
        if not len(net[table]):
            continue
        for column in buses.split():
            unknown = ~net[table][column].isin(net.bus.index)
            refuse(table, net[table].index[unknown], f"{column} is not a bus of the grid. Correct it.")
        rows = in_service(net, table)
        values = {name: _numbers(rows[name]) for name in f"{numbers} {positives}".split()}
        for column, value in values.items():
            refuse(table, rows.index[~np.isfinite(value)], f"{column} is not a number. Give it a value.")
            if column in positives.split():
                refuse(table, rows.index[value <= 0], f"{column} must be above 0. Correct it.")
        if table in _SERIES_IMPEDANCE:
            shorted = np.all([values[column] == 0 for column in _SERIES_IMPEDANCE[table]], axis=0)
            refuse(table, rows.index[shorted], "it has no impedance. Give it one, or use a bus-bus switch.")
        for side in {"trafo": [""], "trafo3w": ["_hv", "_mv", "_lv"]}.get(table, []):
            wrong = np.abs(values[f"vkr{side}_percent"]) > np.abs(values[f"vk{side}_percent"])
            refuse(table, rows.index[wrong], f"vkr{side}_percent exceeds vk{side}_percent. Correct one of them.")
        for part in "pq" if table == "load" else "":
            z = f"const_z_{part}_percent"
            i = f"const_i_{part}_percent"
            refuse(table, rows.index[values[z] + values[i] > 100], f"{z} and {i} exceed 100 together. Lower them.")
        if table == "motor":
            refuse(table, rows.index[values["cos_phi"] > 1], "cos_phi is above 1. Correct it.")
    for kind, table in _SWITCHED.items():
        rows = net.switch[net.switch["et"] == kind]
        refuse("switch", rows.index[~rows["element"].isin(net[table].index)], f"its {table} does not exist. Remove it.")
    unknown = ~net.switch["et"].isin(_SWITCHED)
    refuse("switch", net.switch.index[unknown], f"et is not one of {', '.join(_SWITCHED)}. Correct it.")
    for table in _NOT_MODELLED:
        remedy = "Set it out of service, or replace it by a gen, sgen, shunt or impedance."
        refuse(table, in_service(net, table).index, f"this kind of element is not modelled. {remedy}")
    gens = in_service(net, "gen")
    feeding = [*in_service(net, "ext_grid")["bus"], *gens["bus"][gens["slack"].to_numpy(bool)]]
    if not in_service(net, "bus").index.isin(feeding).any():
        problems.add(f"{place}: no external grid or slack generator is in service. Add one with create_ext_grid.")
    if profiles:
        spoilt = {name for name, row in zip(profiles.names, profiles.values, strict=True) if not np.isfinite(row).all()}
        for table in SIGNS:
            for name in sorted(spoilt.intersection(set().union(*profile_names(net, table)))):
                problems.add(f"{place}: the profile {name} holds values that are not numbers. Fill them in.")
    problems.raise_any()
    _plain_types(net)


def _plain_types(net: "pandapowerNet") -> None:
    """Editing a table by hand leaves columns of objects, or labels as floats, which pandapower's kernels reject."""
    for table, (buses, numbers, positives) in COLUMNS.items():
        rows = net[table]
        kinds: dict[str, tuple[type, str]] = dict.fromkeys([*buses.split(), "element"], (np.int64, "iu"))
        kinds |= dict.fromkeys(f"{numbers} {positives}".split(), (np.float64, "fiu"))
        kinds |= dict.fromkeys(["in_service", "closed", "slack"], (np.bool_, "b"))
        for column, dtype in rows.dtypes.items():
            if column in kinds and not (isinstance(dtype, np.dtype) and dtype.kind in kinds[column][1]):
                rows[column] = pd.to_numeric(rows[column], errors="coerce").astype(kinds[column][0])


def notes_on(net: "pandapowerNet", profiles: Profiles | None) -> list[str]:
    """What the net holds that a study does not follow."""
    notes: list[str] = []
    controllers = in_service(net, "controller")
    if followed := [label for label in controllers.index if is_followed(controllers.at[label, "object"])]:
        notes.append(f"{named('controller', followed)}: taps and steps stay as saved. {ONLY_IF_FROZEN}")
    if len(others := controllers.index.difference(followed)):
        notes.append(f"{named('controller', others)}: not run, so what it would set stays as saved.")
    trafos = in_service(net, "trafo")
    if "autoTap" in trafos and len(automatic := trafos.index[trafos["autoTap"].isin([1, True])]):
        notes.append(f"{named('trafo', automatic)}: SimBench's automatic taps stay as saved. {ONLY_IF_FROZEN}")
    for key, value in (net.get("user_pf_options") or {}).items():
        if key in _FIXED_OPTIONS and value != _FIXED_OPTIONS[key]:
            notes.append(f"The saved power flow option {key}={value!r} is not followed; {_FIXED_OPTIONS[key]!r} holds.")
    for table in ("asymmetric_load", "asymmetric_sgen"):
        if len(rows := in_service(net, table)):
            notes.append(BalancedNote(f"{named(table, rows.index)}: the phases are summed. {SOLVE_BY_PHASE}"))
    if SAVED_CIRCUIT in net:
        notes.append(
            BalancedNote(
                "This is a balanced equivalent, which hides the voltage and loading of the worst phase, neutral "
                "currents and the losses that unbalance causes. A limit that holds here may be broken on one phase of "
                f"the real feeder. {SOLVE_BY_PHASE}"
            )
        )
    lines = in_service(net, "line")
    if len(unrated := lines.index[~(_numbers(lines["max_i_ka"]) * _numbers(lines["df"]) > 0)]):
        notes.append(f"{named('line', unrated)}: no rating (max_i_ka), so no limit, and a loading of 0.")
    for table in ("load", "sgen", "gen"):
        rows = in_service(net, table)
        if len(idle := rows.index[_numbers(rows["scaling"]) == 0]):
            notes.append(f"{named(table, idle)}: scaling is 0, so there is no power.")
    if profiles:
        known = {None, *profiles.names}
        for table in SIGNS:
            pairs = zip(net[table].index, *profile_names(net, table), strict=True)
            if lacking := [label for label, *names in pairs if not known.issuperset(names)]:
                notes.append(f"{named(table, lacking)}: the profile is not in the grid, so the saved power holds.")
    return notes


def _numbers(column: pd.Series) -> np.ndarray:
    return pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
