"""The continuous devices, planned again around the switched ones."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, fields

from controllers.fleets.fleet import Fleet, PriceContext
from controllers.fleets.switched import SwitchedFleet
from controllers.formulation.limits.residual import ResidualLimits
from controllers.formulation.problem import Plan, Problem
from controllers.methods.method import Method
from grid_models.arrays import Floats


@dataclass(kw_only=True)
class _Part(Problem):
    """Some fleets of a problem, with the whole problem's price level, so that their shortfall penalties match."""

    whole: Problem

    @property
    def price_level(self) -> float:  # type: ignore[override]
        return self.whole.price_level

    @property
    def price_context(self) -> PriceContext:  # type: ignore[override]
        return self.whole.price_context


def replan(problem: Problem, schedules: Sequence[Floats], method: Method) -> Plan | None:
    """Fix the on/off decisions and optimise the rest of `schedules` again, in place. None if nothing is continuous."""
    free: dict[int, Fleet] = {}
    for k, (fleet, schedule) in enumerate(zip(problem.fleets, schedules, strict=True)):
        if (rest := fleet.committed(schedule) if isinstance(fleet, SwitchedFleet) else fleet) is not None:
            free[k] = rest
    if not free:
        return None
    fixed = problem.totals([0 * x if k in free else x for k, x in enumerate(schedules)])
    parts = {field.name: getattr(problem, field.name) for field in fields(Problem)}
    parts |= {"fleets": list(free.values()), "start": [schedules[k] for k in free]}
    parts["objective"] = problem.objective.with_fixed(fixed)
    parts["limits"] = ResidualLimits(problem.limits, fixed)
    # A copy, so that this smaller problem does not replace the method's warm start for the next step.
    plan = copy(method).plan(_Part(**parts, whole=problem))
    for k, schedule in zip(free, plan.schedules, strict=True):
        schedules[k][:] = schedule
    return plan
