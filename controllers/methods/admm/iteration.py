"""The coordinator's loop: rounds, restarts, corrections of the limits, and the certificate.

Additions to plain ADMM: steps are scaled by ratings; each step is reflected and drawn back towards an anchor, with
restarts (Halpern's iteration); the penalty adapts; and the limits are corrected by AC power flow as it runs.
"""

import time
from dataclasses import dataclass

import numpy as np
from numba import njit

from controllers.formulation.problem import Problem
from controllers.formulation.status import Status
from controllers.methods.admm.agents import Agents
from controllers.methods.admm.coordinator import Coordinator
from grid_models.arrays import Floats

CHECK_EVERY = 3
SHORTEST_RUN = 6
"""Rounds between restarts."""
STIFFNESS_RANGE = (1e-4, 1e6)


@dataclass(frozen=True)
class Certificate:
    cost: float
    bound: float
    gap_percent: float


class AdmmIteration:
    """`totals` and `price_adder` belong to the agents' latest schedules. Points and anchors are pairs of the same."""

    price_adder: Floats

    def __init__(self, problem: Problem, agents: Agents, penalty: float) -> None:
        self.problem = problem
        self.limits = problem.limits
        self.agents = agents
        self.penalty = penalty
        self.weight, self.totals = agents.introduce()
        self.coordinator = Coordinator(problem.objective, problem.limits, self.weight)
        self.coordinator.quadratic_dual = problem.objective.quadratic_dual(self.totals)
        self._costs: tuple[float, float] | None = None
        """The agents' answer to the latest call for their costs, while it holds."""
        # With P and Q to trade, the optimum moves a little with the rows' slopes, so part of the gap is kept for that.
        self._goal_percent = problem.gap_percent * (1.0 if problem.ports == problem.nodes else 0.5)
        self._hull_bound: float | None = None
        """The bound of the convex relaxation, from before batteries had to choose between charging and discharging."""
        self._correct()
        self._anchor, self._point = (self.totals, self.price_adder), (self.totals.copy(), self.price_adder.copy())
        self._age = 0
        self._drift = 0.0
        self._residual = self._first_residual = self._checked_residual = np.inf

    def run(self, most_rounds: int) -> Status:
        """A plan that is optimal only for the directions that stores have chosen is a "local optimum"."""
        status = Status.ROUND_LIMIT
        try:
            status = self._iterate(most_rounds)
        finally:
            self._free_directions(status == Status.OPTIMAL and self._hull_bound is None)
        if status == Status.OPTIMAL and self._hull_bound is not None:
            return Status.OPTIMAL if self.certify().gap_percent <= self.problem.gap_percent else Status.LOCAL_OPTIMUM
        return status

    def _iterate(self, most_rounds: int) -> Status:
        correct_at = CHECK_EVERY
        for count in range(1, most_rounds + 1):
            self._round()
            if time.monotonic() > self.problem.deadline:
                return Status.DEADLINE
            if count % CHECK_EVERY and count > 1:
                continue
            converged = self._converged()
            if converged or count >= correct_at:
                correct_at = count + max(4 * CHECK_EVERY, count // 2)
                if self._correct() and converged and self._converged():
                    if not self._fix_directions():
                        return Status.OPTIMAL
                    continue
            if self._age >= SHORTEST_RUN and self._should_restart(count):
                self._restart(count)
            self._checked_residual = self._residual
        return Status.ROUND_LIMIT

    def certify(self) -> Certificate:
        """The plan's cost and a lower bound: by weak duality, the agents' dual values less the dual constant."""
        problem = self.problem
        self._costs = self._costs or self.agents.costs(problem.objective.price + self.price_adder)
        cost = problem.shared_cost(self.totals) + self._costs[0]
        # A plan that uses the tolerance of the rows can cost less than any that keeps them exactly.
        bound = self._costs[1] - self.coordinator.dual_constant()
        bound = min(bound if self._hull_bound is None else max(bound, self._hull_bound), cost)
        return Certificate(cost, bound, 100 * (cost - bound) / problem.scale(cost, self.totals))

    def _converged(self) -> bool:
        return self.limits.hold(self.totals) and self.certify().gap_percent <= self._goal_percent

    def _round(self) -> None:
        totals, price_adder = self._point
        halpern_weight = 1 / (self._age + 2)
        prices = self.problem.objective.price + price_adder
        self.totals, step, self._drift = self.agents.answer(prices, self.penalty, halpern_weight)
        self.price_adder = self.coordinator.project(self.totals, totals, price_adder, self.penalty)
        crossed, size = _advance_point(
            self.totals, self.price_adder, *self._point, *self._anchor, halpern_weight, self.weight
        )
        # The length of the step, in the norm in which the iteration does not expand.
        self._residual = max(self.penalty * step - 2 * crossed + size / self.penalty, 0.0) ** 0.5
        if not self._age:
            self._first_residual = self._checked_residual = self._residual
        self._age = self._age + 1
        self._costs = None

    def _fix_directions(self) -> bool:
        """Make each battery choose one direction where it uses both in a slot. True if any did."""
        pairs = zip(self.problem.fleets, self.agents.schedules, strict=True)
        if not sum(fleet.fix_directions(schedule) for fleet, schedule in pairs):
            return False
        if self._hull_bound is None:
            self._hull_bound = self.certify().bound
        self._costs = None
        self._anchor_here()
        return True

    def _free_directions(self, unchanged: bool) -> None:
        for fleet, schedule in zip(self.problem.fleets, self.agents.schedules, strict=True):
            fleet.free_directions(schedule)
        if not unchanged:
            self.totals = self.problem.totals(self.agents.schedules)
            self._costs = None

    def _size(self, prices: Floats) -> float:
        return float(np.vdot(prices * self.weight[:, None], prices))

    def _should_restart(self, count: int) -> bool:
        """Whether the steps have shrunk enough, have stopped shrinking, or have gone on too long from one anchor."""
        shrunk = self._residual / max(self._first_residual, 1e-300)
        return shrunk <= 0.2 or (shrunk <= 0.8 and self._residual > self._checked_residual) or self._age >= 0.36 * count

    def _restart(self, count: int) -> None:
        """Restart from the latest iterate, with a penalty that balances the distances that prices and powers moved.

        The penalty does not fall while a limit is broken, and does not rise while only the gap is too wide.
        """
        repriced = self._size(self.price_adder - self._anchor[1])
        factor = 1.0
        if self._drift > 0 and repriced > 0:
            factor = float(np.clip((repriced / self._drift) ** 0.5 / self.penalty, 0.1, 10)) ** 0.5
        elif repriced > 0 or self._drift > 0:
            factor = 2.0 if repriced > 0 else 0.5
        self.penalty *= min(factor, 1.0) if self.limits.hold(self.totals) else max(factor, self._urgency(count))
        self.penalty = float(np.clip(self.penalty, *(self.problem.price_level * np.array(STIFFNESS_RANGE))))
        self._anchor_here()

    def _urgency(self, count: int) -> float:
        """A factor that raises the penalty when the gap has closed but a limit is broken, as cheap kvar can cause."""
        if self.problem.ports == self.problem.nodes or count < 3 * SHORTEST_RUN:
            return 1.0
        return float(np.clip(self._goal_percent / max(self.certify().gap_percent, 1e-9), 1.0, 3.0))

    def _anchor_here(self) -> None:
        self.agents.restart()
        self._anchor, self._point = (self.totals, self.price_adder), (self.totals.copy(), self.price_adder.copy())
        self._age = 0

    def _correct(self) -> bool:
        exact = self.limits.correct(self.totals)
        if self.problem.objective.correct(self.totals):
            self._costs = None
        self.coordinator.ceiling = self.problem.excess_prices()
        np.minimum(self.limits.multipliers, self.coordinator.ceiling, out=self.limits.multipliers)
        price_adder = self.coordinator.price_adder()
        if self._costs is not None and not np.array_equal(price_adder, self.price_adder):
            self._costs = None
        self.price_adder = price_adder
        return exact


@njit(cache=True, fastmath={"reassoc", "contract"})
def _advance_point(
    totals: Floats,
    price_adder: Floats,
    point_totals: Floats,
    point_adder: Floats,
    anchor_totals: Floats,
    anchor_adder: Floats,
    halpern_weight: float,
    weight: Floats,
) -> tuple[float, float]:
    """Mirror the point in place. Returns the product of both changes, and the weighted square of the price adder's."""
    crossed = 0.0
    size = 0.0
    for port in range(len(weight)):
        powers = point_totals[port]
        prices = point_adder[port]
        square = 0.0
        for slot in range(len(powers)):
            moved = totals[port, slot] - powers[slot]
            repriced = price_adder[port, slot] - prices[slot]
            crossed += moved * repriced
            square += repriced * repriced
            powers[slot] = (1 - halpern_weight) * (totals[port, slot] + moved) + halpern_weight * anchor_totals[
                port, slot
            ]
            prices[slot] = (1 - halpern_weight) * (price_adder[port, slot] + repriced) + halpern_weight * anchor_adder[
                port, slot
            ]
        size += weight[port] * square
    return crossed, size
