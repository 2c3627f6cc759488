"""One region as an agent. Its methods are the orders that it takes, and they return its answers."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from controllers.methods.release_and_fix.area import Area, AreaData
from controllers.methods.release_and_fix.offers import DispatchOffer, Offers
from controllers.methods.release_and_fix.unit_subproblem import Plants
from controllers.milp.problem import Solution
from controllers.milp.unit_commitment.system import GeneratingUnit, Rules, Source
from grid_models.arrays import Floats, Ints

NODE_WEIGHT = 0.3
"""The penalty on the network's quantities, against that on the totals."""


@dataclass(frozen=True, eq=False)
class RegionData:
    plants: Sequence[GeneratingUnit | Source]
    rules: Rules
    area: AreaData | None
    reserve_size: Floats


class Report(NamedTuple):
    totals: Floats
    """`(1 + reserves, slots)`: the region's output and reserves."""
    cost: float
    disagreement_mw: float
    """Summed over slots and nodes, between the output and what the region's network expects."""
    changed: bool = False
    pattern: int = 0
    """A hash, by which the coordinator knows binaries that it has tried."""


class Region:
    """The *totals* are its output and each required reserve, `(1 + reserves, slots)`."""

    def __init__(self, data: RegionData) -> None:
        self.totals = 1 + len(data.rules.required)
        self.slots = data.rules.slots
        self.plants = Plants(data.plants, data.rules, data.area is not None, data.reserve_size) if data.plants else None
        sizes = self.plants.size if self.plants else np.zeros(self.totals)
        self.size = sizes[: self.totals]
        self.area = None
        if data.area is not None:
            self.area = Area(data.area, sizes[self.totals :])
        self.penalty = 0.0
        self._best: tuple[Floats, Floats | None] | None = None
        self._aim: tuple[Floats, Floats, Floats]
        self._fed: Floats
        self._line_prices: Floats
        self._discount: Floats
        self._offers: Offers

    def introduce(self) -> tuple[Floats, float, tuple[Ints, Floats] | None]:
        """The sizes of its totals, what a slot at full output costs, and its network as seen from the boundary."""
        plants = self.plants.plants if self.plants else []
        full = sum(
            plant.generator.curve[-1][1]
            if isinstance(plant, GeneratingUnit)
            else np.mean(np.abs(plant.cost)) * plant.size_mw
            for plant in plants
        )
        return self.size, float(full), self.area.equivalent() if self.area else None

    def step(
        self, stage: str, price: Floats, target: Floats, penalty: float, tolerance: float, seconds: float
    ) -> Report:
        """Minimise (118), with the binaries as in `stage`: relax, release or fix."""
        area = self.area
        plants = self.plants
        penalties = np.full(self.totals, penalty)
        if area is not None:
            if self.penalty not in (0.0, penalty):
                area.rescale(penalty / self.penalty)
            area.watch(area.value[area.lines])
            price = np.vstack([price, area.prices(NODE_WEIGHT * penalty)[area.fed]])
            target = np.vstack([target, area.value[area.fed]])
            penalties = np.append(penalties, np.full(len(area.data.fed), NODE_WEIGHT * penalty))
        self.penalty = penalty
        self._aim = (price, target, penalties)
        if plants is None:
            return self.report()
        plants.aim(*self._aim)
        changed = False
        if stage == "release" or (stage == "fix" and plants.pattern is None):
            plants.drop_cuts()
            changed = plants.release(tolerance, seconds)
        else:
            plants.solve(fixed=stage == "fix")
        now = plants.quantities
        off = now[self.totals :] - target[self.totals :]
        if area is not None:
            area.centre[area.fed] += off
        return self.report(float(abs(off).sum()), changed)

    def offer(self, price: Floats, seconds: float) -> Report:
        """What its units would do for their own profit at these prices of the totals."""
        if (plants := self.plants) is not None:
            prices = np.vstack([price, np.zeros((len(plants.size) - self.totals, self.slots))])
            plants.aim(prices, 0 * prices, 0 * plants.size)
            plants.release(0.0, seconds)
        return self.report()

    def exchange(self, heard: dict[int, Floats]) -> dict[int, Floats]:
        assert self.area is not None
        return self.area.exchange(heard)

    def strengthen(self, seconds: float) -> bool:
        if self.plants is None:
            return False
        price, target, penalties = self._aim
        slope = (penalties / self.plants.size)[:, None] * (self.plants.quantities - target)
        return self.plants.strengthen(price - slope, seconds)

    def absorb(self, lacking: Floats, worth: tuple[float, float], tolerance: float | None, seconds: float) -> Report:
        """Take up as much as it can of what the totals lack, at `worth` for output and for reserve.

        Spare reserve may be given up. With a `tolerance` it may start and stop units.
        """
        assert self.plants is not None
        price, _, penalties = self._aim
        target = self.plants.quantities
        target[: self.totals] += lacking
        missing = np.zeros((2, len(target)))
        price = price.copy()
        missing[:, 0], missing[1, 1 : self.totals], price[: self.totals] = *worth, 0.0
        self.plants.aim(price, target, penalties, missing)
        if tolerance is None:
            self.plants.solve(fixed=True)
        else:
            self.plants.release(tolerance, seconds)
        return self.report()

    def quote(self, lacking: Floats, worth: tuple[float, float], tolerance: float, seconds: float) -> float:
        """What `absorb` would add to its cost, plus the worth of what would still be lacking."""
        assert self.plants is not None
        state = (self.plants.x, self.plants.pattern)
        before = self.report()
        after = self.absorb(lacking, worth, tolerance, seconds)
        self.plants.x, self.plants.pattern = state
        left = lacking + before.totals - after.totals
        return after.cost - before.cost + float(worth[0] * abs(left[0]).sum() + worth[1] * left[1:].clip(0.0).sum())

    def report(self, disagreement_mw: float = 0.0, changed: bool = False) -> Report:
        if (plants := self.plants) is None:
            return Report(np.zeros((self.totals, self.slots)), 0.0, 0.0)
        pattern = 0 if plants.pattern is None else hash(tuple(np.flatnonzero(plants.pattern).tolist()))
        return Report(plants.quantities[: self.totals], plants.cost(), disagreement_mw, changed, pattern)

    def keep(self) -> None:
        if self.plants is not None:
            self._best = self.plants.x, self.plants.pattern

    def restore(self) -> None:
        if self.plants is not None and self._best is not None:
            self.plants.x, self.plants.pattern = self._best

    def schedule(self) -> Solution:
        self.restore()
        return {} if self.plants is None else self.plants.schedule()

    def remember(self) -> tuple[Floats, Floats] | None:
        """Its network's multipliers, and which lines take part."""
        return None if self.area is None else (self.area.prices(NODE_WEIGHT * self.penalty), self.area.weight)

    def recall(self, on: dict[str, Floats], network: tuple[Floats, Floats] | None, penalty: float) -> None:
        """Start from the last window's commitment and multipliers."""
        if self.plants is not None:
            self.plants.suggest(on)
        if self.area is not None and network is not None:
            self.area.resume(*network, NODE_WEIGHT * penalty)

    def injections(self) -> Floats:
        """The equivalent, at its boundary, of its output less its demand."""
        assert self.area is not None
        output = np.zeros((0, self.slots)) if self.plants is None else self.plants.quantities[self.totals :]
        self._fed = self.area.net_output(output)
        return self.area.reduced(self._fed)

    def guess(self, output: Floats) -> Floats:
        """Like `injections`, for a total output that its nodes share by their capacity."""
        assert self.area is not None
        sizes = self.plants.size[self.totals :] if self.plants else np.zeros(0)
        self._fed = self.area.net_output(np.outer(sizes / sizes.sum(), output))
        return self.area.reduced(self._fed)

    def align(self, boundary_angles: Floats) -> None:
        assert self.area is not None
        self.area.align(self.area.angles(self._fed, boundary_angles))

    def overload(self, boundary_angles: Floats) -> float:
        """In MW, after `injections`."""
        assert self.area is not None
        return self.area.check(self.area.angles(self._fed, boundary_angles))

    def watched(self) -> tuple[Floats, Floats]:
        """The limits of its lines that have come near one."""
        assert self.area is not None
        network = self.area.data.network
        lines = self.area.watched
        return network.low_mw[lines], network.high_mw[lines]

    def probes(self, first: int, count: int) -> Floats:
        """The equivalent, at its boundary, of each of the `count` watched lines. Its own begin at `first`."""
        assert self.area is not None
        own = self.area.data.network.flow_matrix[self.area.watched].toarray()
        self._fed = own.T @ np.eye(len(own), count, first)
        return self.area.reduced(self._fed)

    def open_offers(self, at_boundary: Floats) -> DispatchOffer:
        """After `probes`: learn how its nodes load those lines, and offer the present dispatch."""
        assert self.area is not None
        factors = self.area.angles(self._fed, at_boundary).T
        data = self.area.data
        idle_mw = -factors[:, : len(data.demand_mw)] @ data.demand_mw
        self._offers = Offers(self.plants, self.totals, factors[:, data.fed], idle_mw, self._aim[0])
        return self._offers.present()

    def propose(self, weights: Floats, price: Floats, share: float, pull: float) -> DispatchOffer:
        return self._offers.propose(weights, price, share, pull)

    def try_switch(self, price: Floats, needed: Floats, tolerance: float, seconds: float) -> tuple[float, Floats]:
        return self._offers.try_switch((self._aim[0], self._aim[2]), price, needed, tolerance, seconds)

    def switch(self) -> DispatchOffer:
        return self._offers.switch()

    def take(self, weights: Floats) -> Report:
        self._offers.take(weights)
        return self.report()

    def line_prices(self) -> Floats:
        """The equivalent, at its boundary, of the multipliers of its lines."""
        assert self.area is not None
        area = self.area
        self._line_prices = area.line_prices(NODE_WEIGHT * self.penalty)
        self._fed = area.data.network.flow_matrix.T @ self._line_prices
        return area.reduced(self._fed)

    def congestion(self, at_boundary: Floats) -> tuple[Floats, float]:
        """After `line_prices`: the system price that its nodes imply, times its size, and its part of the bound."""
        assert self.area is not None
        area = self.area
        network = self.area.data.network
        prices = self._line_prices
        discount = area.angles(self._fed, at_boundary)
        self._discount = discount[area.data.fed]
        limits = np.where(prices > 0, network.high_mw[:, None], np.where(prices < 0, network.low_mw[:, None], 0.0))
        fixed = -float((prices * limits).sum() + (discount[: len(area.laplacian)] * area.data.demand_mw).sum())
        if self.plants is None:
            return np.zeros(self.slots), fixed
        return self.plants.size[self.totals :] @ (self._aim[0][self.totals :] + self._discount), fixed

    def least(self, price: Floats, seconds: float) -> float:
        """Its term of the Lagrangian, after `congestion` if there is a network."""
        if self.plants is None:
            return 0.0
        return self.plants.least(price if self.area is None else np.vstack([price, -self._discount]), seconds)


class RegionHost:
    """The regions of one process, which keeps their models for as long as it lives."""

    def __init__(self, data: dict[int, RegionData]) -> None:
        self._data = data
        self._regions = dict[int, Region]()

    def call(self, order: str, arguments: dict[int, tuple]) -> dict[int, tuple[object, float]]:
        """Each region's answer, and the CPU time that it took."""
        answers = {}
        for number, given in arguments.items():
            began = time.thread_time()
            if number not in self._regions:
                self._regions[number] = Region(self._data[number])
            answers[number] = getattr(self._regions[number], order)(*given), time.thread_time() - began
        return answers
