"""One step's plan: the problem, the method that solves it, and the fallback if that fails."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from controllers.communication.channel import Channel
from controllers.errors import SolverError
from controllers.fleets.fleet import Fleet
from controllers.formulation.grid_forecast import GridForecast
from controllers.formulation.limits.ac import AcLimits, bus_powers
from controllers.formulation.limits.intra_step import IntraStepLimits
from controllers.formulation.limits.linear import Limits
from controllers.formulation.limits.warm_start import LimitsWarmStart
from controllers.formulation.objective_names import objective_for
from controllers.formulation.problem import Plan, Problem, total_power_bounds
from controllers.formulation.sites.inversions import allow_for_inversions
from controllers.formulation.status import Status
from controllers.methods.method import Method
from controllers.methods.registry import find_method
from controllers.mpc.last_plan import LastPlan
from controllers.mpc.model import ControllerModel
from controllers.mpc.regulation.attempt import Attempt
from controllers.mpc.settings import ControlTable
from controllers.mpc.state_estimation.choice import ChosenEstimator
from controllers.mpc.watchdog import AbandonedError, Watchdog
from controllers.rounding import RecedingRounding
from grid_models.arrays import Complexes
from grid_models.errors import InputError
from grid_models.messages.states.fleet import FleetState
from grid_models.state import State, Stateful

log = logging.getLogger("gridloop")

STALE_NOTICE = "The plant's readings are stale; devices follow their safe rule."


class Planner:
    """Plans by the method that `settings` names, whose messages cross `channel`, and keeps the warm starts."""

    def __init__(self, settings: ControlTable, channel: Channel, estimator: ChosenEstimator) -> None:
        self.settings = settings
        self.channel = channel
        self.estimator = estimator
        self.spec = settings.spec(())
        self.method = self._new_method()
        self._agents = list[str]()
        """Those for which the method was last chosen."""
        self.watchdog = Watchdog()
        self.last_plan = LastPlan()
        self.rounding = RecedingRounding(settings.branch_and_bound)
        self.limits_warm_start: LimitsWarmStart | None = None

    @property
    def crowded(self) -> bool:
        """Whether a grid limit was active in the last plan."""
        warm_start = self.limits_warm_start
        return warm_start is not None and bool(len(warm_start.rows) or warm_start.multipliers.any())

    def choose_method(self, agents: Iterable[str]) -> None:
        """Refuse devices that the method cannot plan for, and change to its variant for them if it has one."""
        self._agents = list(agents)
        spec = find_method(self.settings.method, self._agents, self.settings.objective)
        if spec.path != self.spec.path:
            self.method.close()
            self.spec = spec
            self.method = self._new_method()

    def attempt(
        self,
        step: int,
        fleets: Mapping[str, Fleet],
        states: Mapping[str, FleetState],
        deadline: float,
        rounding: State,
        grid_forecast: GridForecast,
        last: Attempt | None,
    ) -> Attempt:
        """Plan the devices. After a `last` attempt in this step, the `rounding` goes back to how the step found it.

        With stale readings the grid's condition is unknown, and no plan is made.
        """
        if not fleets:
            return Attempt(grid_forecast, None, Plan([], Status.IDLE))
        problem = self.problem(step, fleets, grid_forecast, deadline, last)
        if self.estimator.stale and self.method.sends_set_points:
            self.last_plan = LastPlan()
            notices = {"fallback": STALE_NOTICE}
            safe = Plan(self.last_plan.shifted(step, fleets), Status.FALLBACK, notices=notices)
            return Attempt(grid_forecast, problem, safe)
        if last is not None:
            self.rounding.restore(rounding)
        plan = self._plan(step, problem, fleets, [states[key] for key in fleets])
        warm_start = problem.limits.warm_start() if isinstance(problem.limits, AcLimits) else None
        return Attempt(grid_forecast, problem, plan, warm_start)

    def last_planned_kva(self, step: int, fleets: Mapping[str, Fleet], grid_forecast: GridForecast) -> Complexes:
        """`(buses, slots)`: what the devices would draw by the last step's plan."""
        totals = np.zeros((2, len(grid_forecast.node_bus), grid_forecast.window.slots))
        for fleet, schedule in zip(fleets.values(), self.last_plan.shifted(step, fleets), strict=True):
            fleet.add_to_totals(schedule, totals)
        return bus_powers(grid_forecast, np.vstack(list(totals)))

    def problem(
        self,
        step: int,
        fleets: Mapping[str, Fleet],
        grid_forecast: GridForecast,
        deadline: float,
        last: Attempt | None = None,
    ) -> Problem:
        members = list(fleets.values())
        nodes = len(grid_forecast.node_bus)
        components = max(fleet.components for fleet in members)
        objective = objective_for(self.settings.objective, grid_forecast, components, self.settings.loss_price_per_mwh)
        limits = Limits.none(*objective.price.shape)
        if self.spec.ac_checked:
            kind = AcLimits if grid_forecast.intra_step_kva is None else IntraStepLimits
            warm_start = replace(last.warm_start, age=0) if last and last.warm_start else self.limits_warm_start
            limits = kind(grid_forecast, total_power_bounds(members, nodes), self.estimator.tightening(), warm_start)
        # On a faulty channel, the start must remain what the devices will do if they hear nothing.
        again = last is not None and self.channel.reliable
        start = [x.copy() for x in last.plan.schedules] if last and again else self.last_plan.shifted(step, fleets)
        return Problem(members, nodes, objective, limits, start, self.settings.gap_percent, deadline, grid_forecast)

    def state(self) -> State:
        return {
            "agents": self._agents,
            "limits": None if self.limits_warm_start is None else self.limits_warm_start.state(),
            **{name: part.state() for name, part in self._parts().items()},
        }

    def restore(self, state: State, model: ControllerModel) -> None:
        self.choose_method(state["agents"])
        if state["limits"] is not None:
            self.limits_warm_start = LimitsWarmStart.restored(state["limits"], model.network)
        for name, part in self._parts().items():
            part.restore(state[name])

    def _parts(self) -> dict[str, Stateful]:
        return {"method": self.method, "last_plan": self.last_plan, "rounding": self.rounding}

    def _new_method(self) -> Method:
        return self.spec.load()(self.channel, self.settings.options)

    def _plan(self, step: int, problem: Problem, fleets: Mapping[str, Fleet], states: Sequence[FleetState]) -> Plan:
        """The method's plan, rounded if need be. If it fails or is late, the fallback."""
        plan_by = self.method.planner(states)
        if self.spec.ac_checked and not self.method.handles_integers:
            plan_by = partial(self.rounding.plan, method=self.method)
        try:
            # A method that sends nothing cannot be late.
            plan = self.watchdog.run(plan_by, problem) if self.method.sends_set_points else plan_by(problem)
            if not all(np.isfinite(schedule.sum()) for schedule in plan.schedules):
                raise FloatingPointError("its plan holds NaN")
            allow_for_inversions(problem, plan)
        except InputError:
            raise
        except Exception as error:  # Whatever went wrong, the step must end with set-points.
            log.debug("The method failed", exc_info=True)
            if isinstance(error, AbandonedError):
                self.method = self._new_method()
                self.rounding = RecedingRounding(self.settings.branch_and_bound)
            source = "the last good plan" if self.last_plan else "their safe rule"
            cause = error if isinstance(error, SolverError) else f"{type(error).__name__}: {error}"
            notice = f"{self.settings.method} failed ({cause}); devices follow {source}."
            plan = Plan(self.last_plan.shifted(step, fleets), Status.FALLBACK, notices={"fallback": notice})
            problem.limits.multipliers[:] = 0.0
        return plan
