"""Ours: the coordinator removes the overloads that ADMM leaves by blending the regions' offers (Dantzig and Wolfe).

With its binaries fixed, a region can run any mean of the dispatches that it has offered. Of an offer the coordinator
hears the cost, the totals and what it adds to the flow of each line that is near its limit.
"""

import numpy as np
from scipy import sparse

from controllers.methods.release_and_fix.consensus import EXACT, LAST_RESORT_S, Consensus
from controllers.methods.release_and_fix.offers import DispatchOffer
from controllers.milp.block import Milp
from controllers.milp.highs import HighsModel
from grid_models.arrays import Floats, Ints

MOST_ROUNDS = 200
FIRST_SHARE = 0.02
GROWTH = 1.3
LAST_SHARE = 0.3
EARLY_ROUNDS = 12
"""How far a region's prices move towards the LP's in a round. While offers are few, the LP's prices are wild."""
PULL = 2.0
"""The penalty that keeps an offer near the last blend, in price levels."""
PATIENCE = 4
SETTLED = 1e-4
"""What `PATIENCE` rounds must save, as a share of the cost."""
STUCK = 0.5
"""What they must save of the worth of what the rows lack. Less calls for other binaries."""
FIRST_WORTH = 30.0
LAST_WORTH = 1e5
"""Of one MW of overload, in price levels. It rises for as long as one remains."""
LINE_TOLERANCE_MW = 5e-7


class Blend:
    """The *rows* are the totals and then the lines' flows, in each slot. A row joins the LP once it is broken."""

    def __init__(self, admm: Consensus) -> None:
        self.admm = admm
        self.rounds = 0
        low, high, self._first = admm.open_offers()
        reserves = np.arange(len(admm.need))[:, None] > 0
        slots = admm.need.shape[1]
        at_first = np.sum([offer.rows for offer in self._first], axis=0)
        self._low = (np.vstack([admm.need, low[:, None].repeat(slots, 1)]) - at_first).ravel()
        self._high = (
            np.vstack([np.where(reserves, np.inf, admm.need), high[:, None].repeat(slots, 1)]) - at_first
        ).ravel()
        self._shape = at_first.shape
        self._exact = np.full(at_first.size, LINE_TOLERANCE_MW)
        self._exact[: admm.need.size] = EXACT * max(float(abs(admm.need[0]).max()), 1.0)
        ones = np.ones(admm.pool.count)
        none = np.zeros(0)
        self._model = HighsModel(Milp(none, none, none, none > 0, sparse.csr_array((len(ones), 0)), ones, ones))
        self._model.highs.setOptionValue("primal_feasibility_tolerance", 1e-9)
        self._changes = sparse.csr_array((0, len(self._low)))
        """`(offers, rows)`: against the region's first offer."""
        self._owner, self._columns, self._rows, self._slacks = np.zeros((4, 0), np.int64)
        self._worth = FIRST_WORTH
        self._add(dict(enumerate(self._first)))
        self._join(np.arange(admm.need.size))

    def run(self, needed: bool) -> bool:
        """Whether the regions now run a dispatch that meets every row. It outlasts the deadline if `needed`."""
        admm = self.admm
        values = list[float]()
        scale = max(abs(admm.cost), 0.1 * admm.level * admm.demand)
        able = np.flatnonzero(admm.size[:, 0, 0]).tolist()
        while True:
            value, weights, price, lacking = self._solve()
            values.append(value)
            held = not lacking.any()
            owed = abs(price * lacking).sum(axis=0)
            late = admm.seconds_left <= 0
            saved = values[-PATIENCE - 1] - value if len(values) > PATIENCE else np.inf
            if (held and saved < SETTLED * scale) or (late and (held or not needed)):
                break
            if self.rounds >= MOST_ROUNDS or self._worth > LAST_WORTH:
                break
            self.rounds += 1
            share = min(FIRST_SHARE * GROWTH**self.rounds, LAST_SHARE)
            self._add(admm.pool.ask("propose", {k: (weights[k], price, share, PULL * admm.level) for k in able}))
            if not held and self.rounds > EARLY_ROUNDS and saved < STUCK * owed.sum():
                self._switch(able, price, owed)
                values = []
        admm.reports = list(admm.pool.ask("take", {k: (own,) for k, own in weights.items()}).values())
        return held

    def _switch(self, able: list[int], price: Floats, owed: Floats) -> None:
        """Let regions change their binaries until they cover `owed`: by slot, the worth of what the rows lack."""
        pool = self.admm.pool
        least = 0.02 * float(owed.sum())
        order = price, 1.2 * owed, least, max(self.admm.seconds_left, LAST_RESORT_S)
        tried = pool.ask("try_switch", dict.fromkeys(able, order))
        chosen = list[int]()
        for k, (gain, relief) in sorted(tried.items(), key=lambda item: -min(item[1][0], item[1][1].sum())):
            covered = np.minimum(relief, owed)
            if gain > 0 and covered.sum() > max(least, 0.3 * relief.sum()):
                chosen.append(k)
                owed = owed - covered
        if chosen:
            self._model.set_bounds(self._columns[np.isin(self._owner, chosen)], 0.0, 0.0)
            self._add(pool.ask("switch", dict.fromkeys(chosen, ())))
        self._worth *= 2 if chosen else 10
        self._charge()

    def _add(self, offers: dict[int, DispatchOffer]) -> None:
        changes = np.array([(own.rows - self._first[k].rows).ravel() for k, own in offers.items()])
        packed = sparse.csr_array(np.where(abs(changes) > 1e-9, changes, 0.0))
        cost = np.array([own.cost - self._first[k].cost for k, own in offers.items()])
        once = sparse.eye_array(self.admm.pool.count, format="csr")[list(offers)]
        entries = sparse.hstack([once, packed[:, self._rows]])
        self._columns = np.append(self._columns, self._model.add_columns(cost, 0.0, np.inf, entries=entries))
        self._changes = sparse.vstack([self._changes, packed], format="csr")
        self._owner = np.append(self._owner, list(offers))

    def _join(self, rows: Ints) -> None:
        placed = sparse.eye_array(len(self._model.integer), format="csr")[self._columns]
        new = self._model.add_rows(self._changes[:, rows].T @ placed, self._low[rows], self._high[rows])
        each = sparse.eye_array(new[-1] + 1, format="csr")[new.repeat(2)]
        entries = sparse.diags_array(np.tile([1.0, -1.0], len(rows))) @ each
        self._slacks = np.append(
            self._slacks, self._model.add_columns(np.zeros(2 * len(rows)), 0.0, np.inf, entries=entries)
        )
        self._rows = np.append(self._rows, rows)
        self._charge()

    def _charge(self) -> None:
        """A total is dearer to miss than a line's limit, or shedding load would pass for relief."""
        factor = np.where(self._rows < self.admm.need.size, 3.0, 1.0).repeat(2)
        self._model.set_cost(factor * self._worth * self.admm.level, self._slacks)

    def _solve(self) -> tuple[float, dict[int, Floats], Floats, Floats]:
        """The best blend's value, each region's weights, the rows' prices, and what they lack."""
        while True:
            answer = self._model.solve()
            assert answer.x is not None
            weights = answer.x[self._columns]
            change = weights @ self._changes
            excess = np.maximum(change - self._high, self._low - change)
            if not len(broken := np.setdiff1d(np.flatnonzero(excess > self._exact), self._rows)):
                break
            self._join(broken)
        price = np.zeros(len(excess))
        price[self._rows] = -self._model.row_prices()[self.admm.pool.count :]
        by_region = {k: weights[self._owner == k] for k in self.admm.pool.everyone}
        return (
            answer.objective,
            by_region,
            price.reshape(self._shape),
            np.where(excess > self._exact, excess, 0.0).reshape(self._shape),
        )
