"""The continuous devices, planned again around the switched ones."""

from copy import copy
from dataclasses import dataclass, fields

from controllers.fleets.fleet import PriceContext
from controllers.fleets.switched import SwitchedFleet
from controllers.formulation.limits.residual import ResidualLimits
from controllers.formulation.problem import Plan, Problem
from controllers.methods.method import Method
from grid_models.arrays import Floats

PATIENCE = 0.15
"""The switching may leave the others no solution, and an iteration shows that only by not ending."""


@dataclass(kw_only=True)
class _Part(Problem):
    """Some fleets of a problem, with the whole problem's price level, so that their shortfall penalties match."""

    whole: Problem
    whole_scale: float
    """What the whole plan's gap is a percentage of. The part need be no finer than shows in that."""

    def scale(self, cost: float, totals: Floats) -> float:
        return max(super().scale(cost, totals), self.whole_scale)

    def leniency(self, rounds: int) -> float:
        return max(rounds / 100, 1.0) ** 2

    @property
    def price_level(self) -> float:  # type: ignore[override]
        return self.whole.price_level

    @property
    def price_context(self) -> PriceContext:  # type: ignore[override]
        return self.whole.price_context


def replan(problem: Problem, schedules: list[Floats], method: Method) -> Plan | None:
    """Fix the on/off decisions and optimise the rest of `schedules` again, in place. None if nothing is continuous."""
    free = {k: fleet for k, fleet in enumerate(problem.fleets) if not isinstance(fleet, SwitchedFleet)}
    if not free:
        return None
    fixed = problem.totals([0 * x if k in free else x for k, x in enumerate(schedules)])
    scale = problem.scale(problem.cost(schedules), problem.totals(schedules))
    parts = {field.name: getattr(problem, field.name) for field in fields(Problem)}
    parts |= {"fleets": list(free.values()), "start": [schedules[k] for k in free]}
    parts["objective"] = problem.objective.with_fixed(fixed)
    parts["limits"] = ResidualLimits(problem.limits, fixed)
    # A copy, so that this smaller problem does not replace the method's warm start for the next step.
    trial_method = copy(method)
    trial_method.patience = PATIENCE
    plan = trial_method.plan(_Part(**parts, whole=problem, whole_scale=scale))
    for k, schedule in zip(free, plan.schedules, strict=True):
        schedules[k] = schedule.copy()
    return plan
