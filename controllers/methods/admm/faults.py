"""Which of ADMM's calls and answers get through a channel that loses, delays or cuts them, or that keeps a log."""

import time
from collections.abc import Sequence

import numpy as np

from controllers.communication.channel import Channel
from controllers.fleets.fleet import Fleet
from controllers.formulation.problem import Problem
from grid_models.arrays import Bools, Floats

LATE_SHARE = 0.002
"""The coordinator waits for as long as all but this share of the answers should take."""
FEWEST_ITERATIONS = 30
"""Under a budget of rounds it waits less, so as to get through this many iterations."""


class Faults:
    """The coordinator repeats each call to those that have not answered, and then goes on with what it last heard.

    A call says which of the agent's answers came in last, so an agent whose answer was lost goes back to that one.
    Arguments called `answers` are for the log alone.
    """

    def __init__(self, problem: Problem, channel: Channel) -> None:
        self._problem = problem
        self._channel = channel
        self._star = channel.star(problem)
        self._silent_for = np.zeros(self._star.agents, np.int64)
        self._sizes = np.concatenate([np.full(len(fleet), fleet.components * fleet.slots) for fleet in problem.fleets])
        self._wait = self._star.patience(LATE_SHARE)
        if (budget := channel.conditions.rounds) is not None:
            self._wait = min(self._wait, max(budget // FEWEST_ITERATIONS, self._star.patience(0.6)))

    def schedules(self, whom: Bools, prices: Floats, answers: Sequence[Floats]) -> Bools:
        """Whose new schedule is heard."""
        return self._call("schedule", whom, prices, answers, self._sizes + 2, self._wait, 1)

    def costs(self, whom: Bools, prices: Floats, answers: Sequence[Floats]) -> bool:
        """Whether all costs are heard. The bound needs an answer to these very prices from everyone."""
        return bool(self._call("costs", whom, prices, answers, 2, self._star.patience(), 0)[whom].all())

    def timed_out(self) -> Bools:
        return self._silent_for >= self._star.patience()

    def _call(
        self,
        topic: str,
        whom: Bools,
        prices: Floats,
        answers: Sequence[Floats],
        size: np.ndarray | int,
        wait: int,
        spare: int,
    ) -> Bools:
        """Who answers within `wait` rounds. `spare` rounds of the budget are left over."""
        channel = self._channel
        began = channel.traffic.rounds
        if channel.conditions.rounds is not None:
            wait = min(wait, max(channel.conditions.rounds - spare, 1) - began)
        if time.monotonic() > self._problem.deadline:
            wait = min(wait, self._star.patience(0.6))
        asked = (
            [prices[: fleet.components, node] for fleet in self._problem.fleets for node in fleet.node]
            if channel.log is not None
            else ()
        )
        _, answered = self._star.call(topic, whom, asked, answers, (self._sizes + 3, size), wait)
        self._silent_for = np.where(answered, 0, self._silent_for + channel.traffic.rounds - began)
        return answered


def device_costs(
    fleets: Sequence[Fleet], schedules: Sequence[Floats], prices: Floats, shortfall_penalty: float
) -> list[Floats]:
    """For the log: each device's cost now and its least at `prices`, both counted from its cost when idle.

    A fleet gives only the sums, which are all that the coordinator uses.
    """
    rows = []
    for fleet, schedule in zip(fleets, schedules, strict=True):
        best = fleet.best_response(prices, shortfall_penalty)
        trial = fleet.idle()
        idle = fleet.cost(trial, shortfall_penalty)
        for device, node in enumerate(fleet.node):
            costs = np.array([-idle, np.vdot(prices[: fleet.components, node], best[device]) - idle])
            for k, x in enumerate((schedule, best)):
                trial[device] = x[device]
                costs[k] += fleet.cost(trial, shortfall_penalty)
            trial[device] = 0.0
            rows.append(costs)
    return rows
