"""A pandapower net as a circuit. The positive sequence is the balanced model's, and the rest as in `runpp_3ph`."""

from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from grid_models.arrays import Bools, Complexes, Ints
from grid_models.errors import InputError, Problems
from grid_models.grids import checks, injections
from grid_models.grids.conversion import BRANCH_KINDS, PositiveSequence, positive_sequence, with_position
from grid_models.grids.injections import Parts
from grid_models.grids.phases.model import PhaseModel
from grid_models.grids.phases.sequences import LOW_VOLTAGE_KV, SOURCE, VOLTAGE_FACTOR, Sequences, t_model
from grid_models.power_flow.phases.circuit import (
    BASE_KVA,
    SAME_CURRENT,
    Circuit,
    ConductorBuilder,
    Conductors,
    Key,
    Positions,
    Role,
)
from grid_models.power_flow.phases.laws import piecewise
from grid_models.power_flow.phases.terminals import BusWiring, TerminalBuilder

if TYPE_CHECKING:
    from pandapower import pandapowerNet

HOUSEHOLD_KW = 10.0
"""A low-voltage load up to this size is a household."""
SINGLE_PHASE_KVA = 4.6
"""A generator or store up to this size is on its household's phase, as VDE-AR-N 4105 allows."""
IDEAL_SOURCE = 1e7
"""How much stiffer a source is in the positive sequence than in the negative."""

_BASE_MVA = 3 * BASE_KVA / 1e3
_TURN = np.exp(-2j * np.pi / 3)
_TO_PHASES = _TURN ** np.outer(np.arange(3), np.arange(3))
"""From the zero, positive and negative sequence."""
_STAR = np.array([1, 2, 4])
_DELTA = np.array([3, 6, 5])


def from_pandapower(net: "pandapowerNet", seed: int) -> PhaseModel:
    """`seed` spreads the households over the phases, in a grid that has no three-phase data."""
    _refuse_unmodelled(net)
    built = _Passive(net)
    case = built.case
    has_node = case.bus_node >= 0
    # Buses without supply share three nodes that nothing reaches.
    phase_node = _nodes(np.where(has_node, case.bus_node, case.size))
    wiring = BusWiring(
        labels=net.bus.index.to_numpy(np.int64),
        phase_node=phase_node,
        return_node=np.zeros(len(net.bus), np.int64),
        three_wire=has_node & built.three_wire()[case.bus_node],
        nominal=np.tile(_TO_PHASES[:, 1], (len(net.bus), 1)),
    )
    terminals = TerminalBuilder(wiring)
    for bus in np.flatnonzero(has_node & case.dependence[case.bus_node].any(axis=1)):
        i_p, z_p, i_q, z_q = case.dependence[case.bus_node[bus]]
        shares = [(0.0, (1 - i_p - z_p, i_p, z_p), (1 - i_q - z_q, i_q, z_q))]
        for code, terminal in enumerate(terminals.lookup[bus]):
            between_phases = code in _DELTA or wiring.three_wire[bus]
            if terminal >= 0:
                terminals.set_law(terminal, piecewise(shares, np.sqrt(3) if between_phases else 1.0))
    notes = built.sequences.notes
    house_phase = np.zeros(len(net.bus), np.int64)
    if built.sequences.lines_are_typical and not len(checks.in_service(net, "asymmetric_load")):
        house_phase = _spread_households(net, wiring.three_wire, seed, notes)
    parts = {table: _parts(net, table, terminals.lookup, house_phase) for table in injections.SIGNS}

    @lru_cache(maxsize=256)
    def change(key: Key, position: float) -> tuple[Ints, Complexes]:
        moved = _Passive(with_position(net, key[0], key[1], position)).conductors.entry_admittance
        entries = np.flatnonzero(moved != built.conductors.entry_admittance)
        return entries, moved[entries] - built.conductors.entry_admittance[entries]

    def adjusted(taps: Positions, steps: Positions) -> Complexes:
        admittance = built.conductors.entry_admittance.copy()
        for key, position in (*taps.items(), *steps.items()):
            entries, difference = change(key, position)
            admittance[entries] += difference
        return admittance

    circuit = Circuit(
        wiring=wiring,
        terminals=terminals.finished(),
        conductors=built.conductors,
        node_group=np.append(0, np.repeat(np.arange(1, case.size + 2), 3)),
        source_current=built.source_current,
        loaded=np.concatenate([part.terminal for part in parts.values()]),
        branch_kind=np.repeat(BRANCH_KINDS, [len(net[kind]) for kind in BRANCH_KINDS]),
        branch_index=np.concatenate([net[kind].index.to_numpy(np.int64) for kind in BRANCH_KINDS]),
        adjusted=adjusted,
    )
    return PhaseModel(circuit, parts, notes)


def _refuse_unmodelled(net: "pandapowerNet") -> None:
    gens = checks.in_service(net, "gen")
    holding = {"gen": gens.index[~gens["slack"].to_numpy(bool)]}
    holding |= {table: checks.in_service(net, table).index for table in ("xward", "dcline")}
    problems = Problems()
    for table, labels in holding.items():
        if len(labels):
            problems.add(
                f"{checks.named(table, labels)}: it holds a voltage, which the three-phase model cannot. Replace it by "
                "an sgen or a load, or leave grid.unbalanced off."
            )
    problems.raise_any()


def _nodes(electrical: Ints) -> Ints:
    """`(..., 3)`: the phases of nodes of the balanced model."""
    return 1 + 3 * electrical[..., None] + np.arange(3)


def _in_phases(sequences: Complexes) -> Complexes:
    """From `(elements, 3 sequences, ends, ends)` to `(elements, 3 * ends, 3 * ends)`."""
    count, _, ends, _ = sequences.shape
    patterns = np.einsum("ps,qs->spq", _TO_PHASES, _TO_PHASES.conj()) / 3
    return np.einsum("esij,spq->eipjq", sequences, patterns).reshape(count, 3 * ends, 3 * ends)


class _Passive:
    """The branches, shunts and sources of a net."""

    def __init__(self, net: "pandapowerNet") -> None:
        self.net = net
        self.case: PositiveSequence = positive_sequence(net, checks.honoured_options(net), _BASE_MVA)
        self.sequences = Sequences(net, _BASE_MVA)
        self.source_current = np.zeros(4 + 3 * self.case.size, complex)
        self._earthed = list(self.case.slack_nodes)
        self._galvanic = np.ones(len(self.case.edges), bool)
        builder = ConductorBuilder()
        with np.errstate(all="ignore"):
            self._add_branches(builder)
        self._add_shunts(builder)
        self._add_sources(builder)
        self.conductors: Conductors = builder.finished()

    def three_wire(self) -> Bools:
        """`(nodes of the balanced model,)`: those that no wire joins to a source or to an earthed winding."""
        edges = self.case.edges[self._galvanic]
        graph = sparse.coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(self.case.size, self.case.size))
        section = csgraph.connected_components(graph, directed=False)[1]
        return ~np.isin(section, section[self._earthed])

    def _add_branches(self, builder: ConductorBuilder) -> None:
        case = self.case
        positive = case.two_ports
        negative = positive.copy()
        zero = positive.copy()
        rows = case.rows["line"]
        zero[rows[rows >= 0]] = self.sequences.lines()[rows >= 0]
        for table in ("trafo", "trafo3w"):
            rows = case.rows[table]
            if not len(rows):
                continue
            windings = self.sequences.windings(table)
            impedance = case.impedance[rows] if len(case.impedance) else np.ones(len(rows), complex)
            if table == "trafo":
                models = self.sequences.transformers(windings, impedance)
            else:
                # pandapower joins the three windings at an inner star point.
                high, middle, low = zip(*windings, strict=True)
                windings = [(winding, "yn") for winding in high] + [("yn", winding) for winding in (*middle, *low)]
                models = np.array([t_model(*arm) for arm in zip(windings, impedance, strict=True)])
            for row, pair, model in zip(rows, windings, models, strict=True):
                if row >= 0:
                    # Only a star with a star passes the zero sequence, and turns it by 0 or 180 degrees.
                    ratio = abs(case.ratio[row]) * (-1 if round(np.angle(case.ratio[row], True) / 60) % 2 else 1)
                    zero[row] = model / np.outer([ratio, 1], [ratio, 1])
                    negative[row] = positive[row].T
                    self._galvanic[row] = False
                    self._earthed += [node for node, end in zip(case.edges[row], pair, strict=True) if "n" in end]
        rating = case.rating.copy()
        charging = np.maximum(abs(positive.sum(axis=(1, 2))), abs(zero.sum(axis=(1, 2))))
        rating[self._galvanic & (charging < SAME_CURRENT * rating[:, 0]), 1] = 0.0
        conductors = builder.add(
            _nodes(case.edges).reshape(-1, 6),
            _in_phases(np.stack([zero, positive, negative], axis=1)),
            Role.SERIES,
            case.branch[:, None],
            np.repeat(rating, 3, axis=1),
        )
        builder.link(conductors[:, :3], conductors[:, 3:])

    def _add_shunts(self, builder: ConductorBuilder) -> None:
        """As in `runpp_3ph`, their star points are not earthed."""
        net = self.net
        buses = net.bus.index.get_indexer([*net.shunt["bus"], *net.ward["bus"]])
        at = np.setdiff1d(self.case.bus_node[buses], -1)
        sequences = np.outer(self.case.shunts[at], [0, 1, 1])
        builder.add(_nodes(at), _in_phases(sequences[:, :, None, None]), Role.SHUNT)

    def _add_sources(self, builder: ConductorBuilder) -> None:
        case = self.case
        external = self.net.ext_grid
        at = np.where(external["in_service"], case.bus_node[self.net.bus.index.get_indexer(external["bus"])], -1)
        given = np.column_stack(self.sequences.sources())
        stiff = SOURCE["s_sc_max_mva"] / _BASE_MVA / VOLTAGE_FACTOR / 1j
        for node, voltage in zip(case.slack_nodes, case.slack_voltage, strict=True):
            zero, negative = given[at == node].sum(axis=0) if (at == node).any() else (stiff, stiff)
            positive = IDEAL_SOURCE * max(abs(negative), 100.0) / 1j
            nodes = _nodes(np.array([node]))
            builder.add(nodes, _in_phases(np.reshape([zero, positive, negative], (1, 3, 1, 1))), Role.SOURCE)
            self.source_current[nodes[0]] = positive * voltage * _TO_PHASES[:, 1]


def _households(net: "pandapowerNet") -> Bools:
    low_voltage = net.bus["vn_kv"].loc[net.load["bus"]].to_numpy(float) < LOW_VOLTAGE_KV
    small = np.abs(net.load["p_mw"].to_numpy(float)) <= HOUSEHOLD_KW / 1e3
    return low_voltage & small & (net.load["type"] != "delta").to_numpy(bool, na_value=True)


def _spread_households(net: "pandapowerNet", three_wire: Bools, seed: int, notes: list[str]) -> Ints:
    """`(buses,)`: the code of the phase that each bus's households are on, or 0. Each phase gets a third of them."""
    buses = np.unique(net.bus.index.get_indexer(net.load["bus"][_households(net)]))
    buses = buses[~three_wire[buses]]
    phase = np.zeros(len(net.bus), np.int64)
    phase[np.random.default_rng([seed, *b"phases"]).permutation(buses)] = np.resize(_STAR, len(buses))
    if len(buses):
        notes.append(
            f"The grid does not say which phase a house is on. At {len(buses):,} low-voltage buses, the loads of up to "
            f"{HOUSEHOLD_KW:g} kW and the generators and stores of up to {SINGLE_PHASE_KVA:g} kVA are on one phase, "
            "which the seed chose."
        )
    return phase


def _parts(net: "pandapowerNet", table: str, lookup: Ints, house_phase: Ints) -> Parts:
    rows = net[table]
    bus = net.bus.index.get_indexer(rows["bus"])
    kva = injections.saved_kva(net, table)
    delta = (rows.reindex(columns=["type"])["type"] == "delta").to_numpy(bool, na_value=False)
    element = np.arange(len(rows))
    if table.startswith("asymmetric"):
        by_phase = injections.phase_kva(net, table)
        terminal = lookup[bus[:, None], np.where(delta[:, None], _DELTA, _STAR)]
        # Equal powers need no neutral.
        equal = (by_phase == by_phase[:, :1]).all(axis=1, keepdims=True)
        terminal = np.where((terminal < 0) & equal, bus[:, None], terminal)
        if (unearthed := (terminal < 0).any(axis=1)).any():
            raise InputError(
                f"{checks.named(table, rows.index[unearthed])}: it is of type wye, but its bus has no earthed neutral. "
                "Make it of type delta, or give the transformer an earthed winding, as in Dyn."
            )
        used = by_phase != 0
        return Parts(np.nonzero(used)[0], terminal[used], by_phase[used])
    single = _households(net) if table == "load" else np.zeros(len(rows), bool)
    if table in ("sgen", "storage"):
        single = np.hypot(rows["p_mw"].to_numpy(float), rows["q_mvar"].to_numpy(float)) <= SINGLE_PHASE_KVA / 1e3
    star = lookup[bus, np.where(single, house_phase[bus], 0)]
    return Parts(
        np.append(element[~delta], np.repeat(element[delta], 3)),
        np.append(star[~delta], lookup[bus[delta, None], _DELTA]),
        np.append(kva[~delta], np.repeat(kva[delta] / 3, 3)),
    )
