"""One plan of the devices, made for one course of the positions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controllers.formulation.grid_forecast import GridForecast
from controllers.formulation.limits.ac import POWER_ROWS, AcLimits, bus_powers
from controllers.formulation.limits.warm_start import LimitsWarmStart
from controllers.formulation.problem import Plan, Problem
from controllers.formulation.status import Status
from grid_models.arrays import Complexes, Floats, Ints

_UNFINISHED = (Status.FALLBACK, Status.DEADLINE, Status.NO_CONTACT)


@dataclass(frozen=True)
class Attempt:
    grid_forecast: GridForecast
    problem: Problem | None
    """None if there is no device to plan for."""
    plan: Plan
    warm_start: LimitsWarmStart | None = None

    @property
    def finished(self) -> bool:
        """Whether the method came to an end, so that asking it again in this step can help."""
        return self.plan.status not in _UNFINISHED

    @cached_property
    def device_kva(self) -> Complexes:
        """`(buses, slots)`."""
        if self.problem is None:
            return np.zeros_like(self.grid_forecast.background_kva)
        return bus_powers(self.grid_forecast, self.problem.totals(self.plan.schedules))

    @cached_property
    def cost(self) -> float:
        """The objective and the devices' private costs, without any penalty on the limits."""
        if (problem := self.problem) is None:
            return 0.0
        schedules = self.plan.schedules
        pairs = zip(problem.fleets, schedules, strict=True)
        private = sum(fleet.cost(schedule, problem.shortfall_penalty) for fleet, schedule in pairs)
        return problem.objective.value(problem.totals(schedules)) + private

    def prices(self) -> tuple[Ints, Ints, Floats]:
        """The kind and the element of each of the grid's rows, and its multipliers `(rows, slots)`."""
        if self.problem is None or not isinstance(limits := self.problem.limits, AcLimits):
            return np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((0, self.grid_forecast.window.slots))
        return limits.rows.kind, limits.rows.element, limits.multipliers[POWER_ROWS:]


Planner = Callable[[GridForecast, Attempt | None], Attempt]
"""It plans the devices on a forecast, starting from this step's last attempt if there is one."""
