"""What happens without coordination."""

from dataclasses import replace

import numpy as np

from controllers.fleets.switched import SwitchedFleet
from controllers.methods.method import Method
from controllers.objectives import objective_for
from controllers.problem import NEED_FACTOR, Plan, Problem


class Uncontrolled(Method):
    """Sends nothing, so every device follows its own rule."""

    in_charge = False

    def plan(self, problem: Problem) -> Plan:
        return Plan([fleet.uncontrolled() for fleet in problem.fleets], status="uncontrolled")


class PriceOnly(Method):
    """Every device takes its own best schedule at the energy price, blind to the grid and to the others."""

    def plan(self, problem: Problem) -> Plan:
        if (outlook := problem.outlook) is not None:
            # The agents hear the new terms too, so that they weigh wear and curtailment in money.
            problem = replace(problem, objective=objective_for("cost", outlook, problem.ports // problem.nodes))
        price = problem.objective.price
        self.channel.begin_round()
        self.channel.count(sum(map(len, problem.fleets)), problem.slots)
        need_price = NEED_FACTOR * (float(np.abs(price).max()) or 1.0)
        answers = [fleet.best_switched if isinstance(fleet, SwitchedFleet) else fleet.best for fleet in problem.fleets]
        return Plan([answer(problem.by_node(price), need_price) for answer in answers], status="unchecked")
