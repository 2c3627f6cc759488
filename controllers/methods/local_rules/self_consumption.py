"""The rule of most home batteries."""

import numpy as np

from controllers.fleets.storage.batteries import BatteryFleet
from controllers.formulation.problem import Plan, Problem
from controllers.formulation.status import Status
from controllers.methods.method import Method


class SelfConsumption(Method):
    """Batteries store their own bus's surplus and cover its demand, in shares by rating. Others are uncontrolled."""

    def plan(self, problem: Problem) -> Plan:
        grid_forecast = problem.grid_forecast
        schedules = [fleet.uncontrolled() for fleet in problem.fleets]
        assert grid_forecast is not None
        batteries = [(f, x) for f, x in zip(problem.fleets, schedules, strict=True) if isinstance(f, BatteryFleet)]
        # The second pass hands what a full or empty battery leaves to the others at its bus.
        able = [np.ones((len(fleet), problem.slots)) for fleet, _ in batteries]
        for _ in range(2):
            demand_kw = (
                grid_forecast.background_kva.real[grid_forecast.node_bus] + problem.totals(schedules)[: problem.nodes]
            )
            rating_kw = np.zeros_like(demand_kw)
            for (fleet, _x), free in zip(batteries, able, strict=True):
                np.add.at(rating_kw, fleet.node, fleet.rating_kw[:, None] * free)
            share = demand_kw / np.maximum(rating_kw, 1e-9)
            for (fleet, schedule), free in zip(batteries, able, strict=True):
                wanted_kw = schedule[:, 0] - share[fleet.node] * fleet.rating_kw[:, None] * free
                schedule[:] = fleet.follow(wanted_kw)
                free *= np.isclose(schedule[:, 0], wanted_kw)
        return Plan(schedules, Status.UNCHECKED, made_locally=True)
