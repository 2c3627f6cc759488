"""Sharing ADMM (Boyd et al., Distributed Optimization and Statistical Learning via ADMM, section 7.3), by node.

Ours are the scaling of steps by ratings, the adaptive penalty, the certificate, and the correction of the limits by AC
power flow while the iteration runs.
"""

import time
from dataclasses import dataclass

import numpy as np

from controllers.methods.admm.agents import Agents
from controllers.methods.admm.coordinator import Coordinator
from controllers.methods.method import Method
from controllers.problem import Plan, Problem
from grid_models.arrays import Floats

MOST_ROUNDS = 3000
CHECK_EVERY = 5
ADAPT_EVERY = 10


@dataclass(frozen=True)
class Certificate:
    cost: float
    bound: float
    gap_percent: float
    holds: bool


class Admm(Method):
    """In each round the agents take a proximal step at their prices, and the coordinator projects their sums."""

    _stiffness = 0.3
    """The penalty over the price level. It is kept between steps."""

    def plan(self, problem: Problem) -> Plan:
        agents = Agents(problem, self.channel)
        iteration = Iteration(problem, agents, self._stiffness * problem.price_level)
        status = iteration.run(MOST_ROUNDS)
        proof = iteration.proof or iteration.certify()
        return Plan(agents.schedules, status, proof.cost, proof.bound, proof.gap_percent)


class Iteration:
    def __init__(self, problem: Problem, agents: Agents, penalty: float) -> None:
        self.problem, self.limits, self.agents, self.penalty = problem, problem.limits, agents, penalty
        self.weight, self.totals = agents.introduce()
        self.coordinator = Coordinator(problem.objective, problem.limits, self.weight)
        self.coordinator.pressure = problem.objective.curvature @ self.totals
        self.proof: Certificate | None = None
        self._correct()
        self._anchor = (self.totals, self.surcharge)

    def run(self, most_rounds: int) -> str:
        correct_at = CHECK_EVERY
        for count in range(1, most_rounds + 1):
            self._round()
            if time.monotonic() > self.problem.deadline:
                return "deadline"
            if count % CHECK_EVERY and count > 2:
                continue
            good = self._good()
            if good or count >= correct_at:
                correct_at = count + max(2 * CHECK_EVERY, count // 2)
                if self._correct() and good and self._good():
                    return "optimal"
            if count % ADAPT_EVERY == 0:
                self._adapt()
        return "round limit"

    def _round(self) -> None:
        totals = self.agents.answer(self.problem.objective.price + self.surcharge, self.penalty)
        self.surcharge = self.coordinator.project(2 * totals - self.totals, self.surcharge, self.penalty)
        self.totals, self.proof = totals, None

    def _correct(self) -> bool:
        exact = self.limits.correct(self.totals)
        self.coordinator.ceiling = self.problem.excess_prices()
        np.minimum(self.limits.multipliers, self.coordinator.ceiling, out=self.limits.multipliers)
        self.surcharge: Floats = self.coordinator.surcharge()
        self.proof = None
        return exact

    def _good(self) -> bool:
        return self.limits.hold(self.totals) and self.certify().gap_percent <= self.problem.gap_percent

    def certify(self) -> Certificate:
        problem, limits = self.problem, self.limits
        own, least = self.agents.costs(problem.objective.price + self.surcharge)
        cost, bound = problem.shared_cost(self.totals) + own, least - self.coordinator.rent()
        # What a plan gains from the excess that the tolerance allows does not count in its favour.
        priced = (limits.multipliers > 0) & (limits.bound >= 0)
        unearned = float(limits.multipliers[priced] @ np.maximum(limits.excess(self.totals)[priced], 0.0))
        gap = max(cost + unearned - bound, unearned) / problem.scale(cost, self.totals)
        self.proof = Certificate(cost, bound, 100 * gap, limits.hold(self.totals))
        return self.proof

    def _adapt(self) -> None:
        used = self.weight > 0
        moved = np.square(self.totals - self._anchor[0])[used].sum(axis=1) @ (1 / self.weight[used])
        repriced = np.square(self.surcharge - self._anchor[1]).sum(axis=1) @ self.weight
        self._anchor = (self.totals, self.surcharge)
        if moved > 0 and repriced > 0:
            self.penalty *= float(np.clip(np.sqrt(repriced / moved) / self.penalty, 0.1, 10)) ** 0.5
