"""The coordinator's side of consensus ADMM, Algorithm 9. It hears totals and boundary values, never a unit's data."""

import time
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from controllers.methods.release_and_fix.offers import DispatchOffer
from controllers.methods.release_and_fix.region import NODE_WEIGHT, Report
from controllers.methods.release_and_fix.region_pool import RegionPool
from grid_models.arrays import Floats
from grid_models.power_flow.dc import grounded_solve

EXACT = 1e-8
"""What a total may lack, as a share of the peak demand, once it is settled."""
LAST_RESORT_S = 1.0
"""What a region gets for a repair after the time limit."""
EXCHANGES = 3
"""Between neighbours, in each iteration. They cost far less than a solve of the generators."""
SUBPROBLEM_GAP = 3e-4
"""Of all regions together, as a share of the cost."""


class Residuals(NamedTuple):
    """Of one iteration, as shares of the demand."""

    primal: float
    dual: float
    changed: bool


class Consensus:
    """Arrays are `(regions, totals, slots)`. The totals are the output and then each required reserve.

    `centre` holds each region's target less its scaled multiplier, as in `Area`. The penalty is in units of the price
    level: at 1, a region that strays by its whole capacity pays that price for the last MW.
    """

    def __init__(self, pool: RegionPool, need: Floats, deadline: float) -> None:
        self.pool = pool
        self.need = need
        self.deadline = deadline
        sizes, costs, equivalents = zip(*pool.tell("introduce"), strict=True)
        self.size = np.array(sizes)[:, :, None]
        self.share = self.size / self.size.sum(axis=0)
        self.level = max(abs(sum(costs)) / float(self.size[:, 0].sum()), 1e-6)
        self.demand = max(float(abs(need[0]).sum()), 1e-3 * float(self.size[:, 0].sum()))
        self.centre = self.share * need
        self.penalty = 1.0
        self.centre[:, 0] -= 0.5 * self.size[:, 0]
        self.reports = [Report(totals, 0.0, 0.0) for totals in self.share * need]
        self._stages: Sequence[str] = ()
        self.iterations = 0
        self.networked = equivalents[0] is not None
        if self.networked:
            ports = np.unique(np.concatenate([nodes for nodes, _ in equivalents]))
            self._ports = [np.searchsorted(ports, nodes) for nodes, _ in equivalents]
            rows = np.concatenate([at.repeat(len(at)) for at in self._ports])
            columns = np.concatenate([np.tile(at, len(at)) for at in self._ports])
            entries = np.concatenate([matrix.ravel() for _, matrix in equivalents])
            self._boundary = sparse.csc_array((entries, (rows, columns)))
            outputs = {k: (self.share[k, 0] * need[0],) for k in pool.everyone}
            self._at_boundary("align", list(pool.ask("guess", outputs).values()))

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.perf_counter()

    @property
    def cost(self) -> float:
        return sum(report.cost for report in self.reports)

    @property
    def pattern(self) -> tuple[int, ...]:
        return tuple(report.pattern for report in self.reports)

    @property
    def lacking(self) -> Floats:
        """`(totals, slots)`. It is negative for a surplus."""
        return self.need - sum(report.totals for report in self.reports)

    @property
    def price(self) -> Floats:
        return self.penalty * self.level * self._shortfall() / self.size.sum(axis=0)

    @property
    def value(self) -> float:
        """The cost, with what the totals lack bought at the present prices."""
        return self.cost + float((self.price * self.lacking).sum())

    def _shortfall(self) -> Floats:
        shortfall = self.need - self.centre.sum(axis=0)
        shortfall[1:] = np.maximum(shortfall[1:], 0.0)
        return shortfall

    def _targets(self) -> Floats:
        """(116), with shares by capacity."""
        return self.centre + self.share * self._shortfall()

    def set_penalty(self, penalty: float) -> None:
        targets = self._targets()
        self.centre = targets + (self.centre - targets) * self.penalty / penalty
        self.penalty = penalty

    def set_price(self, price: Floats) -> None:
        self.centre = self._targets() - self.size * price / (self.penalty * self.level)

    def iterate(self, stage: str | Sequence[str]) -> Residuals:
        """One iteration with the binaries of all regions, or of each, in the stage relax, release or fix."""
        pool = self.pool
        targets = self._targets()
        price = self.price
        stages = [stage] * pool.count if isinstance(stage, str) else stage
        shared = self.penalty * self.level, self._tolerance, max(self.seconds_left, 0.0)
        orders = {k: (stages[k], price, targets[k], *shared) for k in pool.everyone}
        # A new stage has to reach everyone. Within one, a silent region's old values stand.
        heard = pool.ask("step", orders, insist=stages != self._stages)
        self._stages = stages
        for k, report in heard.items():
            self.centre[k] += report.totals - targets[k]
            self.reports[k] = report
        pool.exchange(EXCHANGES)
        self.iterations += 1
        lacking = self.lacking
        lacking[1:] = np.where(price[1:] > 0, lacking[1:], np.maximum(lacking[1:], 0.0))
        primal = float(abs(lacking).sum()) + NODE_WEIGHT * sum(report.disagreement_mw for report in self.reports)
        dual = self.penalty * float(abs(self._targets() - targets)[:, 0].sum())
        return Residuals(primal / self.demand, dual / self.demand, any(report.changed for report in heard.values()))

    @property
    def _tolerance(self) -> float:
        return SUBPROBLEM_GAP * max(abs(self.cost), 0.1 * self.level * self.demand) / self.pool.count

    def settle(self, release: bool = False) -> bool:
        """Ours: the regions take up, one after another, what ADMM leaves over. Whether the totals then hold.

        With `release` they may start and stop units for it, and the cheapest goes first.
        """
        worth = (1000 if release else 20) * max(self.level, float(abs(self.price).max()))
        seconds = max(self.seconds_left, LAST_RESORT_S)
        exact = EXACT * max(float(abs(self.need[0]).max()), 1.0)
        able = [k for k in np.argsort(-self.size[:, 0, 0], kind="stable").tolist() if self.size[k, 0, 0]]
        self.reports = self.reports if self.pool.channel.reliable else self.pool.tell("report")
        if release:
            quotes = self.pool.ask(
                "quote", dict.fromkeys(able, (self.lacking, (worth, worth / 2), self._tolerance, seconds))
            )
            able.sort(key=quotes.__getitem__)
        # In the middle pass reserve comes first: a region may lower its output for it, which another then makes up.
        for reserve_worth, k in product(np.array([0.5, 2.0, 0.5]) * worth, able):
            if self._worst_lack() <= exact:
                break
            order = self.lacking, (worth, reserve_worth), self._tolerance if release else None, seconds
            self.reports[k] = self.pool.ask("absorb", {k: order})[k]
        return self._worst_lack() <= exact

    def _worst_lack(self) -> float:
        lacking = self.lacking
        return float(max(abs(lacking[0]).max(), lacking[1:].max(initial=0.0)))

    def overload_mw(self) -> float:
        """The worst, in the DC power flow of the present outputs."""
        return max(self._at_boundary("overload", self.pool.tell("injections"))) if self.networked else 0.0

    def open_offers(self) -> tuple[Floats, Floats, list[DispatchOffer]]:
        """The limits of the lines that have come near one, and each region's present dispatch as an offer."""
        low, high = zip(*self.pool.tell("watched"), strict=True)
        firsts = np.cumsum([0, *map(len, low)]).tolist()
        probes = self.pool.ask("probes", {k: (firsts[k], firsts[-1]) for k in self.pool.everyone})
        return np.concatenate(low), np.concatenate(high), self._at_boundary("open_offers", list(probes.values()))

    def bound(self) -> float:
        """The Lagrangian bound at the present multipliers, with whole binaries. It holds for any multipliers."""
        price = self.price
        fixed = 0.0
        if self.networked:
            levels, parts = zip(*self._at_boundary("congestion", self.pool.tell("line_prices")), strict=True)
            price[0] = price[0] + sum(levels) / self.size[:, 0].sum()
            fixed = sum(parts)
        return (
            fixed + float((price * self.need).sum()) + sum(self.pool.tell("least", price, max(self.seconds_left, 0.0)))
        )

    def _at_boundary(self, order: str, equivalents: Sequence[Floats]) -> list:
        """Solve the DC power flow among the boundary nodes, and give each region its angles with this order."""
        fed = np.zeros((self._boundary.shape[0], equivalents[0].shape[1]))
        for at, equivalent in zip(self._ports, equivalents, strict=True):
            fed[at] += equivalent
        angles = grounded_solve(self._boundary, fed)
        return list(self.pool.ask(order, {k: (angles[at],) for k, at in enumerate(self._ports)}).values())
