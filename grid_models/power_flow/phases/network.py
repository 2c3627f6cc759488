"""A circuit in one state of its switches and taps, ready to be solved."""

from functools import cached_property

import numpy as np
from scipy import sparse

from grid_models.arrays import Bools, Complexes, Floats, Ints
from grid_models.power_flow.block_lu import factorise
from grid_models.power_flow.network_state import NetworkState
from grid_models.power_flow.phases import kernels
from grid_models.power_flow.phases.circuit import BASE_KVA, Positions
from grid_models.power_flow.phases.flow import Draws, PhaseFlow
from grid_models.power_flow.phases.terminals import GROUND
from grid_models.power_flow.phases.topology import Topology

WIDTH = 32
"""Slots that are solved side by side."""
DEAD_NODE_PU = 1e-5
"""The conductance that ties an unsupplied node to the earth, so that the matrix stays regular."""
BALLAST_LEFT = 1e-9
"""The share of a ballast that is not cancelled, for the same reason."""
_TURN = np.exp(2j * np.pi / 3)


class PhaseNetwork:
    """The three-phase `Network`. The "bus" axis of its arrays is over terminals.

    A terminal is a bus with some of its phases. The first ones are the buses themselves, in their order, so a position
    among the buses is also the terminal of a device that uses all phases. `buses` has each terminal's bus label.
    `electrical_node`, `edges` and `slack_nodes` describe the graph of the buses.
    """

    def __init__(
        self, topology: Topology, state: NetworkState | None = None, admittance: Complexes | None = None
    ) -> None:
        circuit = topology.circuit
        conductors = circuit.conductors
        self.topology = topology
        self.circuit = circuit
        self.layout = topology.layout
        self.terminals = circuit.terminals
        self.state = state or NetworkState(topology.lines_out)
        self.supplied = topology.supplied
        self.branch_kind = circuit.branch_kind
        self.branch_index = circuit.branch_index
        self.edges = self.layout.edges
        admittance = circuit.adjusted({}, {}) if admittance is None else admittance
        self._admittance = admittance * topology.in_service[conductors.entry_row] if self.lines_out else admittance

    def __repr__(self) -> str:
        return f"PhaseNetwork({len(self.circuit.wiring.labels)} buses, {len(self.layout.row) - 1} nodes)"

    def adjusted(self, taps: Positions, steps: Positions, state: NetworkState | None = None) -> "PhaseNetwork":
        """The same topology with these taps and capacitor steps, and all others as saved. Numberings are kept.

        For OpenDSS, `taps` has ratios by ("transformer", name, winding from 1), and `steps` counts by ("capacitor",
        name). For pandapower, they have `tap_pos` and `step` by table and label. `state` only names the result.
        """
        return PhaseNetwork(self.topology, state, self.circuit.adjusted(taps, steps))

    @property
    def lines_out(self) -> frozenset[int]:
        return self.topology.lines_out

    @cached_property
    def buses(self) -> Ints:
        return self.circuit.wiring.labels[self.terminals.bus]

    @cached_property
    def end_branch(self) -> Ints:
        return self.circuit.conductors.branch[self.topology.ends]

    @cached_property
    def electrical_node(self) -> Ints:
        group = self.circuit.node_group[self.circuit.wiring.phase_node.max(axis=1)]
        return np.where(self.supplied, group[self.terminals.bus], -1)

    @property
    def node_count(self) -> int:
        return int(self.circuit.node_group.max()) + 1

    @cached_property
    def slack_nodes(self) -> Ints:
        return np.unique(self.circuit.node_group[self.topology.source_nodes])

    @cached_property
    def bus_phases(self) -> tuple[Ints, Ints]:
        """The position of the bus, and the phase from 0 to 2, of each row of `PhaseFlow.phase_vm_pu`."""
        bus, phase = np.nonzero(self.circuit.wiring.phase_node != GROUND)
        return bus, phase

    @cached_property
    def unbalance_buses(self) -> Ints:
        """The positions of the buses with three phases a third of a turn apart: the rows of `PhaseFlow.unbalance`."""
        wiring = self.circuit.wiring
        symmetrical = np.isclose(wiring.nominal, _TURN ** -np.arange(3)).all(axis=1)
        return np.flatnonzero((wiring.phase_node != GROUND).all(axis=1) & symmetrical)

    @cached_property
    def sequences(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """`(unbalance_buses, rows)`: the positive and the negative sequence. A bus may rotate either way."""
        rows = self.layout.row[self.circuit.wiring.phase_node[self.unbalance_buses]]
        forward = _TURN ** np.arange(3) / 3
        idle = self.idle_voltage[rows]
        weights = np.where((abs(idle @ forward) >= abs(idle @ forward.conj()))[:, None], forward, forward.conj())
        where = (rows.ravel(), np.arange(0, rows.size + 1, 3))
        shape = (len(rows), len(self.layout.row))
        positive = sparse.csr_array((weights.ravel(), *where), shape=shape)
        return positive, positive.conj()

    @cached_property
    def conductor_admittance(self) -> sparse.csr_array:
        """`(conductors, rows)`: from the voltages to the current into each conductor, in per unit."""
        conductors = self.circuit.conductors
        where = (conductors.entry_row, self.layout.row[conductors.node[conductors.entry_column]])
        return sparse.csr_array((self._admittance, where), shape=(len(conductors.node), len(self.layout.row)))

    @cached_property
    def end_admittance(self) -> sparse.csr_array:
        """`(ends, rows)`: from the voltages to percent of each end's rating."""
        ends = self.topology.ends
        percent = sparse.diags_array(100 / self.circuit.conductors.rating[ends])
        return sparse.csr_array(percent @ self.conductor_admittance[ends])

    def blocks(self) -> Floats:
        """`(entries, 4)`: the nodes' admittance matrix as real blocks on the layout's pattern, in a new array."""
        layout = self.layout
        admittance = self._admittance[layout.joined]
        size = len(layout.pattern.columns)
        conductance = np.bincount(layout.place, admittance.real, size)
        susceptance = np.bincount(layout.place, admittance.imag, size)
        conductance[layout.pattern.diagonal[layout.row]] += np.where(self.topology.dead, DEAD_NODE_PU, 1e-14)
        return np.column_stack([conductance, -susceptance, susceptance, conductance])

    def factorised(self, blocks: Floats) -> Floats:
        """Overwrite `blocks` with their factors, in which any current into the earth gives no voltage."""
        factorise(self.layout.pattern, blocks)
        blocks[self.layout.pattern.diagonal[self.layout.ground]] = 0.0
        return blocks

    @cached_property
    def _factors(self) -> Floats:
        return self.factorised(self.blocks())

    @cached_property
    def idle_voltage(self) -> Complexes:
        """`(rows,)` while no terminal draws anything."""
        fed = np.flatnonzero(self.circuit.source_current)
        earth = np.full(len(fed), self.layout.ground)
        current = self.circuit.source_current[fed, None]
        return self._voltages(earth, self.layout.row[fed], current, np.zeros(len(self.layout.row), complex))[:, 0]

    def solve(
        self,
        background_kva: Complexes,
        device_kva: Complexes | None = None,
        start: Complexes | None = None,
        tolerance: float = 1e-10,
    ) -> PhaseFlow:
        """The AC power flow of each slot, as `BalancedNetwork.solve` gives it, for powers `(terminals, slots)`."""
        slots = np.shape(background_kva)[-1]
        plus, minus, law, power = self._draws(background_kva, device_kva, slots)
        idle = self.idle_voltage[plus] - self.idle_voltage[minus]
        across = np.repeat(idle[:, None], slots, axis=1)
        if start is not None:
            if start.shape != (len(self.layout.row), slots):
                raise ValueError(f"start has the shape {start.shape}, not {(len(self.layout.row), slots)}")
            given = start[plus] - start[minus]
            np.copyto(across, given, where=abs(given - across) < 0.5 * abs(idle[:, None]))
        core = self.layout.core(np.append(plus, minus))
        fixed = (core.pattern, self._factors.take(core.entries, axis=0), core.number[plus], core.number[minus], law)
        current = np.empty_like(across)
        converged = np.zeros(slots, bool)
        for first in range(0, slots, WIDTH):
            width = min(WIDTH, slots - first)
            work = (
                np.empty((6, len(law), width)),
                np.empty((2, len(core.pattern.diagonal), width)),
                np.empty((3, width)),
            )
            kernels.iterate(
                *fixed, self.terminals.laws, idle, power, float(tolerance), first, *work, across, current, converged
            )
        voltage = self._voltages(plus, minus, current, self.idle_voltage)
        if not converged.all():
            voltage[:, ~converged] = complex(np.nan, np.nan)
        return PhaseFlow(self, voltage, converged, Draws(plus, minus, law, power, current))

    def warm_up(self) -> None:
        """Compile or load every kernel now, so that a run against the clock never waits for one."""
        flow = self.solve(np.zeros((len(self.buses), 1), complex))
        _ = flow.vm_pu

    def _draws(
        self, background_kva: Complexes, device_kva: Complexes | None, slots: int
    ) -> tuple[Ints, Ints, Ints, Complexes]:
        """The two rows, the law and the per-unit power `(draws, slots)` of all that flows at a port."""
        terminals = self.terminals
        ballast = np.array(list(self.circuit.ballast), np.int64)
        cancelled = (BALLAST_LEFT - 1 + 0j) * BASE_KVA * np.array(list(self.circuit.ballast.values()))
        parts = [(ballast, np.ones_like(ballast), np.repeat(cancelled[:, None], slots, axis=1))]
        for kva, follows_law in ((background_kva, True), (device_kva, False)):
            if kva is None:
                continue
            kva = np.ascontiguousarray(kva, complex)
            if kva.shape != (len(self.buses), slots):
                raise ValueError(f"a power has the shape {kva.shape}, not {(len(self.buses), slots)}")
            used: Bools = kernels.used_rows(kva if kva.flags.writeable else kva.copy()) & self.supplied
            parts.append((np.flatnonzero(used), terminals.law[used] * follows_law, kva[used]))
        terminal, law, kva = map(np.concatenate, zip(*parts, strict=True))
        weights = terminals.draws.weights
        first = weights.indptr[terminal]
        count = weights.indptr[terminal + 1] - first
        owner = np.repeat(np.arange(len(terminal)), count)
        entry = np.arange(len(owner)) + (first - np.cumsum(count) + count)[owner]
        port = weights.indices[entry]
        row = self.layout.row
        power = kva[owner] * (weights.data[entry, None] / BASE_KVA)
        return row[terminals.draws.plus[port]], row[terminals.draws.minus[port]], law[owner], power

    def _voltages(self, plus: Ints, minus: Ints, current: Complexes, idle: Complexes) -> Complexes:
        slots = current.shape[1]
        voltage = np.empty((len(idle), slots), complex)
        work = np.empty((2, len(idle), min(WIDTH, slots)))
        for first in range(0, slots, WIDTH):
            if first + work.shape[2] > slots:
                work = np.empty((2, len(idle), slots - first))
            kernels.node_voltages(self.layout.pattern, self._factors, plus, minus, current, idle, first, work, voltage)
        return voltage
