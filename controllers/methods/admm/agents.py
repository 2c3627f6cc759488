"""The devices' side of ADMM. Only sums by node leave it, and only through the channel."""

import numpy as np

from controllers.communication.channel import Channel
from controllers.problem import Problem
from grid_models.arrays import Floats


class Agents:
    """Each holds its own schedule, and moves it a step in answer to its node's prices."""

    def __init__(self, problem: Problem, channel: Channel) -> None:
        self.problem, self.channel, self.fleets = problem, channel, problem.fleets
        self.schedules = [fleet.idle() for fleet in self.fleets]
        self._spare = [fleet.idle() for fleet in self.fleets]
        self._targets = self.schedules if problem.start is None else list(problem.start)

    def introduce(self) -> tuple[Floats, Floats]:
        """The sum of the ratings at each port, and the totals that the agents start from."""
        weight = np.zeros((self.problem.ports // self.problem.nodes, self.problem.nodes))
        for fleet in self.fleets:
            weight[: fleet.channels] += np.bincount(fleet.node, fleet.rating_kw, self.problem.nodes)
        return weight.ravel(), self._gather(self.problem.totals(self._targets), per_slot=3, more=1)

    def answer(self, prices: Floats, penalty: float) -> Floats:
        """The totals after every agent's proximal step."""
        prices = self._broadcast(prices)
        for fleet, target, out in zip(self.fleets, self._targets, self._spare, strict=True):
            fleet.nearest(target, prices, penalty, self.problem.need_price, out)
        self.schedules, self._spare = self._spare, self.schedules
        self._targets = self.schedules
        return self._gather(self.problem.totals(self.schedules))

    def costs(self, prices: Floats) -> tuple[float, float]:
        """The sum of their own costs now, and of the least that each could pay in all at `prices`."""
        prices, need_price = self._broadcast(prices), self.problem.need_price
        own = sum(fleet.cost(x, need_price) for fleet, x in zip(self.fleets, self.schedules, strict=True))
        least = sum(fleet.least_cost(prices, need_price) for fleet in self.fleets)
        own, least = self._gather(np.array([own, least]), per_slot=0, more=2)
        return float(own), float(least)

    def _broadcast(self, prices: Floats) -> Floats:
        self.channel.begin_round()
        for fleet in self.fleets:
            self.channel.broadcast(prices, len(fleet), fleet.channels * fleet.slots + 1)
        return self.problem.by_node(prices)

    def _gather(self, sums: Floats, per_slot: int = 1, more: int = 0) -> Floats:
        for fleet in self.fleets:
            self.channel.gather(sums, len(fleet), per_slot * fleet.channels * fleet.slots + more)
        return sums
