"""Control by operating envelopes: the operator sets each site's limits, and the site minimises its own bill in them."""

from typing import Any

import numpy as np

from controllers.communication.channel import Channel
from controllers.communication.members import some_names
from controllers.formulation.problem import Plan, Problem
from controllers.formulation.status import Status
from controllers.methods.admm.method import Admm
from controllers.methods.method import Method
from grid_models.state import State


class WithinEnvelopes(Method):
    """The problem comes with the envelopes as the sites' limits, and with no row of the grid.

    So nothing ties one site to another, and solving them side by side gives what each would find alone.
    """

    def __init__(self, channel: Channel | None = None, options: Any = None) -> None:
        super().__init__(channel, options)
        # Its rounds stay behind each meter, and cross no network.
        self._solver = Admm()

    def state(self) -> State:
        return self._solver.state()

    def restore(self, state: State) -> None:
        self._solver.restore(state)

    def plan(self, problem: Problem) -> Plan:
        meters = problem.objective.meters
        self.channel.begin_round()
        self.channel.count(0 if meters is None else len(meters.site), 2 * problem.slots)
        self._solver.channel = Channel()
        solved = self._solver.plan(problem)
        # Its bound holds only within the envelopes, and would pass for one on what the grid allows.
        status = Status.UNCHECKED if solved.status.keeps_limits else solved.status
        plan = Plan(solved.schedules, status, solved.objective, notices=solved.notices)
        if problem.grid_forecast is not None and (sites := problem.grid_forecast.sites) is not None:
            outside = np.concatenate([sites.node_site[fleet.node] < 0 for fleet in problem.fleets])
            if outside.any():
                plan.notices["no-envelope"] = (
                    f"No site, and so no envelope, holds {some_names(problem.members().names, outside)}. "
                    "The grid's limits may be broken."
                )
        return plan
