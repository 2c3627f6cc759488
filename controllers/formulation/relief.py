"""Limits that idle devices already break: the least violation first, and only then needs and cost.

The first stage minimises the sum of the squared violations, over the devices' physics alone, and makes no limit worse
than idle in any slot. Each violation is counted in its row's tolerances, so 0.01 pu weighs as much as 10 % of loading.
Squares make the answer unique, and lower the worst violation first. The second stage is the usual problem, with the
broken bounds eased to what the first has reached.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from controllers.fleets.fleet import PriceContext
from controllers.formulation.limits.linear import Limits
from controllers.formulation.objectives import Objective
from controllers.formulation.problem import Plan, Problem
from controllers.formulation.sites.connections import SIDES
from controllers.formulation.status import Status
from grid_models.arrays import Bools, Floats

PRECEDENCE = 1e10
"""The first stage's prices over the usual ones. The devices' private costs then count for nothing in their answers."""
AIM_BEYOND = 2.0
"""In tolerances. A square has no slope at zero, so aiming just past a bound is what reaches it in finite time."""
RELIEF_GAP = 1e-4
"""The first stage ends within this share of the relief that it has found, or within one tolerance of its optimum.
A slow iteration may stop further off: see `ReliefProblem.leniency`."""
LOOSEST_PROOF = 0.01
"""Of the squared violations at idle. A first stage that may be further from its optimum has not proven it."""
MOST_GIVEN_BACK = 0.02
"""Of the relief. Nor has a plan whose first slot had to give back more."""


class ReliefLimits(Limits):
    """The rows of `whole` as hard rows, and a copy of each relievable one as a penalty on its violation."""

    def __init__(self, whole: Limits, idle: Floats, price_level: float, least_slope: float = 0.0) -> None:
        self._whole = whole
        self._idle = idle
        self.matrix = np.zeros((0, len(idle)))
        self.multipliers = np.zeros((0, idle.shape[1]))
        self._source = np.zeros(0, np.int64)
        """`(rows,)`: the row of `whole` that each repeats."""
        self.penalised = np.zeros(0, bool)
        """`(rows,)`"""
        self._followed: Floats | None = None
        unit = whole.tolerance.max(axis=1, keepdims=True)
        steepest = np.abs(whole.matrix).max(axis=1, keepdims=True)
        slope = np.where(whole.relievable(), (whole.idle_excess + AIM_BEYOND * unit) * steepest / unit**2, 0.0)
        self.unit_cost = 0.5 * price_level / slope.max(initial=least_slope)
        """The cost of a violation of one tolerance. It makes `price_level` the highest price of a kW at idle."""
        self._follow()

    def refine(self) -> None:
        self._whole.refine()

    def correct(self, totals: Floats) -> bool:
        exact = self._whole.correct(totals)
        self._follow()
        return exact

    def give_way(self, totals: Floats) -> None:
        self._whole.give_way(totals)

    def second_difference(self, totals: Floats, move: Floats) -> Floats:
        return self._whole.second_difference(totals, move)[self._source]

    def hold(self, totals: Floats) -> bool:
        return not (self.hard_excess(totals) > self.tolerance).any()

    def penalty(self, totals: Floats) -> float:
        assert self.compliance is not None
        violation = np.maximum(self.excess(totals)[self.penalised], 0.0)
        return 0.5 * float(np.square(violation).sum(axis=1) @ (1 / self.compliance[self.penalised]))

    def all_met(self, totals: Floats) -> bool:
        """Whether no relievable limit is broken any more, and each has a little room."""
        return not (self.groups.times(totals) > self.required - self._interior() / 2)[self.penalised].any()

    def _follow(self) -> None:
        whole = self._whole
        relievable = whole.relievable()
        hard = np.arange((~self.penalised).sum(), len(whole.bound))
        soft = np.setdiff1d(np.flatnonzero(relievable.any(axis=1)), self._source[self.penalised])
        source = self._source = np.concatenate([self._source, hard, soft])
        self.penalised = np.concatenate([self.penalised, np.zeros(len(hard), bool), np.ones(len(soft), bool)])
        if whole.matrix is not self._followed or len(source) > len(self.matrix):
            self.matrix = whole.matrix[source]
            self._followed = whole.matrix
        penalised = self.penalised[:, None]
        unit = whole.tolerance.max(axis=1, keepdims=True)[source]
        self.required = np.where(relievable, whole.required, np.inf)[source]
        self.bound = np.where(penalised, self.required - AIM_BEYOND * unit, whole.inner_bound()[source])
        self.soft = whole.soft[source] & ~penalised
        self.tolerance = whole.tolerance[source]
        self.compliance = self.penalised * unit[:, 0] ** 2 / (2 * self.unit_cost)
        self.multipliers = np.pad(self.multipliers, ((0, len(source) - len(self.multipliers)), (0, 0)))
        self.multipliers[np.isinf(self.bound)] = 0.0


@dataclass(kw_only=True)
class ReliefProblem(Problem):
    """The first stage of the problem `whole`."""

    whole: Problem
    limits: ReliefLimits

    @classmethod
    def of(cls, whole: Problem) -> "ReliefProblem":
        nothing = Objective(np.zeros((whole.ports, whole.slots)), np.zeros((0, whole.ports)))
        price_level = PRECEDENCE * whole.price_level
        if (meters := whole.objective.meters) is None:
            limits = ReliefLimits(whole.limits, whole.idle_totals, price_level)
        else:
            relievable = _relievable_connections(whole)
            unit_kw = meters.relief_unit_kw(relievable)
            beyond_kw = AIM_BEYOND * unit_kw
            slope = (meters.limits.idle_excess + beyond_kw)[relievable].max(initial=0.0) / unit_kw**2
            limits = ReliefLimits(whole.limits, whole.idle_totals, price_level, slope)
            aim_kw = np.where(relievable, meters.limits.required - beyond_kw, np.inf)
            nothing = replace(nothing, meters=meters.for_relief(aim_kw, 2 * limits.unit_cost / unit_kw**2))
        return cls(
            whole.fleets, whole.nodes, nothing, limits=limits, start=whole.start, deadline=whole.deadline, whole=whole
        )

    @property
    def price_level(self) -> float:  # type: ignore[override]
        return PRECEDENCE * self.whole.price_level

    @property
    def shortfall_penalty(self) -> float:
        return self.whole.price_level

    @property
    def price_context(self) -> PriceContext:  # type: ignore[override]
        return self.whole.price_context

    def shared_cost(self, totals: Floats) -> float:
        return self.limits.penalty(totals) + self.objective.value(totals)

    def leniency(self, rounds: int) -> float:
        return max(rounds / 60, 1.0) ** 3

    def proves(self, totals: Floats, gap: float) -> bool:
        """Whether a plan with this gap, in units of the objective, can be said to have the least violation."""
        if self.limits.all_met(totals) and self._connections_met(totals):
            return True
        return gap <= max(LOOSEST_PROOF * self.shared_cost(self.whole.idle_totals), self.limits.unit_cost)

    def scale(self, cost: float, totals: Floats) -> float:
        if self.limits.all_met(totals) and self._connections_met(totals):
            return np.inf
        relief = self.shared_cost(self.whole.idle_totals) - cost
        return max(RELIEF_GAP * relief, self.limits.unit_cost) * 100 / self.gap_percent

    def _connections_met(self, totals: Floats) -> bool:
        if (meters := self.objective.meters) is None or meters.aim_kw is None:
            return True
        return not (SIDES * meters.net_kw(totals) > meters.limits.required)[np.isfinite(meters.aim_kw)].any()


def _relievable_connections(problem: Problem) -> Bools:
    meters = problem.objective.meters
    return np.zeros(0, bool) if meters is None else meters.relievable(problem.idle_totals, problem.power_bounds)


def plan_in_stages(
    problem: Problem, least_violation: Callable[[ReliefProblem], Plan], least_cost: Callable[[Problem], Plan]
) -> Plan:
    """Solve `problem` by `least_cost`. If idle devices break a limit that they could relieve, the other goes first."""
    problem.ease()
    if not (problem.limits.relievable().any() or _relievable_connections(problem).any()):
        return least_cost(problem)
    first = least_violation(ReliefProblem.of(problem))
    problem.ease(problem.totals(first.schedules))
    plan = least_cost(problem)
    if plan.status.keeps_limits and (not first.status.solved or problem.limits.first_slack > MOST_GIVEN_BACK):
        plan.status = Status.FEASIBLE
        plan.notices["relief"] = "The search for the least violation was cut short, so a smaller one may be possible."
    return plan
