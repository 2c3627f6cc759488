"""The dual problem (D) under many rows, maximised by a proximal bundle method."""

from collections.abc import Callable
from copy import copy

import numpy as np
from scipy import sparse

from controllers.methods.resource_contraction.coupling import Coupling
from controllers.methods.resource_contraction.dual import WIDEST, DualCuts
from controllers.methods.resource_contraction.proximal_kernels import remix
from grid_models.arrays import Floats, Ints

FIRST_MOVE = 0.3
"""Of the scale of the prices: how far the worst row's first excess would move its price."""
PASSES = 20
IDLE_ITERATIONS = 3
"""A reply that the mix has not used for this long is forgotten."""
STAGES = 12
_FAR = 1e100


class ProximalDual(DualCuts):
    """Where hundreds of rows bind, the cuts say little of distant prices, and their programme is large and dense.

    So the next prices pay for their squared distance from the best so far. That problem is smooth in the mix, and a few
    cheap passes from the last mix solve it well enough. The mix breaks the limits by less and less.
    """

    def __init__(self, coupling: Coupling, ask: Callable[[Floats], dict[int, Floats]], start: Floats) -> None:
        super().__init__(coupling, ask, start)
        self._watched = start != 0
        self._step = 0.0
        self._last_used = np.zeros(0, np.int64)
        self._size = np.bincount(np.concatenate(coupling.groups))

    def maximise(
        self,
        tolerance: float,
        iterations: int,
        enough: Callable[[], bool] = lambda: True,
        stop: Callable[[], bool] = lambda: False,
    ) -> bool:
        prices = self.prices
        hoped = np.inf
        self.has_slack = True
        for _ in range(iterations):
            before = self.value
            cost, use, value = self._answers(prices)
            self._add(cost, use)
            self.asked.append(prices)
            # The step grows while the cuts foretell the dual well, and shrinks where they are far off.
            if not self._step:
                worst = max(abs(self._off(self.totals)).max(), abs(use).max() if use.nnz else 1.0)
                self._step = FIRST_MOVE * self.price_scale / worst
            elif value - before > 0.4 * hoped:
                self._step *= 2
            elif before - value > 1.5 * hoped:
                self._step /= 1.5
            prices = self._propose(np.arange(len(self._size)))
            totals = self._mixed_totals()
            self.cap = max(2 * np.bincount(self._family, abs(self.prices)).max(), self.price_scale / 4)
            hoped = float(self._cost @ self._weights) + self._rent(prices, totals) - self.value
            tightening = max(tolerance, 1e-9) * max(abs(self.value), 1e-6 * self.price_scale)
            if self.cap > WIDEST * self.price_scale:
                self.has_slack = False
                return True
            if hoped <= tightening:
                # Little is to be gained nearby. Further off there is more only if the mix still breaks the limits.
                if abs(self._off(totals)) @ (abs(prices) + self.price_scale / 10) <= 4 * tightening and enough():
                    return True
                self._step *= 2
            if stop():
                break
        return False

    def shares(self) -> list[tuple[Ints, Floats]]:
        """A few groups at a time take whole replies, and the others answer new prices to make up for them."""
        dive = copy(self)
        free = np.arange(len(self._size))
        dive._weights = self._weights.copy()
        dive._last_used = self._last_used.copy()
        dive._watched = self._watched.copy()
        dive._step *= 3  # Keeping the limits now counts for more than staying near the best prices.
        for left in range(STAGES, 0, -1):
            starts = dive._starts()
            decided = np.argsort(-np.maximum.reduceat(dive._weights, starts[:-1])[free], kind="stable")
            fixed, free = np.split(free[decided], [-(-len(free) // min(left, 5))])
            for group in fixed:
                part = slice(starts[group], starts[group + 1])
                size = self._size[group]
                agents, rest = np.divmod(dive._weights[part] * size, 1)
                agents[np.argsort(-rest)[: round(size - agents.sum())]] += 1
                dive._weights[part] = agents / size
            if not len(free):
                break
            prices = dive._propose(free)
            dive._add(*self.coupling.summed(self._ask(prices)))
            self.asked.append(prices)
            dive._propose(free)
        return dive.mix()

    def _add(self, cost: Floats, use: sparse.csr_array) -> None:
        """Keep the replies in the order of their groups."""
        now = len(self.asked)
        count = len(cost)
        self._last_used[self._weights > 0] = now
        group = np.append(self._group, np.arange(count))
        self._last_used = np.append(self._last_used, np.full(count, now))
        order = np.argsort(group, kind="stable")
        order = order[self._last_used[order] >= now - IDLE_ITERATIONS]
        self._cost = np.append(self._cost, cost)[order]
        self._last_used = self._last_used[order]
        self._group = group[order]
        self._iteration = np.append(self._iteration, np.full(count, now))[order]
        self._weights = np.append(self._weights, np.full(count, float(not now)))[order]
        self._use = sparse.vstack([self._use, use], format="csr")[order]

    def _starts(self) -> Ints:
        return np.searchsorted(self._group, np.arange(len(self._size) + 1))

    def _off(self, totals: Floats) -> Floats:
        return totals - np.clip(totals, self.lower, self.upper)

    def _propose(self, groups: Ints) -> Floats:
        """Mix these groups anew, for the next prices. Of the rows without one, only each family's worst takes part."""
        self._watched[self._worst(abs(self._off(self._mixed_totals())) * ~self._watched)] = True
        rows = np.flatnonzero(self._watched)
        prices = np.zeros(len(self.prices))
        use = (self._use @ self.coupling.matrix[rows].T).toarray()
        limits = np.clip([self.upper[rows], self.lower[rows]], -_FAR, _FAR)
        sides = self.prices[rows] + self._step * (self._weights @ use - limits)
        prices[rows] = remix(self._cost, use, self._starts(), groups, sides, self._step, self._weights, PASSES)
        self._watched = (prices != 0) | (self.prices != 0)
        return prices
