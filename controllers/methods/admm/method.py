"""Sharing ADMM (Boyd et al., Distributed Optimization and Statistical Learning via ADMM, section 7.3), by node."""

from contextlib import suppress

import numpy as np

from controllers.communication.members import some_names
from controllers.methods.admm.agents import Agents, OutOfRoundsError
from controllers.methods.admm.iteration import Iteration
from controllers.methods.admm.remote import RemoteAgents, SilenceError
from controllers.methods.method import Method
from controllers.problem import Plan, Problem

MOST_ROUNDS = 3000
FIRST_STIFFNESS = 0.3
"""The first penalty, over the price level."""


class Admm(Method):
    """In each round the agents take a proximal step at their prices, and the coordinator projects their sums."""

    _stiffness = FIRST_STIFFNESS

    def plan(self, problem: Problem) -> Plan:
        if self.channel.perfect and not self.channel.spent:
            return self._iterate(problem, Agents(problem, self.channel))
        agents = RemoteAgents(problem, self.channel)
        plan = Plan([], "no contact")
        while not agents.held.all():
            with suppress(SilenceError):
                plan = self._iterate(agents.reduced(), agents)
                break
        plan.schedules = agents.outcome()
        if agents.held.any():
            # What was proven holds only beside the silent devices, and is no bound on what all could do together.
            status = "partial" if plan.status in ("optimal", "local optimum") else plan.status
            plan = Plan(plan.schedules, status, problem.cost(plan.schedules))
            plan.notices["silent"] = (
                f"No answer came from {some_names(agents.star.members.names, agents.held)}. "
                "They are taken to follow their last plan or their safe rule, and no gap is proven."
            )
        elif agents.replaced:
            plan.notices["late-answers"] = f"{agents.replaced} late or lost answer(s) were replaced by the last heard."
        return plan

    def _iterate(self, problem: Problem, agents: Agents) -> Plan:
        iteration = Iteration(problem, agents, self._stiffness * problem.price_level)
        try:
            status = iteration.run(MOST_ROUNDS)
        except OutOfRoundsError:
            status = "round limit"
        # The next step is likely to be much like this one, but one odd step must not decide all later ones.
        self._stiffness = FIRST_STIFFNESS**0.1 * (iteration.penalty / problem.price_level) ** 0.9
        proof = iteration.certify()
        if status != "optimal" and not (np.isfinite(proof.bound) and problem.limits.hold(iteration.totals)):
            # A plan that breaks a limit can cost less than the optimum, so it has no gap.
            return Plan(agents.schedules, status, proof.cost, proof.bound if np.isfinite(proof.bound) else np.nan)
        return Plan(agents.schedules, status, proof.cost, proof.bound, proof.gap_percent)
