"""Relaxing and rounding step after step."""

from collections.abc import Sequence
from dataclasses import replace

from controllers.formulation.limits.warm_start import shifted
from controllers.formulation.problem import Plan, Problem
from controllers.formulation.status import Status
from controllers.methods.method import Method
from controllers.rounding.rebound import Rebound
from controllers.rounding.search import round_plan
from grid_models.arrays import Floats
from grid_models.state import State

GAP_SHARE = 0.2
LOOSEST_PERCENT = 0.5
"""The relaxation is solved to `GAP_SHARE` of the last rounded plan's gap, since rounding would undo a finer solution.
That loosens the tolerance to at most `LOOSEST_PERCENT`."""


class RecedingRounding:
    """Relaxes and rounds at each step. It keeps the relaxed schedules, which warm-start the next relaxation best."""

    def __init__(self, may_branch: bool = True) -> None:
        self._may_branch = may_branch
        self._relaxed: list[tuple[Sequence[str], Floats]] = []
        self._gap_percent = 0.0
        self._rebound = Rebound()

    def state(self) -> State:
        return {"relaxed": self._relaxed, "gap_percent": self._gap_percent, "rebound": self._rebound.state()}

    def restore(self, state: State) -> None:
        self._relaxed = [(names, schedule) for names, schedule in state["relaxed"]]
        self._gap_percent = state["gap_percent"]
        self._rebound.restore(state["rebound"])

    def plan(self, problem: Problem, method: Method) -> Plan:
        """`method`'s plan, rounded if any fleet switches."""
        if not any(fleet.discrete for fleet in problem.fleets):
            return method.plan(problem)
        loose = replace(problem, gap_percent=max(problem.gap_percent, self._gap_percent))
        # Cache the penalty now, as the method's copy will. Later corrections of the objective would change its value.
        _ = loose.shortfall_penalty
        # On a faulty channel, `start` must remain what the devices will do if they hear nothing.
        relaxed = method.plan(replace(loose, start=self._start(problem)) if method.channel.reliable else loose)
        if relaxed.integral:
            return relaxed
        pairs = zip(problem.fleets, relaxed.schedules, strict=True)
        self._relaxed = [(fleet.names, x) for fleet, x in pairs if fleet.discrete]
        if relaxed.status == Status.NO_CONTACT:
            plan = replace(relaxed, schedules=list(problem.start or relaxed.schedules))
        else:
            ceiling_kw = self._rebound.ceiling_kw(problem, relaxed.schedules)
            plan = round_plan(loose, relaxed, method, ceiling_kw, self._may_branch)
        self._rebound.record(problem, plan.schedules)
        if plan.status == Status.OPTIMAL and plan.gap_percent > problem.gap_percent:
            plan.status = Status.ROUNDED
        self._gap_percent = min(GAP_SHARE * plan.gap_percent, LOOSEST_PERCENT) if plan.gap_percent > 0 else 0.0
        return plan

    def _start(self, problem: Problem) -> list[Floats] | None:
        if problem.start is None:
            return None
        return [
            next((shifted(x, problem.slots).copy() for names, x in self._relaxed if names == fleet.names), switched)
            for fleet, switched in zip(problem.fleets, problem.start, strict=True)
        ]
