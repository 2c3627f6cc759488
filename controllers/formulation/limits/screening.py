"""Which voltages and currents need a row: those that break their limit by more than their neighbours do."""

import numpy as np

from grid_models.arrays import Floats, Ints
from grid_models.compiling import kernel
from grid_models.power_flow import Network, balanced
from grid_models.power_flow.phases import PhaseNetwork


class Neighbours:
    """Elements are neighbours if they share a group. `element` and `group` list the memberships."""

    def __init__(self, element: Ints, group: Ints) -> None:
        self.element = np.ascontiguousarray(element, np.int64)
        self.group = np.ascontiguousarray(group, np.int64)

    @classmethod
    def of_buses(cls, network: Network) -> "Neighbours":
        """One bus stands for each electrical node, and each edge is a group. Terminals go phase by phase."""
        if isinstance(network, PhaseNetwork):
            return cls._of_pairs(network.topology.voltage_neighbours())
        bus_of = np.full(network.node_count, -1)
        supplied = np.flatnonzero(network.supplied)
        bus_of[network.electrical_node[supplied]] = supplied
        pairs = np.vstack(
            [np.column_stack([supplied, bus_of[network.electrical_node[supplied]]]), bus_of[network.edges]]
        )
        return cls._of_pairs(pairs[(pairs >= 0).all(axis=1)])

    @classmethod
    def of_unbalances(cls, network: PhaseNetwork) -> "Neighbours":
        """The three-phase buses at the two ends of an edge are a group."""
        row = np.full(network.node_count, -1)
        node = network.electrical_node[network.unbalance_buses]
        supplied = np.flatnonzero(node >= 0)
        row[node[supplied]] = supplied
        pairs = np.vstack([np.column_stack([supplied, row[node[supplied]]]), row[network.edges]])
        return cls._of_pairs(pairs[(pairs >= 0).all(axis=1)])

    @classmethod
    def _of_pairs(cls, pairs: Ints) -> "Neighbours":
        return cls(pairs.ravel(), np.repeat(np.arange(len(pairs)), 2))

    @classmethod
    def of_ends(cls, network: Network) -> "Neighbours":
        """The ends of one branch are a group, and so are the ends at one node."""
        if isinstance(network, PhaseNetwork):
            return cls(*network.topology.end_neighbours())
        end_node = balanced(network).end_node
        ends = np.arange(len(end_node))
        live = end_node >= 0
        at_node = len(network.branch_index) + end_node[live]
        return cls(np.append(ends, ends[live]), np.append(network.end_branch, at_node))

    def peaks(self, excess: Floats, threshold: float) -> tuple[Ints, Ints]:
        """The elements and slots at which `excess`, `(elements, slots)`, peaks above `threshold`; the worst first."""
        over = excess > threshold
        if not over.any():
            return np.zeros(0, np.int64), np.zeros(0, np.int64)
        suspect = np.take(over.any(axis=1), self.element)
        worst = np.empty(self.group.max(initial=0) + 1, np.int64)
        _drop_lesser(np.ascontiguousarray(excess), over, self.element[suspect], self.group[suspect], worst)
        element, slot = np.nonzero(over)
        order = np.argsort(-excess[element, slot], kind="stable")
        return element[order], slot[order]


@kernel(allocates=False)
def _drop_lesser(excess: Floats, over: np.ndarray, element: Ints, group: Ints, worst: Ints) -> None:
    """Clear `over` for all but the worst of each group in each slot. Of equals, the lowest-numbered stays."""
    for slot in range(excess.shape[1]):
        for member in range(len(element)):
            worst[group[member]] = element[member]
        for member in range(len(element)):
            mine = element[member]
            leader = worst[group[member]]
            if excess[mine, slot] > excess[leader, slot] or (
                excess[mine, slot] == excess[leader, slot] and mine < leader
            ):
                worst[group[member]] = mine
        for member in range(len(element)):
            if worst[group[member]] != element[member]:
                over[element[member], slot] = False
