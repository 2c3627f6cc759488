"""From a pandapower net to a `BalancedNetwork`. This is the only module that uses pandapower's internals.

pandapower's own conversion gives the branch parameters, so taps, switches and equivalents mean what they mean there.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
from pandapower.auxiliary import _add_auxiliary_elements, _init_runpp_options, pandapowerNet
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_brch, idx_bus, idx_gen
from pandapower.pypower.makeYbus import branch_vectors
from scipy import sparse
from scipy.sparse.linalg import spsolve

from grid_models.arrays import Bools, Complexes, Floats, Ints
from grid_models.errors import InputError
from grid_models.grids.checks import COLUMNS, behind_sources, named
from grid_models.power_flow import BalancedNetwork, NetworkState
from grid_models.power_flow.block_lu import analyse, laplacian
from grid_models.power_flow.equations import Equations

LARGEST_LABEL = 1_000_000
BRANCH_KINDS = ("line", "trafo", "trafo3w")
_RUNPP_DEFAULTS = {
    "algorithm": "nr",
    "calculate_voltage_angles": True,
    "init": "flat",
    "max_iteration": "auto",
    "tolerance_mva": 1e-8,
    "trafo_model": "t",
    "trafo_loading": "current",
    "enforce_p_lims": False,
    "enforce_q_lims": False,
    "check_connectivity": True,
    "voltage_depend_loads": True,
    "numba": False,
    "lightsim2grid": False,
}


def build_network(net: pandapowerNet, lines_out: frozenset[int], options: dict[str, Any]) -> BalancedNetwork:
    """The network of `net`, which is left as it is, without `lines_out`. `options` are those of `runpp` to honour."""
    work, case, live = _converted(net, lines_out, options)
    bus = live["bus"].real
    branch = live["branch"]
    energised = live["internal"]["branch_is"]
    size = len(bus)
    edges = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(np.int64)
    number, pattern = analyse(size, edges)
    edges = number[edges]
    bus = bus[np.argsort(number)]
    renumber = np.concatenate([number, np.full(len(case["bus"]) - size, -1)])

    to_to, from_from, from_to, to_from = branch_vectors(branch, len(branch))
    two_ports = np.column_stack([from_from, from_to, to_to, to_from]).astype(complex)
    shunts = (bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]) / case["baseMVA"]
    admittance = sparse.csr_array(_assemble(size, edges, two_ports) + sparse.diags_array(shunts))
    spans = work._pd2ppc_lookups["branch"]
    # The impedance inside an extended ward stands for another grid, whose losses are not ours.
    ours = np.ones(len(energised), bool)
    ours[slice(*spans.get("xward", (0, 0)))] = False
    behind = behind_sources(net)
    at_source = np.zeros(len(energised), bool)
    at_source[: len(net.line)] = net.line["from_bus"].isin(net.bus.index[behind])
    ours &= ~at_source
    in_sources = _assemble(size, edges[at_source[energised]], two_ports[at_source[energised]])
    lossy = _assemble(size, edges[ours[energised]], two_ports[ours[energised]])

    weights = np.abs(from_to) * np.where(branch[:, idx_brch.BR_X].real < 0, -1, 1)
    stiffness = laplacian(size, edges, weights)
    slack = bus[:, idx_bus.BUS_TYPE] == idx_bus.REF
    held = bus[:, idx_bus.BUS_TYPE] != idx_bus.PQ
    gen = live["gen"].real
    gen_node = number[gen[:, idx_gen.GEN_BUS].astype(np.int64)]
    vm = np.full(size, gen[:, idx_gen.VG].mean())
    vm[gen_node] = gen[:, idx_gen.VG]
    held &= slack | np.isin(np.arange(size), gen_node)
    twist = weights * np.radians(branch[:, idx_brch.SHIFT].real)
    pull = np.bincount(edges[:, 0], twist, size) - np.bincount(edges[:, 1], twist, size) - shunts.real
    angle = _idle_angles(stiffness, pull, slack, np.radians(bus[:, idx_bus.VA]))
    dependence = np.ascontiguousarray(bus[:, [idx_bus.CID_P, idx_bus.CZD_P, idx_bus.CID_Q, idx_bus.CZD_Q]])
    scheduled = gen[:, idx_gen.PG].copy()
    scheduled[live["internal"]["ref_gens"]] = 0
    equations = Equations(
        admittance=np.asarray(admittance[pattern.rows, pattern.columns], complex),
        slack=slack,
        voltage_controlled=held,
        flat=vm * np.exp(1j * angle),
        dependent=np.asarray(dependence.any(axis=1)),
        dependence=dependence,
        generation=np.bincount(gen_node, scheduled, size) / case["baseMVA"],
    )

    end_branch, row, side, rating_ka = _ends(work, spans)
    alive = energised[row]
    row = (np.cumsum(energised) - 1)[row[alive]]
    side = side[alive]
    near, far = np.full((2, len(alive)), -1)
    near[alive] = edges[row, side]
    far[alive] = edges[row, 1 - side]
    base_kv = bus[near[alive], idx_bus.BASE_KV]
    rating_ka = rating_ka[alive]
    percent = 100 * case["baseMVA"] / (np.sqrt(3) * base_kv) / np.where(rating_ka > 0, rating_ka, np.inf)
    end_admittance = np.zeros((len(alive), 2), complex)
    end_admittance[alive] = two_ports.reshape(-1, 2, 2)[row, side] * percent[:, None]
    node = renumber[work._pd2ppc_lookups["bus"][work.bus.index]]
    # A bus that was added behind a source's impedance shows the voltage of the source's real bus.
    inner = net.line[at_source[: len(net.line)]]
    node[net.bus.index.get_indexer(inner["from_bus"])] = node[net.bus.index.get_indexer(inner["to_bus"])]
    return BalancedNetwork(
        buses=net.bus.index.to_numpy(np.int64, copy=True),
        electrical_node=node,
        base_kva=1000.0 * case["baseMVA"],
        admittance=admittance,
        loss_form=sparse.csr_array((lossy + lossy.conj().T) / 2),
        edges=np.unique(np.sort(edges[edges[:, 0] != edges[:, 1]], axis=1), axis=0),
        branch_kind=np.repeat(BRANCH_KINDS, [len(net[kind]) for kind in BRANCH_KINDS]),
        branch_index=np.concatenate([net[kind].index.to_numpy(np.int64) for kind in BRANCH_KINDS]),
        end_branch=end_branch,
        end_node=near,
        end_far_node=far,
        end_admittance=end_admittance,
        pattern=pattern,
        equations=equations,
        stiffness=np.asarray(stiffness.tocsr()[pattern.rows, pattern.columns], float),
        state=NetworkState(frozenset(lines_out)),
        source_loss_form=in_sources if at_source.any() else None,
    )


class PositiveSequence(NamedTuple):
    """pandapower's model of the supplied part of a net, in per unit. Arrays are over its nodes or its two-ports."""

    size: int
    bus_node: Ints
    """`(buses,)`: -1 where there is no supply."""
    shunts: Complexes
    dependence: Floats
    """As in `Equations`."""
    slack_nodes: Ints
    slack_voltage: Complexes
    edges: Ints
    two_ports: Complexes
    """`(two-ports, 2, 2)`."""
    impedance: Complexes
    ratio: Complexes
    branch: Ints
    """The position among lines and transformers, or -1."""
    rating: Floats
    """`(two-ports, 2)`: the current at each end, or 0."""
    rows: dict[str, Ints]
    """By table: the two-port of each element, or -1. Three-winding transformers have three, winding by winding."""


def positive_sequence(net: pandapowerNet, options: dict[str, Any], base_mva: float) -> PositiveSequence:
    """What the three-phase model shares with the balanced one, on the power `base_mva`."""
    work, case, live = _converted(net, frozenset(), options | {"calculate_voltage_angles": True})
    bus = live["bus"].real
    branch = live["branch"]
    energised = live["internal"]["branch_is"]
    number = np.where(energised, np.cumsum(energised) - 1, -1)
    spans = work._pd2ppc_lookups["branch"]
    edges = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(np.int64)
    to_to, from_from, from_to, to_from = branch_vectors(branch, len(branch))
    scale = case["baseMVA"] / base_mva
    end_branch, row, side, rating_ka = (values[energised[_ends(work, spans)[1]]] for values in _ends(work, spans))
    row = number[row]
    owner = np.full(len(branch), -1)
    owner[row] = end_branch
    rating = np.zeros((len(branch), 2))
    rating[row, side] = np.nan_to_num(rating_ka) * np.sqrt(3) * bus[edges[row, side], idx_bus.BASE_KV] / base_mva
    gen = live["gen"].real
    slack, first = np.unique(gen[:, idx_gen.GEN_BUS].astype(np.int64), return_index=True)
    node = work._pd2ppc_lookups["bus"][work.bus.index].astype(np.int64)
    return PositiveSequence(
        size=len(bus),
        bus_node=np.where(node < len(bus), node, -1),
        shunts=(bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]) / base_mva,
        dependence=bus[:, [idx_bus.CID_P, idx_bus.CZD_P, idx_bus.CID_Q, idx_bus.CZD_Q]],
        slack_nodes=slack,
        slack_voltage=gen[first, idx_gen.VG] * np.exp(1j * np.radians(bus[slack, idx_bus.VA])),
        edges=edges,
        two_ports=scale * np.column_stack([from_from, from_to, to_from, to_to]).astype(complex).reshape(-1, 2, 2),
        impedance=(branch[:, idx_brch.BR_R].real + 1j * branch[:, idx_brch.BR_X].real) / scale,
        ratio=branch[:, idx_brch.TAP].real * np.exp(1j * np.radians(branch[:, idx_brch.SHIFT].real)),
        branch=owner,
        rating=rating,
        rows={kind: number[slice(*spans.get(kind, (0, 0)))] for kind in BRANCH_KINDS},
    )


def _converted(
    net: pandapowerNet, lines_out: frozenset[int], options: dict[str, Any]
) -> tuple[pandapowerNet, dict[str, Any], dict[str, Any]]:
    """A working copy of the net, and pandapower's case of all of it and of its supplied part."""
    work = _working_copy(net, lines_out, options)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        _init_runpp_options(work, passed_parameters={}, **_RUNPP_DEFAULTS)
        _add_auxiliary_elements(work)
        case, live = _pd2ppc(work)
    _check_finite(work, case, live["internal"]["branch_is"])
    return work, case, live


def with_position(net: pandapowerNet, table: str, label: int, position: float) -> pandapowerNet:
    """A net that shares all with `net` but one transformer's tap position, or one shunt's step."""
    changed = _sharing(net)
    column = "step" if table == "shunt" else "tap_pos"
    changed[table] = net[table].astype({column: float})
    changed[table].loc[label, column] = position
    return changed


def with_flipped(net: pandapowerNet, switches: frozenset[int]) -> pandapowerNet:
    """A net that shares all with `net` but the states of these switches."""
    changed = _sharing(net)
    changed["switch"] = net.switch.assign(closed=net.switch["closed"].to_numpy(bool) ^ net.switch.index.isin(switches))
    return changed


def _sharing(net: pandapowerNet) -> pandapowerNet:
    twin = pandapowerNet.__new__(pandapowerNet)
    twin.__dict__.update(net.__dict__)
    dict.update(twin, net)
    return twin


def _working_copy(net: pandapowerNet, lines_out: frozenset[int], options: dict[str, Any]) -> pandapowerNet:
    """A net that shares with `net` only the tables that the conversion does not write to."""
    work = _sharing(net)
    for table in ("bus", "line", "trafo", "trafo3w", "ext_grid", "gen", "shunt", "switch", "xward"):
        work[table] = net[table].copy()
    work.line.loc[list(lines_out), "in_service"] = False
    # pandapower looks these up in arrays as long as the largest label, which fails for negative and huge ones.
    for table in ("ext_grid", "gen", "xward"):
        work[table].index = np.arange(len(work[table]))
    if net.bus.index.min() < 0 or net.bus.index.max() > LARGEST_LABEL:
        _number_buses(work)
    work["user_pf_options"] = options
    work["_pd2ppc_lookups"] = {name: np.array([], np.int64) for name in ("bus", "bus_dc", "ext_grid", "gen")}
    work["_pd2ppc_lookups"]["branch"] = work["_pd2ppc_lookups"]["branch_dc"] = {}
    return work


def _number_buses(net: pandapowerNet) -> None:
    """Replace the labels of buses by their positions, in copies of the tables."""
    position = net.bus.index.get_indexer
    for table, (buses, _, _) in COLUMNS.items():
        net[table] = net[table].assign(**{column: position(net[table][column]) for column in buses.split()})
    elements = net.switch["element"]
    net.switch["element"] = np.where(net.switch["et"] == "b", position(elements), elements)
    net.bus.index = np.arange(len(net.bus))


def _check_finite(net: pandapowerNet, case: dict[str, Any], energised: Bools) -> None:
    """Name the elements whose derived parameters are not numbers, as comes of incomplete tap data."""
    used = [idx_brch.BR_R, idx_brch.BR_X, idx_brch.BR_G, idx_brch.BR_B, idx_brch.TAP, idx_brch.SHIFT]
    spoilt = energised & ~np.isfinite(case["branch"][:, used]).all(axis=1)
    spoilt |= energised & ~case["branch"][:, [idx_brch.BR_R, idx_brch.BR_X]].any(axis=1)
    problems = []
    for table, (first, last) in net._pd2ppc_lookups["branch"].items():
        if len(rows := np.flatnonzero(spoilt[first:last])):
            labels = net[table].index[net._impedance_bb_switches] if table == "switch" else net[table].index
            problems.append(
                f"{named(table, labels[np.unique(rows % len(labels))])}: its impedance is zero, or it or its ratio is "
                "not a number. Complete its parameters, those of taps included."
            )
    shunts = case["bus"][:, [idx_bus.GS, idx_bus.BS]][net._pd2ppc_lookups["bus"][net.bus.index]]
    if not np.isfinite(shunts).all():
        problems.append("a shunt or ward, maybe one out of service, has a value that is not a number. Complete it.")
    if problems:
        raise InputError(*problems)


def _assemble(size: int, edges: Ints, two_ports: Complexes) -> sparse.csr_array:
    a, b = edges.T
    return sparse.csr_array((two_ports.T.ravel(), (np.r_[a, a, b, b], np.r_[a, b, b, a])), shape=(size, size))


def _idle_angles(stiffness: sparse.csc_array, pull: Floats, slack: Bools, given: Floats) -> Floats:
    """A DC power flow of only shunts and phase shifts. A start at zero diverges behind a 150 degree shift."""
    matrix = sparse.diags_array(1.0 * ~slack) @ stiffness + sparse.diags_array(1.0 * slack)
    return np.where(slack, given, spsolve(sparse.csc_array(matrix), np.where(slack, given, pull)))


def _ends(net: pandapowerNet, spans: dict[str, tuple[int, int]]) -> tuple[Ints, Ints, Ints, Floats]:
    """For each branch end: its branch, its row and side in pandapower's branch matrix, and its rating in kA."""
    line, trafo, trafo3w = (net[kind] for kind in BRANCH_KINDS)
    line_ka = line.max_i_ka * line.df * line.parallel
    trafo_mva = trafo.sn_mva * trafo.df * trafo.parallel / np.sqrt(3)
    windings = [trafo3w[f"sn_{level}_mva"] / np.sqrt(3) / trafo3w[f"vn_{level}_kv"] for level in ("hv", "mv", "lv")]
    ratings = [line_ka, line_ka], [trafo_mva / trafo.vn_hv_kv, trafo_mva / trafo.vn_lv_kv], windings
    parts = []
    branches = 0
    for kind, rating in zip(BRANCH_KINDS, ratings, strict=True):
        count = len(net[kind])
        element, end = np.divmod(np.arange(count * len(rating)), len(rating))
        row = spans.get(kind, (0, 0))[0] + element + (count * end if kind == "trafo3w" else 0)
        parts.append((branches + element, row, np.minimum(end, 1), np.column_stack(rating).astype(float).ravel()))
        branches += count
    branch, row, side, rating_ka = (np.concatenate(column) for column in zip(*parts, strict=True))
    return branch, row, side, rating_ka
