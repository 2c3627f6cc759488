"""Block coordinate descent on the merit function, by messages between the coordinator and the on/off devices.

The coordinator quotes a device the cost of each power level in each slot. The device answers with its cheapest feasible
schedule, and the coordinator accepts it if the sum of the merit and the device's private cost falls.
"""

import time
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from controllers.communication.channel import Channel
from controllers.communication.star import Star
from controllers.fleets.switched import SwitchedFleet
from controllers.formulation.problem import Problem
from controllers.rounding.coordinator import CoordinatorLedger, accept, quote
from grid_models.arrays import Bools, Floats, Ints

GROUPS = 24
"""Devices are asked in this many groups, one after another, so that each group can make up for those before it."""
HEIGHTS = (1.0, 4.0, 16.0, 100.0, 1e3, 1e6)
"""The weights of the exact penalty. It rises in steps, so that the devices that lose least by moving move first."""


class Negotiation:
    """Changes the switched fleets' `schedules` in place."""

    def __init__(self, problem: Problem, schedules: Sequence[Floats], channel: Channel) -> None:
        self.problem = problem
        self.schedules = schedules
        self.channel = channel
        self.fleets = {k: fleet for k, fleet in enumerate(problem.fleets) if isinstance(fleet, SwitchedFleet)}
        self.levels_kw = {k: fleet.levels_kw() for k, fleet in self.fleets.items()}
        self.costs = {k: np.full(len(fleet), np.inf) for k, fleet in self.fleets.items()}
        """The private cost that each device reported for its schedule. Infinite while that is the relaxed one."""
        self.silent = {k: np.zeros(len(fleet), bool) for k, fleet in self.fleets.items()}
        self._devices = sum(map(len, self.fleets.values()))
        self._rng = np.random.default_rng(channel.step)

    @property
    def over(self) -> bool:
        return self.channel.spent or time.monotonic() > self.problem.deadline

    def sweep(
        self, ledger: CoordinatorLedger, height: float, only_culprits: bool = False, only_needy: bool = False
    ) -> bool:
        """Ask each device once. True if any moved.

        `height` is the weight of the exact penalty. `only_culprits` asks only devices that could reduce a remaining
        violation, and `only_needy` only those that reported a private cost, such as unserved energy or discomfort.
        """
        groups = GROUPS
        moved = False
        if (budget := self.channel.conditions.rounds) is not None:
            groups = min(max((budget - self.channel.traffic.rounds) // 2, 1), groups)
        size = -(-self._devices // groups)
        for k, fleet in sorted(self.fleets.items(), key=lambda item: -item[1].rating_kw.mean()):
            waiting = self._rng.permutation(np.flatnonzero(~self.silent[k]))
            p_kw = self.schedules[k][:, 0]
            if only_needy:
                waiting = waiting[self.costs[k][waiting] > 0]
            if only_culprits:
                waiting = waiting[ledger.culprits(fleet.node, p_kw, self.levels_kw[k])[waiting]]
            while len(waiting) and not (self.over and np.isfinite(self.costs[k][waiting]).all()):
                index = waiting[:size]
                waiting = waiting[size:]
                changed = self._ask(k, index, ledger, height)
                moved |= changed
                if only_culprits and changed:
                    waiting = waiting[ledger.culprits(fleet.node[waiting], p_kw[waiting], self.levels_kw[k][waiting])]
        return moved

    def clear(self, ledger: CoordinatorLedger) -> None:
        """Raise the exact penalty until no limit is overrun, or no device moves even at the highest weight."""
        for height in (*HEIGHTS, *HEIGHTS[-1:] * 8):
            if self.over or not ledger.overrun().any():
                return
            if not self.sweep(ledger, height, only_culprits=True) and height == HEIGHTS[-1]:
                return

    def withdraw(self) -> None:
        """Count the devices that answer as drawing nothing, until each has made a new offer."""
        for k, costs in self.costs.items():
            self.schedules[k][~self.silent[k]] = 0.0
            costs[~self.silent[k]] = np.inf

    def count_question(self, answer_size: int) -> bool:
        """Count a round in which every device is sent its prices and answers. False if it could not be relied on."""
        if not self.channel.perfect or self.over:
            return False
        self.channel.begin_round()
        for fleet in self.problem.fleets:
            self.channel.count(len(fleet), fleet.components * fleet.slots)
            self.channel.count(len(fleet), answer_size)
        return True

    def _ask(self, k: int, index: Ints, ledger: CoordinatorLedger, height: float) -> bool:
        fleet = self.fleets[k]
        p_kw = self.schedules[k][:, 0]
        costs = self.costs[k]
        node = fleet.node[index]
        present_kw = p_kw[index]
        charges = quote(ledger, node, present_kw, self.levels_kw[k][index], height)
        offered_kw, cost = fleet.switch(index, charges, self.problem.shortfall_penalty)
        saving = costs[index] - cost
        if not (heard := self._exchange(k, index, charges, offered_kw, cost)).all():
            # A device that cannot be reached keeps what was agreed with it, or else follows its last plan.
            self.silent[k][index[~heard]] = True
            alone = fleet.safe() if self.problem.start is None else self.problem.start[k]
            unsettled = ~heard & np.isinf(saving)
            offered_kw[unsettled] = alone[index[unsettled], 0]
            saving[~heard & ~unsettled] = -np.inf
        taken = accept(ledger, node, offered_kw - present_kw, saving, height)
        p_kw[index[taken]] = offered_kw[taken]
        costs[index[taken]] = cost[taken]
        return bool(taken.any())

    @cached_property
    def _star(self) -> Star:
        return self.channel.star(self.problem)

    def _exchange(self, k: int, index: Ints, charges: Floats, offered_kw: Floats, cost: Floats) -> Bools:
        """Whose answers came back. Once the rounds are used up, the exchange is counted as part of the set-points'."""
        channel = self.channel
        sizes = (charges[0].size, offered_kw.shape[1] + 1)
        if channel.perfect or channel.spent:
            if not channel.spent:
                channel.begin_round()
            for size in sizes:
                channel.count(len(index), size)
            return np.ones(len(index), bool)
        star = self._star
        agents = index + sum(map(len, self.problem.fleets[:k]))
        whom = np.zeros(star.agents, bool)
        whom[agents] = True
        questions: list[Any] = [None] * star.agents
        answers = questions.copy()
        for agent, question, *answer in zip(agents, charges, offered_kw, cost, strict=True):
            questions[agent] = question
            answers[agent] = answer
        rounds = star.patience(1e-4)
        budget = channel.conditions.rounds
        rounds = rounds if budget is None else min(rounds, budget - channel.traffic.rounds)
        return star.call("switch", whom, questions, answers, sizes, rounds)[1][agents]
