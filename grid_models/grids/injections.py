"""The power of a grid's own elements: as saved, and over time."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from grid_models.arrays import Complexes, Floats, Ints
from grid_models.background import Background
from grid_models.errors import InputError, suggest
from grid_models.grids.profiles import Profiles
from grid_models.grids.storage_plants import plant_factor, plant_profiles
from grid_models.timeline import Timeline

if TYPE_CHECKING:
    from pandapower import pandapowerNet

# Each table's own sign, against ours, in which consumption is positive.
SIGNS = {
    "load": 1,
    "sgen": -1,
    "gen": -1,
    "storage": 1,
    "motor": 1,
    "ward": 1,
    "xward": 1,
    "asymmetric_load": 1,
    "asymmetric_sgen": -1,
}
# The profile group of each table, and the endings of the columns for P and for Q. Only loads have profiles of Q.
_PROFILED = {
    "load": ("load", "_pload", "_qload"),
    "sgen": ("generation", "", None),
    "gen": ("generation", "", None),
    "storage": ("storage", "", None),
}
CONSTANT = -1


def saved_kva(net: "pandapowerNet", table: str) -> Complexes:
    """(elements,) in the table's own sign, with `scaling`, and 0 for what is out of service."""
    rows = net[table]
    if rows.empty:
        return np.zeros(0, complex)

    def column(name: str) -> Floats:
        return rows[name].to_numpy(float, na_value=np.nan)

    with np.errstate(all="ignore"):
        if table in ("ward", "xward"):
            mva = column("ps_mw") + 1j * column("qs_mvar")
        elif table == "motor":
            p_mw = column("pn_mech_mw") * column("loading_percent") / column("efficiency_percent") * column("scaling")
            mva = p_mw + 1j * np.abs(p_mw) * np.sqrt(1 / column("cos_phi") ** 2 - 1)
        elif table == "gen":
            mva = np.where(rows["slack"].to_numpy(bool), 0, column("p_mw") * column("scaling")) + 0j
        elif table.startswith("asymmetric"):
            mva = sum(column(f"p_{phase}_mw") + 1j * column(f"q_{phase}_mvar") for phase in "abc") * column("scaling")
        else:
            mva = (column("p_mw") + 1j * column("q_mvar")) * column("scaling")
        return np.where(rows["in_service"].to_numpy(bool), 1000 * mva, 0)


def profile_names(net: "pandapowerNet", table: str) -> list[list[str | None]]:
    """The names of each element's profile of P, then those of Q. None stands for a constant."""
    group, *endings = _PROFILED.get(table, ("", None, None))
    given = net[table]["profile"].tolist() if "profile" in net[table] else [None] * len(net[table])
    return [
        [f"{group}/{name}{ending}" if ending is not None and isinstance(name, str) and name else None for name in given]
        for ending in endings
    ]


def profile_rows(net: "pandapowerNet", table: str, profiles: Profiles | None) -> Ints:
    """(2, elements): the rows of `profiles` that P and Q follow, or `CONSTANT`."""
    row: dict[str | None, int] = {name: i for i, name in enumerate(profiles.names if profiles else ())}
    return np.array([[row.get(name, CONSTANT) for name in names] for names in profile_names(net, table)], np.int64)


def positions(net: "pandapowerNet", table: str, labels: Sequence[int], place: str) -> Ints:
    """Where `labels` stand in a table of elements that draw or feed power."""
    if table not in SIGNS:
        raise InputError(f"{place}: '{table}' is not a table of loads or generators. {suggest(table, SIGNS)}")
    labels = list(labels)
    found = net[table].index.get_indexer(labels)
    if (found < 0).any():
        remedy = f"Use an index label of net.{table}."
        raise InputError(*(f"{place}: there is no {table} {labels[i]!r}. {remedy}" for i in np.flatnonzero(found < 0)))
    return found


def played(profiles: Profiles | None, rows: Ints, timeline: Timeline) -> Floats:
    """(rows, steps): the factor in each step for `rows` of `profiles`, which may be `CONSTANT`."""
    factors = np.ones((len(rows), timeline.steps))
    if profiles and (rows != CONSTANT).any():
        factors[rows != CONSTANT] = profiles.on(timeline, rows[rows != CONSTANT])
    return factors


def build_background(
    net: "pandapowerNet",
    profiles: Profiles | None,
    timeline: Timeline,
    load_factor: Floats | None,
    per_load: Mapping[int, Floats],
    without: Mapping[str, Sequence[int]],
    place: str,
) -> Background:
    """See `Grid.background`."""
    left_out = {table: positions(net, table, labels, place) for table, labels in without.items()}
    # The caller's factors are numbered on from the grid's profiles.
    first_given = len(profiles.names) if profiles else 0
    given = [_factor(values, timeline, f"{place}: the factor of load {label}") for label, values in per_load.items()]
    buses, kva = _dc_line_ends(net)
    parts: list[tuple[np.ndarray, ...]] = [(buses, kva, np.full(len(buses), CONSTANT))]
    for table, sign in SIGNS.items():
        kva = sign * saved_kva(net, table)
        rows = profile_rows(net, table, profiles)
        gone = left_out.get(table, np.zeros(0, np.int64))
        if table == "storage" and profiles is not None:
            plants = plant_profiles(net, profiles, without.get(table, []))
            kept = positions(net, table, list(plants), place)
            names, which = np.unique(list(plants.values()), return_inverse=True)
            rows[0, kept] = first_given + len(given) + which
            given += [plant_factor(name, profiles, timeline) for name in names]
            gone = np.setdiff1d(gone, kept)
        kva[gone] = 0
        if table == "load":
            if load_factor is not None:
                rows[:] = first_given + len(given)
                given.append(_factor(load_factor, timeline, f"{place}: the load factor"))
            rows[:, positions(net, table, list(per_load), place)] = first_given + np.arange(len(per_load))
        buses = net[table]["bus"].to_numpy(np.int64)
        parts += [(buses, kva.real + 0j, rows[0]), (buses, 1j * kva.imag, rows[1])]
    buses, kva, rows = (np.concatenate(column) for column in zip(*parts, strict=True))
    used, column = np.unique(rows[kva != 0], return_inverse=True)
    factors = np.vstack(
        [played(profiles, used[used < first_given], timeline), *(given[i] for i in used - first_given if i >= 0)]
    )
    bus = net.bus.index.get_indexer(pd.Index(buses[kva != 0]))
    return Background(sparse.csr_array((kva[kva != 0], (bus, column)), shape=(len(net.bus), len(used))), factors)


def _dc_line_ends(net: "pandapowerNet") -> tuple[Ints, Complexes]:
    """The buses at both ends of DC lines, and the kVA that the lines draw there."""
    lines = net.dcline[net.dcline["in_service"].to_numpy(bool)]
    p_mw, percent, loss_mw = (lines[name].to_numpy(float) for name in ("p_mw", "loss_percent", "loss_mw"))
    sent = np.abs(p_mw)
    received = np.abs(p_mw) * (1 - percent / 100) - loss_mw
    drawn_mw = np.where(p_mw > 0, [sent, -received], [-received, sent])
    return lines[["from_bus", "to_bus"]].to_numpy(np.int64).T.ravel(), 1000 * drawn_mw.ravel() + 0j


def _factor(values: Floats, timeline: Timeline, place: str) -> Floats:
    values = np.asarray(values, float)
    if values.shape != (timeline.steps,) or not np.isfinite(values).all():
        raise InputError(f"{place} must be {timeline.steps} finite numbers. Give one for each step.")
    return values
