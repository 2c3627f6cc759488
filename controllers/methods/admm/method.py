"""Sharing ADMM (Boyd et al., Distributed Optimization and Statistical Learning via ADMM, section 7.3), by node."""

from controllers.methods.admm.agents import Agents
from controllers.methods.admm.iteration import Iteration
from controllers.methods.method import Method
from controllers.problem import Plan, Problem

MOST_ROUNDS = 3000
FIRST_STIFFNESS = 0.3
"""The first penalty, over the price level."""


class Admm(Method):
    """In each round the agents take a proximal step at their prices, and the coordinator projects their sums."""

    _stiffness = FIRST_STIFFNESS

    def plan(self, problem: Problem) -> Plan:
        agents = Agents(problem, self.channel)
        iteration = Iteration(problem, agents, self._stiffness * problem.price_level)
        status = iteration.run(MOST_ROUNDS)
        # The next step is likely to be much like this one, but one odd step must not decide all later ones.
        self._stiffness = FIRST_STIFFNESS**0.1 * (iteration.penalty / problem.price_level) ** 0.9
        proof = iteration.certify()
        return Plan(agents.schedules, status, proof.cost, proof.bound, proof.gap_percent)
