"""What happens without coordination."""

from dataclasses import replace

import numpy as np

from controllers.fleets.switched import SwitchedFleet
from controllers.formulation.objective_names import objective_for
from controllers.formulation.problem import SHORTFALL_FACTOR, Plan, Problem
from controllers.formulation.status import Status
from controllers.methods.method import Method


class Uncontrolled(Method):
    """Sends nothing, so every device follows its own rule."""

    sends_set_points = False

    def plan(self, problem: Problem) -> Plan:
        return Plan([fleet.uncontrolled() for fleet in problem.fleets], status=Status.UNCONTROLLED)


class PriceOnly(Method):
    """Every device takes its own best schedule at the energy price, blind to the grid and to the others."""

    def plan(self, problem: Problem) -> Plan:
        if (grid_forecast := problem.grid_forecast) is not None:
            # The agents hear the new terms too, so that they weigh wear and curtailment in money.
            problem = replace(problem, objective=objective_for("cost", grid_forecast, problem.ports // problem.nodes))
        price = problem.objective.price
        self.channel.begin_round()
        self.channel.count(sum(map(len, problem.fleets)), problem.slots)
        shortfall_penalty = SHORTFALL_FACTOR * (float(np.abs(price).max()) or 1.0)
        answers = [
            fleet.best_switched_response if isinstance(fleet, SwitchedFleet) else fleet.best_response
            for fleet in problem.fleets
        ]
        return Plan([answer(problem.by_node(price), shortfall_penalty) for answer in answers], status=Status.UNCHECKED)
