"""The devices' side of ADMM. Only sums by node leave it, and only through the channel."""

import numpy as np
from numba import njit

from controllers.communication.channel import Channel
from controllers.problem import Problem
from grid_models.arrays import Floats, Ints


class Agents:
    """Each holds a *point*, from which it takes a proximal step at its node's prices to get its *schedule*.

    The next point is the last one mirrored in the schedule, and drawn back towards an *anchor*: the schedule at the
    last restart.
    """

    def __init__(self, problem: Problem, channel: Channel) -> None:
        self.problem, self.channel, self.fleets = problem, channel, problem.fleets
        self.schedules = [fleet.idle() for fleet in self.fleets]
        self._anchors = (
            [fleet.idle() for fleet in self.fleets] if problem.start is None else [x.copy() for x in problem.start]
        )
        self._points = [anchor.copy() for anchor in self._anchors]

    def introduce(self) -> tuple[Floats, Floats]:
        """The sum of the ratings at each port, and the totals that the agents start from."""
        weight = np.zeros((self.problem.ports // self.problem.nodes, self.problem.nodes))
        for fleet in self.fleets:
            weight[: fleet.channels] += np.bincount(fleet.node, fleet.rating_kw, self.problem.nodes)
        self._gather(per_slot=3, more=1)
        return weight.ravel(), self.problem.totals(self._anchors)

    def answer(self, prices: Floats, penalty: float, pull: float) -> tuple[Floats, float, float]:
        """The new schedules' totals, and their squared distances from points and anchors, over the ratings."""
        prices = self._broadcast(prices)
        totals, step, drift = np.zeros(prices.shape), 0.0, 0.0
        for fleet, point, anchor, schedule in zip(
            self.fleets, self._points, self._anchors, self.schedules, strict=True
        ):
            fleet.nearest(point, prices, penalty, self.problem.need_price, schedule)
            moves = _move_on(schedule, point, anchor, pull, fleet.node, fleet.rating_kw, totals)
            step, drift = step + moves[0], drift + moves[1]
        self._gather(per_slot=1, more=2)
        return totals.reshape(-1, self.problem.slots), step, drift

    def restart(self) -> None:
        """Take the schedules as points and anchors. The word goes with the next prices."""
        for point, anchor, schedule in zip(self._points, self._anchors, self.schedules, strict=True):
            point[:] = anchor[:] = schedule

    def costs(self, prices: Floats) -> tuple[float, float]:
        """The sum of their own costs now, and of the least that each could pay in all at `prices`."""
        prices, need_price = self._broadcast(prices), self.problem.need_price
        own = sum(fleet.cost(x, need_price) for fleet, x in zip(self.fleets, self.schedules, strict=True))
        least = sum(fleet.least_cost(prices, need_price) for fleet in self.fleets)
        self._gather(per_slot=0, more=2)
        return own, least

    def _broadcast(self, prices: Floats) -> Floats:
        self.channel.begin_round()
        for fleet in self.fleets:
            self.channel.broadcast(prices, len(fleet), fleet.channels * fleet.slots + 3)
        return self.problem.by_node(prices)

    def _gather(self, per_slot: int, more: int) -> None:
        for fleet in self.fleets:
            self.channel.gather(0.0, len(fleet), per_slot * fleet.channels * fleet.slots + more)


@njit(cache=True, fastmath={"reassoc", "contract"})
def _move_on(
    schedule: Floats, point: Floats, anchor: Floats, pull: float, node: Ints, rating: Floats, totals: Floats
) -> tuple[float, float]:
    step, drift = 0.0, 0.0
    for device in range(schedule.shape[0]):
        for channel in range(schedule.shape[1]):
            new, old, home = schedule[device, channel], point[device, channel], anchor[device, channel]
            sums, own_step, own_drift = totals[channel, node[device]], 0.0, 0.0
            for slot in range(len(new)):
                change = new[slot] - old[slot]
                sums[slot] += new[slot]
                own_step += change * change
                own_drift += (new[slot] - home[slot]) ** 2
                old[slot] = (1 - pull) * (new[slot] + change) + pull * home[slot]
            step, drift = step + own_step / rating[device], drift + own_drift / rating[device]
    return step, drift
