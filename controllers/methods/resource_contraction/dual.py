"""The dual problem (D), maximised by cutting planes."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import sparse

from controllers.methods.resource_contraction.coupling import Coupling, row_families
from controllers.methods.resource_contraction.exchange import Interrupted
from controllers.milp.block import Milp
from controllers.milp.highs import HighsModel
from grid_models.arrays import Floats, Ints

SMOOTHING = 0.8
"""The next prices lie this far from the model's maximum towards the best so far (Wentges, 1997)."""
PRIMAL = 4
DUAL = 1
"""HiGHS's simplex strategies. New columns keep the basis feasible for the one, and new rows for the other."""
SMALL = 30_000
"""A programme with fewer rows times cuts than this is not worth pruning."""
WIDEST = 1e7
"""Prices that must rise this far above their first scale are taken to mean that the limits leave no slack."""


class DualCuts(ABC):
    """Each group's replies to earlier prices, and a mix of them. Prices are positive on an upper limit."""

    def __init__(self, coupling: Coupling, ask: Callable[[Floats], dict[int, Floats]], start: Floats) -> None:
        self.coupling = coupling
        self._ask = ask
        self.lower = coupling.lower
        self.upper = coupling.upper
        self.asked: list[Floats] = []
        """The prices of each iteration."""
        self.prices = start
        self.value = -np.inf
        """The best prices so far, and the dual function there."""
        self.has_slack = True
        """False if the limits seem to leave no slack."""
        self.price_scale = self.cap = 1.0
        """What a unit of a row is worth at first sight, and more than any family's prices add up to."""
        self._family = np.unique(row_families(coupling.matrix), return_inverse=True)[1]
        self._group, self._iteration = np.zeros((2, 0), np.int64)
        self._use = sparse.csr_array((0, coupling.matrix.shape[1]))
        self._cost: Floats = np.zeros(0)
        self._weights: Floats = np.zeros(0)

    @abstractmethod
    def maximise(
        self,
        tolerance: float,
        iterations: int,
        enough: Callable[[], bool] = lambda: True,
        stop: Callable[[], bool] = lambda: False,
    ) -> bool:
        """True once the value is within the share `tolerance` of the maximum, and `enough`, or can rise no more."""

    def limit(self, lower: Floats, upper: Floats) -> None:
        """Go on with other limits. The cuts stay valid."""
        self.lower = lower
        self.upper = upper
        self.value = -np.inf

    def mix(self) -> list[tuple[Ints, Floats]]:
        """For each group, the iterations whose replies the last mix takes, and their weights."""
        taken = np.flatnonzero(self._weights > 1e-12)
        taken = taken[np.argsort(self._group[taken], kind="stable")]
        parts = np.split(taken, np.flatnonzero(np.diff(self._group[taken])) + 1)
        return [(self._iteration[part], self._weights[part]) for part in parts]

    def shares(self) -> list[tuple[Ints, Floats]]:
        """As `mix`, for the agents to take."""
        return self.mix()

    def _answers(self, prices: Floats) -> tuple[Floats, sparse.csr_array, float]:
        """Ask the agents. Returns each group's cost and use, and the dual function."""
        coupling = self.coupling
        cost, use = coupling.summed(self._ask(prices))
        totals = coupling.matrix @ use.sum(axis=0)
        if (value := float(cost.sum() + self._rent(prices, totals))) > self.value:
            self.prices = prices
            self.value = value
            self.totals = totals
        if not self.asked:
            reach = abs(coupling.by_port).max(axis=0).toarray().ravel() if coupling.matrix.nnz else 0.0
            self.price_scale = (abs(cost).sum() or 1.0) / ((abs(use).sum(axis=0) * reach).sum() or 1.0)
        return cost, use, value

    def _rent(self, prices: Floats, totals: Floats) -> float:
        priced = prices != 0
        return float(prices[priced] @ (totals - np.where(prices > 0, self.upper, self.lower))[priced])

    def _mixed_totals(self) -> Floats:
        return self.coupling.matrix @ (self._use.T @ self._weights)

    def _worst(self, off: Floats) -> Ints:
        """Rows over the same ports, such as one slot's voltages, are nearly parallel: the worst stands for all."""
        broken = np.flatnonzero(off > self.coupling.tolerance)
        broken = broken[np.argsort(-off[broken])]
        return broken[np.unique(self._family[broken], return_index=True)[1]]


class CuttingPlaneDual(DualCuts):
    """The cuts are kept as their own dual: a linear programme that mixes each group's earlier replies.

    A limit enters it when the mix first breaks it. Each family of rows may be exceeded at the price `cap`, which
    therefore caps the sum of its prices.
    """

    def __init__(self, coupling: Coupling, ask: Callable[[Floats], dict[int, Floats]], start: Floats) -> None:
        super().__init__(coupling, ask, start)
        groups = coupling.group_count
        none = np.zeros(0)
        one = np.ones(groups)
        self._model = HighsModel(Milp(none, none, none, np.zeros(0, bool), sparse.csr_array((groups, 0)), one, one))
        self._model.highs.setOptionValue("presolve", "off")
        self._excess = self._model.add_columns(np.ones(self._family.max(initial=0) + 1), 0.0, np.inf)
        self._signed = sparse.csc_array((coupling.matrix.shape[1], 0))
        """`(ports, the programme's rows)`, with lower limits turned into upper ones."""
        self._rows, self._signs = np.zeros((2, 0), np.int64)
        self._master_prices: Floats = np.zeros(len(start))
        self._unit = 1.0

    def limit(self, lower: Floats, upper: Floats) -> None:
        super().limit(lower, upper)
        rows = self.coupling.group_count + np.arange(len(self._rows))
        self._model.set_row_bounds(rows, -np.inf, np.where(self._signs > 0, upper[self._rows], -lower[self._rows]))

    def maximise(
        self,
        tolerance: float,
        iterations: int,
        enough: Callable[[], bool] = lambda: True,
        stop: Callable[[], bool] = lambda: False,
    ) -> bool:
        prices = self.prices
        for _ in range(iterations):
            added = self._evaluate(prices)
            exact = np.array_equal(prices, self._master_prices)
            # While the prices are far from right, it does not pay to find every row that the mix breaks.
            ceiling, excess_cost, grew = self._solve_master(passes=1)
            size = max(abs(ceiling), 1e-6 * self._unit)
            if grew and (not added or ceiling - self.value <= max(tolerance, 1e-10) * size):
                ceiling, excess_cost, _ = self._solve_master()
            distance = ceiling - self.value
            finished = distance <= 1e-10 * size or (exact and not added and not grew)
            if not self.has_slack and (finished or distance < excess_cost / 2):
                if self.cap > WIDEST * self.price_scale:
                    return True
                self._set_cap(4 * self.cap)
                self._solve_master(passes=1)
            elif self.has_slack and (finished or (distance <= tolerance * size and enough())):
                return True
            if stop():
                break
            prices = self._master_prices + (SMOOTHING * (self.prices - self._master_prices) if added else 0.0)
        return False

    def _set_cap(self, cap: float) -> None:
        self.cap = cap
        self._model.set_cost(cap / self._unit, self._excess)

    def _evaluate(self, prices: Floats) -> int:
        """Ask the agents, and add the cuts that the model's last maximum breaks. Returns their number."""
        cost, use, _ = self._answers(prices)
        coupling = self.coupling
        new = np.arange(len(cost))
        if self.asked:
            self._prune()
            at_ports = coupling.by_port.T @ self._master_prices
            known = np.full(len(cost), np.inf)
            np.minimum.at(known, self._group, self._cost + self._use @ at_ports)
            new = np.flatnonzero(cost + use @ at_ports < known - 1e-9 * self._unit - 1e-12 * abs(known))
        else:
            # HiGHS's tolerances are absolute, so costs are counted in what one unit of a row is worth.
            self._unit = self.price_scale
            self._set_cap(max(self.price_scale / 4, 2 * np.bincount(self._family, abs(prices)).max(initial=0)))
        own = sparse.csr_array((np.ones(len(new)), (np.arange(len(new)), new)), (len(new), len(cost)))
        entries = sparse.hstack([own, use[new] @ self._signed], format="csr")
        self._model.add_columns(cost[new] / self._unit, 0.0, np.inf, entries=entries)
        self._group = np.append(self._group, new)
        self._iteration = np.append(self._iteration, np.full(len(new), len(self.asked)))
        self._use, self._cost = sparse.vstack([self._use, use[new]], format="csr"), np.append(self._cost, cost[new])
        self.asked.append(prices)
        return len(new)

    def _solve_master(self, passes: float = np.inf) -> tuple[float, float, bool]:
        """The model's maximum, the part of it that is paid for excess, and whether rows were added in `passes`."""
        done = 0
        while True:
            self._model.highs.setOptionValue("simplex_strategy", DUAL if done else PRIMAL)
            if (answer := self._model.solve()).x is None:
                raise Interrupted("numerical trouble in the coordinator's programme")
            excess = answer.x[self._excess]
            self._weights = answer.x[len(self._excess) :]
            if done >= passes:
                break
            totals = self._mixed_totals()
            off = np.array([totals - self.upper, self.lower - totals]) - excess[self._family]
            off[(self._signs < 0).astype(int), self._rows] = 0
            if not len(worst := self._worst(off.max(axis=0))):
                break
            self._add_rows(worst, 1 - 2 * off.argmax(axis=0)[worst])
            done += 1
        signed = self._signs * np.maximum(self._model.row_prices()[self.coupling.group_count :], 0)
        self._master_prices = np.asarray(np.bincount(self._rows, signed, len(self.lower)) * self._unit, np.float64)
        self.has_slack = bool(excess.max(initial=0) <= 1e-7)
        return answer.objective * self._unit, self.cap * excess.sum(), done > 0

    def _prune(self) -> None:
        """Take out the rows and cuts that are far from binding. They come back if they are needed."""
        highs = self._model.highs
        groups = self.coupling.group_count
        first = len(self._excess)
        if len(self._rows) * len(self._cost) < SMALL or len(self.asked) % 4:
            return
        solution = highs.getSolution()
        limit = np.where(self._signs > 0, self.upper[self._rows], -self.lower[self._rows])
        loss = np.array(solution.col_dual)[first:]
        rows = limit - np.array(solution.row_value)[groups:] <= 1e-3
        cuts = loss <= max(np.quantile(loss, 0.6), 1e-6)
        self._model.delete(groups + np.flatnonzero(~rows), first + np.flatnonzero(~cuts))
        self._rows = self._rows[rows]
        self._signs = self._signs[rows]
        self._signed = self._signed[:, rows]
        self._group = self._group[cuts]
        self._iteration = self._iteration[cuts]
        self._cost = self._cost[cuts]
        self._use = self._use[cuts]

    def _add_rows(self, rows: Ints, signs: Ints) -> None:
        entries = (self.coupling.matrix[rows] @ self._use.T).tocoo()
        count = len(rows)
        weights = np.append(entries.data * signs[entries.row], -np.ones(count))
        columns = np.append(len(self._excess) + entries.col, self._excess[self._family[rows]])
        matrix = sparse.csr_array((weights, (np.append(entries.row, np.arange(count)), columns)))
        self._model.add_rows(matrix, -np.inf, np.where(signs > 0, self.upper[rows], -self.lower[rows]))
        self._rows = np.append(self._rows, rows)
        self._signs = np.append(self._signs, signs)
        self._signed = sparse.csc_array((sparse.diags_array(self._signs * 1.0) @ self.coupling.matrix[self._rows]).T)


def allowed(prices: Floats, lower: Floats, upper: Floats) -> Floats:
    """Without any price on a limit that does not exist."""
    return np.where(np.isfinite(np.where(prices > 0, upper, lower)), prices, 0.0)
