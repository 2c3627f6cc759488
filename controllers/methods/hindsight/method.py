"""One central plan for the rest of the run, which is followed for as long as the plant bears it out."""

from typing import Any

import numpy as np

from controllers.fleets.vehicles.charging import EvFleet
from controllers.formulation.problem import Plan, Problem
from controllers.formulation.status import Status
from controllers.methods.central import CentralMethod
from grid_models.state import State

FOLLOWED_KW = 1e-4
"""A bus whose devices drew this near to the plan has followed it."""
LEARNING_AGENTS = ("thermal",)
"""Their models are corrected as the run goes, so a plan for them ages even while they follow it."""


class Hindsight(CentralMethod):
    """The control loop gives it all sessions, exact forecasts, and a window that ends with the run."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self._expected: State = {}
        """Of the last plan, if it kept the limits: when its first slot ends, and what each bus draws in that."""

    def state(self) -> State:
        return dict(self._expected)

    def restore(self, state: State) -> None:
        self._expected = dict(state)

    def plan(self, problem: Problem) -> Plan:
        forecast = problem.grid_forecast
        assert forecast is not None
        if problem.start is not None and self._borne_out(problem):
            schedules = list(problem.start)
            plan = Plan(schedules, Status(self._expected["status"]), problem.cost(schedules))
        else:
            self._expected = {}
            for fleet in problem.fleets:
                if isinstance(fleet, EvFleet):
                    fleet.exact_taper = True
            plan = super().plan(problem)
        if plan.status.keeps_limits:
            self._expected = {
                "end_s": forecast.window.start_s + forecast.window.step_s,
                "grid": repr(forecast.network.state),
                "status": str(plan.status),
                "bus": forecast.network.buses[forecast.node_bus],
                "kw": problem.totals(plan.schedules)[: problem.nodes, 0],
            }
        return plan

    def _borne_out(self, problem: Problem) -> bool:
        """Whether the rest of the last plan is still the optimum."""
        forecast = problem.grid_forecast
        assert forecast is not None and problem.start is not None
        expected = self._expected
        states = [fleet.origin.state for fleet in problem.fleets if fleet.origin is not None]
        if expected.get("end_s") != forecast.window.start_s or expected["grid"] != repr(forecast.network.state):
            return False
        if any(state.agent in LEARNING_AGENTS for state in states):
            return False
        bus = np.concatenate([expected["bus"], *(state.drawn.bus for state in states)])
        kw = np.concatenate([-expected["kw"], *(state.drawn.p_kw for state in states)])
        if np.abs(np.bincount(np.unique(bus, return_inverse=True)[1], kw)).max() > FOLLOWED_KW:
            return False
        totals = problem.totals(problem.start)
        problem.objective.correct(totals)
        return problem.limits.correct(totals) and problem.limits.hold(totals)
