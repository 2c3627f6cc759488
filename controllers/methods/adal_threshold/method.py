"""Cortés, Multi-agent coordination algorithms for control of distributed energy resources in smart grids, chapter 4."""

import time
from collections.abc import Sequence
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from controllers.communication.members import some_names
from controllers.formulation.duality import set_bound
from controllers.formulation.limits.warm_start import shifted
from controllers.formulation.problem import Plan, Problem
from controllers.formulation.status import Status
from controllers.methods.adal_threshold.buildings import Buildings
from controllers.methods.adal_threshold.link import BuildingLink
from controllers.methods.adal_threshold.relaxation import Adal, DualDecomposition, Manager
from controllers.methods.adal_threshold.threshold import switch_slot, trim
from controllers.methods.method import Method
from grid_models.arrays import Floats
from grid_models.state import State
from grid_models.tables.table import Lowered, Number, Table, Whole

COLD_FACTOR = 6
"""A relaxation with no earlier one to start from gets this many times `max_rounds`."""


class AdalOptions(Table):
    relaxation: Annotated[Literal["adal", "dual"], Lowered] = "adal"
    open_loop: bool = False
    step_size: Annotated[Number, Field(gt=0, le=1)] | None = None
    max_rounds: Annotated[Whole, Field(ge=1, le=10**6)] = 500


class AdalThreshold(Method):
    """Relax, threshold and refine: for the first slot (section 4.4), or in open loop for each in turn (Algorithm 2)."""

    Options = AdalOptions
    _warm: tuple[list[Sequence[str]], list[Floats], Floats] | None = None
    _replays = 0

    def state(self) -> State:
        return {"warm": self._warm, "replays": self._replays}

    def restore(self, state: State) -> None:
        self._warm = None if state["warm"] is None else tuple(state["warm"])
        self._replays = state["replays"]

    def manager(self, problem: Problem) -> Manager:
        """A manager and its buildings, at the last step's relaxed plan or else at their own best schedules."""
        buildings = Buildings(problem, np.random.default_rng([self.channel.seed, self.channel.step]))
        alone = problem.start or [fleet.safe() for fleet in problem.fleets]
        link = BuildingLink(self.channel, buildings.members, buildings.totals(alone))
        kind = Adal if self.options.relaxation == "adal" else DualDecomposition
        manager = kind(problem, buildings, link, self.options.step_size)
        if problem.start is not None and self._warm and self._warm[0] == [fleet.names for fleet in problem.fleets]:
            buildings.start_from([shifted(x, problem.slots) for x in self._warm[1]])
            manager.multipliers = manager.bounded * shifted(self._warm[2], problem.slots)
        else:
            buildings.start_from(alone)
            if not manager.curvature:
                manager.start_cold()
        return manager

    def plan(self, problem: Problem) -> Plan:
        if self._replays and problem.start is not None:
            self._replays -= 1
            return Plan([x.copy() for x in problem.start], Status.OPEN_LOOP)
        manager = self.manager(problem)
        most_rounds = self.options.max_rounds
        buildings = manager.buildings
        whole = self.options.open_loop
        settled = manager.solve(most_rounds if self._warm else COLD_FACTOR * most_rounds)
        bound = _observed_bound(problem, manager)
        multipliers = manager.multipliers.copy()
        if whole:
            self._replays = problem.slots - 1
        else:
            relaxed = [x.copy() for x in buildings.schedules]
            self._warm = [fleet.names for fleet in problem.fleets], relaxed, manager.multipliers.copy()
        switched = [fleet.discrete for fleet in problem.fleets]
        slots = problem.slots if whole else 1
        for slot in range(slots if any(switched) else 0):
            switch_slot(manager, slot)
            if slot + 1 < slots or not all(switched):
                settled &= manager.solve(most_rounds)
        trim(manager)
        status = (
            Status.SETTLED
            if settled
            else Status.DEADLINE
            if time.monotonic() > problem.deadline
            else Status.ROUND_LIMIT
        )
        plan = Plan(buildings.schedules, status)
        if (silent := manager.link.silent).any():
            for fleet, x, alone in zip(buildings.fleets, plan.schedules, problem.start or (), strict=False):
                x[silent[fleet.node]] = alone[silent[fleet.node]]
            plan.notices["silent"] = f"No answer came from {some_names(buildings.members.names, silent)}."
        plan.objective = problem.cost(plan.schedules)
        totals = problem.totals(plan.schedules)
        # A plan that passes the cap or the floor can cost less than any that keeps them, so they are eased to it.
        total_kw = totals.sum(axis=0)
        passed_kw = np.where(multipliers > 0, total_kw - manager.cap_kw, manager.floor_kw - total_kw)
        bound -= float(np.abs(multipliers) @ np.maximum(passed_kw, 0.0))
        set_bound(plan, bound, problem.scale(plan.objective, totals))
        # In receding horizon the later slots stay relaxed, so there is no whole plan whose gap could be given.
        if any(switched) and not whole:
            plan.gap_percent = np.nan
        return plan


def _observed_bound(problem: Problem, manager: Manager) -> float:
    """The dual function at the manager's prices. An observer's figure for the results: no message carries it."""
    total_kw = manager.buildings.totals().sum(axis=0)
    multipliers = manager.multipliers
    bound_kw = np.where(multipliers > 0, manager.cap_kw, manager.floor_kw)
    priced = np.isfinite(bound_kw)
    prices = problem.by_node(np.tile(manager.prices(total_kw) - multipliers * ~priced, (problem.ports, 1)))
    least = sum(fleet.dual_value(prices, problem.shortfall_penalty) for fleet in problem.fleets)
    return float(least - multipliers[priced] @ bound_kw[priced] - 0.5 * manager.curvature * total_kw @ total_kw)
