"""What follows from which lines are in service, whatever the taps and the loads."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from grid_models.arrays import Bools, Ints
from grid_models.power_flow.phases.circuit import NO_BRANCH, Circuit, Role
from grid_models.power_flow.phases.layout import Layout
from grid_models.power_flow.phases.terminals import GROUND


class Topology:
    """A circuit without the lines whose labels are in `lines_out`."""

    def __init__(self, circuit: Circuit, layout: Layout, lines_out: frozenset[int]) -> None:
        self.circuit = circuit
        self.layout = layout
        self.lines_out = lines_out
        conductors = circuit.conductors
        out = np.flatnonzero((circuit.branch_kind == "line") & np.isin(circuit.branch_index, list(lines_out)))
        self.in_service: Bools = ~np.isin(conductors.branch, out)
        """`(conductors,)`."""
        links = conductors.node[conductors.links[self.in_service[conductors.links[:, 0]]]]
        self._links = links[(links != GROUND).all(axis=1)]
        size = len(circuit.node_group)
        graph = sparse.coo_array((np.ones(len(self._links)), tuple(self._links.T)), shape=(size, size))
        island = csgraph.connected_components(graph, directed=False)[1]
        self.source_nodes: Ints = np.setdiff1d(conductors.node[conductors.role == Role.SOURCE], GROUND)
        self.live: Bools = np.isin(island, island[self.source_nodes])
        """`(nodes,)`."""
        dead_phase = np.zeros(size, bool)
        dead_phase[circuit.wiring.phase_node] = ~self.live[circuit.wiring.phase_node]
        dead_phase[GROUND] = False
        self.dead: Bools = dead_phase | ~np.isin(circuit.node_group, circuit.node_group[self.live])
        """`(nodes,)`. The neutral of a bus that has supply is neither live nor dead."""
        draws = circuit.terminals.draws
        self.supplied: Bools = (np.diff(draws.weights.indptr) > 0) & (
            draws.weights @ (dead_phase[draws.plus] | dead_phase[draws.minus]) == 0
        )
        """`(terminals,)`: whether all of its phases are live."""
        watched = np.flatnonzero((conductors.rating > 0) & (conductors.branch != NO_BRANCH))
        self.ends: Ints = watched[np.argsort(conductors.branch[watched], kind="stable")]
        """The conductors whose current is limited, branch by branch."""

    def voltage_neighbours(self) -> Ints:
        """`(pairs, 2)`: terminals whose voltages move together, so that a limit on the worse one covers both."""
        terminals = self.circuit.terminals
        gauges = terminals.gauges
        entries = gauges.weights.tocoo()
        alone = np.diff(gauges.weights.indptr)[entries.row] == 1
        stands_for = np.full(len(gauges.plus), -1)
        stands_for[entries.col[alone][::-1]] = entries.row[alone][::-1]
        same_bus = np.column_stack([entries.row, stands_for[entries.col]])
        at_node = np.full(len(self.live), -1)
        at_node[gauges.plus] = stands_for
        group = self.circuit.node_group
        along = at_node[self._links[group[self._links[:, 0]] != group[self._links[:, 1]]]]
        pairs = np.vstack([same_bus, along])
        return pairs[(pairs >= 0).all(axis=1)]

    def end_neighbours(self) -> tuple[Ints, Ints]:
        """Ends, and for each a group whose currents move together: those that meet at a node or share a wire."""
        conductors = self.circuit.conductors
        end = np.full(len(conductors.node), -1)
        end[self.ends] = np.arange(len(self.ends))
        links = conductors.links
        wires = np.tile(len(self.live) + np.arange(len(links)), 2)
        # A line that is watched at one end carries the same current at the other.
        stands_in = np.where(end[links[:, 1]] < 0, end[links[:, 0]], -1)
        member = np.concatenate([end, stands_in, end[links.T.ravel()]])
        group = np.concatenate([conductors.node, conductors.node[links[:, 1]], wires])
        kept = (member >= 0) & (group != GROUND)
        return member[kept], group[kept]
