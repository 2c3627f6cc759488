"""ADMM's agents behind a channel that loses, delays or cuts messages, or that keeps a log of them."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from controllers.communication.channel import Channel
from controllers.communication.members import by_fleet
from controllers.formulation.limits.residual import ResidualLimits
from controllers.formulation.problem import Problem
from controllers.methods.admm.agents import Agents, OutOfRoundsError
from grid_models.arrays import Bools, Floats

LATE_SHARE = 0.002
"""The coordinator waits for as long as all but this share of the answers should take."""
FEWEST_ITERATIONS = 30
"""Under a budget of rounds it waits less, so as to get through this many iterations."""
MOST_ROUNDS = 30_000


class SilenceError(Exception):
    """More devices have been given up on, which makes it another problem."""


class RemoteAgents(Agents):
    """The coordinator repeats each call to those that have not answered, and then goes on with what it last heard.

    A call says which of the agent's answers came in last, so an agent whose answer was lost goes back to that one.
    One that stays silent is `unresponsive` for the rest of the step: the others plan around its fallback.
    """

    def __init__(self, problem: Problem, channel: Channel) -> None:
        self.whole = problem
        self.star = channel.star(problem)
        self._alone = list(problem.start or [fleet.safe() for fleet in problem.fleets])
        super().__init__(replace(problem, start=self._alone), channel)
        self._steps = self.schedules
        self.schedules = [x.copy() for x in self._alone]
        self.unresponsive, self._silent_for = np.zeros(self.star.agents, bool), np.zeros(self.star.agents, np.int64)
        self._sizes = np.concatenate([np.full(len(fleet), fleet.components * fleet.slots) for fleet in self.fleets])
        self._wait = self.star.patience(LATE_SHARE)
        if (budget := channel.conditions.rounds) is not None:
            self._wait = min(self._wait, max(budget // FEWEST_ITERATIONS, self.star.patience(0.6)))
        self.replaced = 0
        """How many answers had to be replaced by earlier ones."""

    def reduced(self) -> Problem:
        """The problem of the devices that still answer. Their next iteration starts where the last one ended."""
        whole = self.whole
        masks = by_fleet(self.unresponsive, self.fleets)
        if self.unresponsive.any():
            fixed = whole.totals([x * mask[:, None, None] for x, mask in zip(self._alone, masks, strict=True)])
            self.problem = replace(
                whole, objective=whole.objective.with_fixed(fixed), limits=ResidualLimits(whole.limits, fixed)
            )
            for schedule, mask in zip(self.schedules, masks, strict=True):
                schedule[mask] = 0.0
            self.restart()
        return self.problem

    def outcome(self) -> list[Floats]:
        """The schedules last heard, with the unresponsive devices at their fallback."""
        return self._with_unresponsive(self.schedules)

    def introduce(self) -> tuple[Floats, Floats]:
        """Nothing is sent: ratings are on record, and the coordinator starts from the plans that it handed out."""
        weight = np.zeros((self.problem.ports // self.problem.nodes, self.problem.nodes))
        for fleet, unresponsive in zip(self.fleets, by_fleet(self.unresponsive, self.fleets), strict=True):
            weight[: fleet.components] += np.bincount(fleet.node, fleet.rating_kw * ~unresponsive, self.problem.nodes)
        return weight.ravel(), self.problem.totals(self._anchors)

    def costs(self, prices: Floats) -> tuple[float, float]:
        """The bound needs an answer to these very prices from everyone, so none is replaced."""
        prices = self.problem.by_node(prices)
        shortfall_penalty = self.shortfall_penalty
        private = sum(fleet.cost(x, shortfall_penalty) for fleet, x in zip(self.fleets, self.outcome(), strict=True))
        answers = self._device_costs(prices) if self.channel.log is not None else ()
        if not self._call("costs", prices, answers, 2, self.star.patience(), 0)[~self.unresponsive].all():
            return private, -np.inf
        if not self.unresponsive.any():
            return private, sum(fleet.dual_value(prices, shortfall_penalty) for fleet in self.fleets)
        best = [fleet.best_response(prices, shortfall_penalty) for fleet in self.fleets]
        masks = by_fleet(self.unresponsive, self.fleets)
        paying = self.problem.totals([x * ~mask[:, None, None] for x, mask in zip(best, masks, strict=True)])
        least = sum(
            fleet.cost(x, shortfall_penalty)
            for fleet, x in zip(self.fleets, self._with_unresponsive(best), strict=True)
        )
        return private, least + float(np.vdot(prices, paying))

    def _step(self, prices: Floats, penalty: float) -> None:
        if self._out_of_rounds() or self.channel.traffic.rounds >= MOST_ROUNDS:
            raise OutOfRoundsError
        for fleet, point, step in zip(self.fleets, self._points, self._steps, strict=True):
            fleet.prox(point, prices, penalty, self.shortfall_penalty, step)
        answers = [row for x in self._steps for row in x] if self.channel.log is not None else ()
        answered = self._call("schedule", prices, answers, self._sizes + 2, self._wait, 1)
        self.replaced += int((~answered & ~self.unresponsive).sum())
        for schedule, step, mask in zip(self.schedules, self._steps, by_fleet(answered, self.fleets), strict=True):
            np.copyto(schedule, step, where=mask[:, None, None])
        if (silent := ~self.unresponsive & (self._silent_for >= self.star.patience())).any():
            self.unresponsive |= silent
            raise SilenceError

    def _call(
        self, topic: str, prices: Floats, answers: Sequence[Floats], size: np.ndarray | int, wait: int, spare: int
    ) -> Bools:
        """Who answers within `wait` rounds. `spare` rounds of the budget are left over."""
        channel = self.channel
        began = self.channel.traffic.rounds
        if channel.conditions.rounds is not None:
            wait = min(wait, max(channel.conditions.rounds - spare, 1) - began)
        if time.monotonic() > self.problem.deadline:
            wait = min(wait, self.star.patience(0.6))
        asked = (
            [prices[: fleet.components, node] for fleet in self.fleets for node in fleet.node]
            if channel.log is not None
            else ()
        )
        _, answered = self.star.call(topic, ~self.unresponsive, asked, answers, (self._sizes + 3, size), wait)
        self._silent_for = np.where(answered, 0, self._silent_for + channel.traffic.rounds - began)
        return answered

    def _with_unresponsive(self, schedules: Sequence[Floats]) -> list[Floats]:
        parts = zip(by_fleet(self.unresponsive, self.fleets), self._alone, schedules, strict=True)
        return [np.where(unresponsive[:, None, None], alone, x) for unresponsive, alone, x in parts]

    def _device_costs(self, prices: Floats) -> list[Floats]:
        """For the log: each device's cost now and its least at `prices`, both counted from its cost when idle.

        A fleet gives only the sums, which are all that the coordinator uses.
        """
        shortfall_penalty = self.shortfall_penalty
        rows = []
        for fleet, schedule in zip(self.fleets, self.schedules, strict=True):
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
