"""The devices' side of ADMM. The coordinator uses only their sums by node, and their costs."""

from functools import partial

import numpy as np

from controllers.communication.channel import Channel
from controllers.formulation.problem import Problem
from controllers.methods.admm.shards import advance_points
from controllers.methods.admm.threads import answers
from grid_models.arrays import Floats

SHARE_BEFORE_ROUNDING = 0.6
"""Of a budget of rounds. On/off devices need the rest to agree on whole slots."""
THREAD_DEVICES = 500
"""With two fleets of this size, each fleet answers on a thread of its own."""


class OutOfRoundsError(Exception):
    """The step's budget of rounds is spent."""


class Agents:
    """The devices' step of ADMM, in its Douglas-Rachford form with Halpern's anchoring.

    Each device keeps a *point*. Its *schedule* is the proximal step from there at its node's prices. The next point is
    the last one reflected in the schedule, and averaged with an *anchor*: the schedule at the last restart. This class
    is for a perfect channel, on which messages need only be counted.
    """

    def __init__(self, problem: Problem, channel: Channel) -> None:
        self.problem = problem
        self.channel = channel
        self.shortfall_penalty = problem.shortfall_penalty
        """Sent with the prices. It is lower while only the violation counts."""
        self.fleets = problem.fleets
        self.schedules = [fleet.idle() for fleet in self.fleets]
        self._anchors = (
            [fleet.idle() for fleet in self.fleets] if problem.start is None else [x.copy() for x in problem.start]
        )
        self._points = [anchor.copy() for anchor in self._anchors]
        self.threaded = sum(len(fleet) >= THREAD_DEVICES for fleet in self.fleets) > 1
        self._budget = channel.conditions.rounds
        if self._budget is not None and any(fleet.discrete for fleet in self.fleets):
            self._budget = round(SHARE_BEFORE_ROUNDING * self._budget)

    def introduce(self) -> tuple[Floats, Floats]:
        """The sum of the ratings at each port, and the totals that the agents start from."""
        weight = np.zeros((self.problem.ports // self.problem.nodes, self.problem.nodes))
        for fleet in self.fleets:
            weight[: fleet.components] += np.bincount(fleet.node, fleet.rating_kw, self.problem.nodes)
            self.channel.count(len(fleet), 3 * fleet.components * fleet.slots + 1)
        return weight.ravel(), self.problem.totals(self._anchors)

    def answer(self, prices: Floats, penalty: float, halpern_weight: float) -> tuple[Floats, float, float]:
        """The new schedules' totals, and their squared distances from points and anchors, over the ratings."""
        prices = self.problem.by_node(prices)
        self._step(prices, penalty)
        totals = np.zeros(prices.shape)
        step = 0.0
        drift = 0.0
        for fleet, point, anchor, schedule in zip(
            self.fleets, self._points, self._anchors, self.schedules, strict=True
        ):
            moves = advance_points(schedule, point, anchor, halpern_weight, fleet.node, fleet.rating_kw, totals)
            step = step + moves[0]
            drift = drift + moves[1]
        return totals.reshape(-1, self.problem.slots), step, drift

    def restart(self) -> None:
        """Take the schedules as points and anchors. The order to do so travels with the next prices."""
        for point, anchor, schedule in zip(self._points, self._anchors, self.schedules, strict=True):
            point[:] = anchor[:] = schedule

    def costs(self, prices: Floats) -> tuple[float, float]:
        """The sum of the devices' private costs, and of their dual values at `prices`."""
        prices = self.problem.by_node(prices)
        shortfall_penalty = self.shortfall_penalty
        private = sum(fleet.cost(x, shortfall_penalty) for fleet, x in zip(self.fleets, self.schedules, strict=True))
        if self.channel.spent:
            return private, -np.inf
        self._count_round(per_slot=0)
        calls = [partial(fleet.dual_value, prices, shortfall_penalty) for fleet in self.fleets]
        return private, sum(answers(calls, self.threaded))

    def _step(self, prices: Floats, penalty: float) -> None:
        if self._out_of_rounds():
            raise OutOfRoundsError
        calls = [
            partial(fleet.prox, point, prices, penalty, self.shortfall_penalty, schedule)
            for fleet, point, schedule in zip(self.fleets, self._points, self.schedules, strict=True)
        ]
        answers(calls, self.threaded)
        self._count_round(per_slot=1)

    def _out_of_rounds(self) -> bool:
        """The last round of a budget is kept for the certificate."""
        return self._budget is not None and self.channel.traffic.rounds >= max(self._budget - 1, 1)

    def _count_round(self, per_slot: int) -> None:
        self.channel.begin_round()
        for fleet in self.fleets:
            self.channel.count(len(fleet), fleet.components * fleet.slots + 3)
            self.channel.count(len(fleet), per_slot * fleet.components * fleet.slots + 2)
