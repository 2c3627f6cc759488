"""What the coordinator knows: the shared rows over the agents' ports, and who is at which port."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from controllers.methods.resource_contraction.subproblem import Subproblems
from controllers.milp.problem import TOLERANCE
from grid_models.arrays import Floats, Ints


class Coupling:
    """Each row is divided by its largest coefficient, so that prices and excesses compare across units."""

    def __init__(self, agent_groups: Sequence[Subproblems], lower: Floats, upper: Floats) -> None:
        self.scale = np.zeros(len(lower))
        for agent_group in agent_groups:
            entries = agent_group.directions.tocoo()
            np.maximum.at(self.scale, entries.row, abs(entries.data))
        self.scale[self.scale == 0] = 1
        self.matrix = sparse.csr_array(
            sparse.diags_array(1 / self.scale) @ sparse.hstack([group.rows for group in agent_groups])
        )
        """`(rows, ports)`."""
        self.by_port = self.matrix.tocsc()
        self.lower, self.upper = lower / self.scale, upper / self.scale
        self.tolerance = TOLERANCE / 2 / np.maximum(self.scale, 1)
        first_ports = np.cumsum([0, *(agent_group.rows.shape[1] for agent_group in agent_groups)])
        self.ports = [agent_group.ports + first for agent_group, first in zip(agent_groups, first_ports, strict=False)]
        first_groups = np.cumsum([0, *(agent_group.groups.max() + 1 for agent_group in agent_groups)])
        self.groups = [
            agent_group.groups + first for agent_group, first in zip(agent_groups, first_groups, strict=False)
        ]
        self.group_count = int(first_groups[-1])
        # Sorting out once where each reply's numbers go makes the sums of a round one bincount.
        width = self.matrix.shape[1]
        keys = [(group[:, None] * width + ports).ravel() for group, ports in zip(self.groups, self.ports, strict=True)]
        cells, self._cell = np.unique(np.concatenate(keys), return_inverse=True)
        self._cell_group, self._cell_port = np.divmod(cells, max(width, 1))

    def at_ports(self, prices: Floats) -> dict[int, Floats]:
        """For each agent group, its agents' `(agents, ports)` prices, from prices on the rows."""
        flat = self.by_port.T @ prices
        return {k: flat[ports] for k, ports in enumerate(self.ports)}

    def summed(self, replies: Mapping[int, Floats]) -> tuple[Floats, sparse.csr_array]:
        """Each group's cost, and its `(groups, ports)` use."""
        ordered = [replies[k] for k in range(len(self.ports))]
        cost = np.bincount(np.concatenate(self.groups), np.concatenate([reply[:, -1] for reply in ordered]))
        use = np.bincount(self._cell, np.concatenate([reply[:, :-1].ravel() for reply in ordered]))
        used = use != 0
        entries = (use[used].astype(float), (self._cell_group[used], self._cell_port[used]))
        return cost.astype(float), sparse.csr_array(entries, (self.group_count, self.matrix.shape[1]))

    def totals(self, replies: Mapping[int, Floats]) -> Floats:
        """`(rows,)`."""
        return self.matrix @ self.summed(replies)[1].sum(axis=0)

    def excess(self, totals: Floats) -> Floats:
        """Positive above the upper limit, negative below the lower, and zero where a row holds."""
        off = totals - np.clip(totals, self.lower, self.upper)
        return np.where(abs(off) > self.tolerance, off, 0.0)


def row_families(matrix: sparse.sparray) -> Ints:
    """A label for each row, the same for rows that are linked through common columns."""
    rows = matrix.shape[0]
    entries = matrix.tocoo()
    graph = sparse.coo_array((np.ones(entries.nnz), (entries.row, rows + entries.col)), (sum(matrix.shape),) * 2)
    return connected_components(graph, directed=False)[1][:rows]
