"""The order in which nodes are eliminated, and the pattern of the factors that follows from it."""

import heapq
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from grid_models.arrays import Bools, Ints
from grid_models.power_flow.block_lu import Pattern
from grid_models.power_flow.phases.circuit import Circuit
from grid_models.power_flow.phases.kernels import mark_ancestors
from grid_models.power_flow.phases.terminals import GROUND


@dataclass(frozen=True, eq=False)
class Core:
    """The rows that some currents reach in the factors. The iteration needs no others."""

    pattern: Pattern
    entries: Ints
    """Where its entries stand in the whole pattern."""
    number: Ints
    """`(rows,)` of the whole pattern: the row here."""


class Layout:
    """It is the same for every switching state and tap position of a circuit. `row` (nodes,) places each node.

    Unloaded buses on the way to a load come first. That reduces a feeder to its loads and junctions, as Kron's
    reduction would, but keeps it sparse.
    """

    def __init__(self, circuit: Circuit) -> None:
        conductors = circuit.conductors
        group = circuit.node_group
        size = len(group)
        near = conductors.node[conductors.entry_row]
        far = conductors.node[conductors.entry_column]
        joined = (near != GROUND) & (far != GROUND)
        pairs = np.unique(group[near[joined]] * size + group[far[joined]])
        self.edges = np.column_stack(np.divmod(pairs, size))[pairs // size < pairs % size]
        """`(edges, 2)`: the groups that an element joins."""
        draws = circuit.terminals.draws
        loaded = np.zeros(group.max() + 1, bool)
        loaded[group[draws.plus[draws.weights[circuit.loaded].indices]]] = True
        rank, filled = _eliminate(loaded, self.edges)
        self.row = np.argsort(np.argsort(rank[group], kind="stable"))
        member = sparse.csr_array((np.ones(size), (self.row, group)))
        matrix = sparse.csr_array(member @ (filled + filled.T + sparse.eye_array(len(loaded))) @ member.T)
        matrix.sort_indices()
        self.pattern = _pattern(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64))
        self.ground = int(self.row[GROUND])
        self.joined = np.flatnonzero(joined)
        """The entries of the conductors that are part of the nodes' matrix, and `place` where they add to it."""
        self.place = self.entries(self.row[near[joined]], self.row[far[joined]])
        self._last_core: tuple[Bools, Core] | None = None

    @cached_property
    def _rows(self) -> Ints:
        return self.pattern.rows

    @cached_property
    def _keys(self) -> Ints:
        return self._rows * len(self.row) + self.pattern.columns

    def entries(self, rows: Ints, columns: Ints) -> Ints:
        return np.searchsorted(self._keys, rows * len(self.row) + columns)

    def core(self, rows: Ints) -> Core:
        """A core that holds `rows`. Devices come and go at the same buses, so the last one is reused or grown."""
        last = self._last_core
        if last is not None and last[0][rows].all():
            return last[1]
        inside = np.zeros(len(self.row), bool) if last is None else last[0].copy()
        inside[rows] = inside[self.ground] = True
        mark_ancestors(self.pattern, inside)
        entries = np.flatnonzero(inside[self._rows] & inside[self.pattern.columns])
        number = np.cumsum(inside, dtype=np.int64) - 1
        starts = np.append(0, np.cumsum(np.bincount(number[self._rows[entries]])))
        core = Core(_pattern(starts, number[self.pattern.columns[entries]]), entries, number)
        self._last_core = (inside, core)
        return core


def _pattern(starts: Ints, columns: Ints) -> Pattern:
    rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    return Pattern(starts, columns, np.flatnonzero(rows == columns), np.lexsort((rows, columns)))


def _eliminate(loaded: Bools, edges: Ints) -> tuple[Ints, sparse.coo_array]:
    """Each group's turn, by minimum degree but with unloaded chains first, and the edges with their fill-in."""
    neighbours: list[set[int]] = [set() for _ in loaded]
    for a, b in edges.tolist():
        neighbours[a].add(b)
        neighbours[b].add(a)
    is_loaded = loaded.tolist()

    def urgency(group: int) -> tuple[bool, int, int]:
        degree = len(neighbours[group])
        return is_loaded[group] or degree > 2, degree, group

    waiting = sorted(map(urgency, range(len(loaded))))
    turn: dict[int, int] = {}
    filled = []
    while waiting:
        entry = heapq.heappop(waiting)
        group = entry[2]
        if group in turn or entry != urgency(group):
            continue
        turn[group] = len(turn)
        for other in neighbours[group]:
            filled.append((group, other))
            neighbours[other] |= neighbours[group]
            neighbours[other] -= {group, other}
            heapq.heappush(waiting, urgency(other))
    rows, columns = np.array(filled, np.int64).reshape(-1, 2).T
    rank = np.array([turn[group] for group in range(len(loaded))])
    return rank, sparse.coo_array((np.ones(len(rows)), (rows, columns)), shape=(len(loaded), len(loaded)))
