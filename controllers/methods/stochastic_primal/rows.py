"""A block problem's shared rows in the form of (18): one-sided, and each with a price for exceeding it."""

import numpy as np
from scipy import sparse

from controllers.milp.block import Milp
from controllers.milp.problem import BlockProblem
from grid_models.arrays import Floats, Ints

STEEP_FACTOR = 50.0
WORKING_FACTOR = 3.0
"""Times the blocks' own costs. The allocations take a steep price for this one, or they would see nothing else."""
HARD_FACTOR = 1e4
"""The price of a row with no recourse, in the same terms."""


class PricedRows:
    """Rows that differ only by a factor, such as one slot's balance in all scenarios, share one *amount*.

    Row `(g, j)` is `sign[g, j] * amount[g] <= limit[g, j] + excess`, and a unit of excess costs `price[g, j]`. These
    are the paper's H, h, eta and d. Arrays over rows are `(amounts, most rows)`, padded with zeros.

    A block that only buys excess is the problem's recourse, and no agent.
    """

    def __init__(self, problem: BlockProblem) -> None:
        self.problem = problem
        recourse = [_is_recourse(b.milp, a) for b, a in zip(problem.blocks, problem.coupling, strict=True)]
        self.agents = [k for k, passive in enumerate(recourse) if not passive] or [0]
        """The numbers of the blocks that decide."""
        self.milps = [problem.blocks[k].milp for k in self.agents]
        whole = sparse.hstack([problem.coupling[k] for k in self.agents], format="csr")
        amount, factor, first = _directions(whole)
        scaled = sparse.diags_array(1 / factor[first])
        self.matrices = [sparse.csr_array(scaled @ problem.coupling[k][first]) for k in self.agents]
        """For each agent, `(amounts, its variables)`."""
        self.reach = np.array([_reach(milp, a) for milp, a in zip(self.milps, self.matrices, strict=True)])
        """`(agents, 2, amounts)`: the least and the most within the bounds of the variables."""
        self.level = _price_level(self.milps, self.matrices)

        self._offers = self._cheapest_recourse()
        side, row = np.nonzero(np.isfinite([problem.upper, problem.lower]))
        order = np.argsort(amount[row], kind="stable")
        group = amount[row][order]
        row = row[order]
        side = side[order]
        place = group, np.arange(len(row)) - np.searchsorted(group, group)
        self.sign, self.limit, self.price = np.zeros((3, len(first), place[1].max(initial=0) + 1))
        self.sign[place] = (1 - 2 * side) * np.sign(factor[row])
        self.limit[place] = np.array([problem.upper, -problem.lower])[side, row] / np.abs(factor[row])
        offered = np.full((2, len(factor)), np.inf)
        for key, offer in self._offers.items():
            offered[key] = offer[0]
        self.price[place] = offered[side, row] * np.abs(factor[row])
        self.hard = np.isinf(self.price)
        if not self.level:
            self.level = float(self.price[~self.hard].max(initial=0.0)) or 1.0
        self.price[self.hard] = HARD_FACTOR * self.level
        self.working_price = np.where(self.price > STEEP_FACTOR * self.level, WORKING_FACTOR * self.level, self.price)

        width = self.reach[:, 1] - self.reach[:, 0]
        known = np.isfinite(width)
        widest = np.where(known, width, 0.0).max(axis=0)
        self.width = np.where(known, width, np.maximum(widest, np.abs(self.limit).max(axis=1)).clip(1e-3))
        """`(agents, amounts)`: how far each can move, or a stand-in where that has no limit."""

    def _cheapest_recourse(self) -> dict[tuple[int, int], tuple[float, int, int, float]]:
        """By side (upper, lower) and row of the problem: price, block, column and weight."""
        offers: dict[tuple[int, int], tuple[float, int, int, float]] = {}
        for k in sorted(set(range(len(self.problem.blocks))) - set(self.agents)):
            entries = self.problem.coupling[k].tocoo()
            cost = self.problem.blocks[k].milp.cost
            for row, column, weight in zip(entries.row, entries.col, entries.data, strict=True):
                key = (int(weight > 0), int(row))
                offer = (cost[column] / abs(weight), k, column, abs(weight))
                offers[key] = min(offers.get(key, offer), offer)
        return offers

    def excess(self, amount: Floats, limit: Floats | None = None) -> Floats:
        """Of each row, negative where there is room."""
        return self.sign * amount[:, None] - (self.limit if limit is None else limit)

    def recourse_cost(self, amount: Floats) -> float:
        """Q of (16), for the sum of all agents' amounts."""
        return float(np.vdot(self.price, np.maximum(self.excess(amount), 0.0)))

    def completed(self, vectors: list[Floats]) -> list[Floats]:
        """A vector for every block: the agents', and the least recourse that their joint schedule needs."""
        problem = self.problem
        whole = [np.zeros(block.size) for block in self.problem.blocks]
        for k, x in zip(self.agents, vectors, strict=True):
            whole[k] = x
        total = sum(a @ x for a, x in zip(problem.coupling, whole, strict=True))
        beyond = np.maximum([total - problem.upper, problem.lower - total], 0.0)
        for (side, row), (_, k, column, weight) in self._offers.items():
            whole[k][column] = beyond[side, row] / weight
        return whole


def _is_recourse(milp: Milp, coupling: sparse.csr_array) -> bool:
    free = (milp.lower == 0) & np.isinf(milp.upper) & (milp.cost > 0) & ~milp.integer
    single = np.bincount(coupling.indices, minlength=len(free)) <= 1
    return not milp.matrix.shape[0] and bool((free & single & (coupling.data != 0).all()).all())


def _directions(matrix: sparse.csr_array) -> tuple[Ints, Floats, Ints]:
    """Each row's direction and its factor on it, and the first row of each direction."""
    matrix.eliminate_zeros()
    matrix.sort_indices()
    known: dict[bytes, int] = {}
    direction = np.zeros(matrix.shape[0], np.int64)
    factor = np.ones(matrix.shape[0])
    for row in range(matrix.shape[0]):
        entries = slice(*matrix.indptr[row : row + 2])
        if len(weights := matrix.data[entries]):
            factor[row] = np.copysign(np.abs(weights).max(), weights[0])
        key = matrix.indices[entries].tobytes() + (weights / factor[row]).tobytes()
        direction[row] = known.setdefault(key, len(known))
    return direction, factor, np.unique(direction, return_index=True)[1]


def _reach(milp: Milp, matrix: sparse.csr_array) -> Floats:
    entries = matrix.tocoo()
    used = entries.data != 0
    ends = np.sort(entries.data[used] * np.array([milp.lower, milp.upper])[:, entries.col[used]], axis=0)
    return np.array([np.bincount(entries.row[used], end, matrix.shape[0]) for end in ends], float)


def _price_level(milps: list[Milp], matrices: list[sparse.csr_array]) -> float:
    """What the agents' own costs come to, per unit of the amounts that they can move."""
    cost = moved = 0.0
    for milp, matrix in zip(milps, matrices, strict=True):
        span = milp.upper - milp.lower
        weight = np.zeros(len(milp.cost))
        span = np.where(np.isfinite(span), span, span[np.isfinite(span)].max(initial=1.0))
        np.maximum.at(weight, matrix.indices, np.abs(matrix.data))
        cost = cost + float(np.abs(milp.cost) @ span)
        moved = moved + float(weight @ span)
    return float(cost / moved) if moved else 0.0
