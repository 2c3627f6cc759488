"""Sharing ADMM (Boyd et al., Distributed Optimization and Statistical Learning via ADMM, section 7.3), by node."""

import math
from contextlib import suppress
from typing import Annotated

from pydantic import Field

from controllers.communication.members import some_names
from controllers.formulation.problem import Plan, Problem
from controllers.formulation.relief import ReliefProblem, plan_in_stages
from controllers.formulation.status import Status
from controllers.methods.admm.agents import Agents, SilenceError
from controllers.methods.admm.iteration import AdmmIteration
from controllers.methods.admm.threads import one_blas_thread
from controllers.methods.method import Method
from grid_models.state import State
from grid_models.tables.table import Table, Whole

MOST_ROUNDS = 3000
FIRST_STIFFNESS = 0.1
USUAL_STIFFNESS = 0.3
"""Penalties over the price level. The first is low, since the devices have far to go when there is no last plan.
On/off devices start from the usual one, at which the constants of their rounding were chosen."""
RELIEF_SHARE = 0.3
"""Of a budget of rounds: the most that the search for the least violation may take."""


class AdmmOptions(Table):
    workers: Annotated[Whole, Field(ge=1, le=1024)] | None = None
    """Processes of a local dask cluster, for the transport to groups of agents."""
    scheduler: str | None = None
    """In its place, the address of a running cluster."""


class Admm(Method):
    """In each round the agents take a proximal step at their prices, and the coordinator projects their sums."""

    Options = AdmmOptions
    _stiffness: float | None = None

    def state(self) -> State:
        return {"stiffness": self._stiffness}

    def restore(self, state: State) -> None:
        self._stiffness = state["stiffness"]

    def close(self) -> None:
        super().close()
        if self.channel.transport is not None:
            self.channel.transport.close()

    def plan(self, problem: Problem) -> Plan:
        agents = Agents(problem, self.channel)
        plan = Plan([], Status.NO_CONTACT)
        with one_blas_thread():
            while not agents.unresponsive.all():
                with suppress(SilenceError):
                    plan = self._plan_with(agents.reduced(), agents)
                    break
        plan.schedules = agents.outcome()
        if agents.unresponsive.any():
            # What was proven holds only beside the silent devices, and is no bound on what all could do together.
            status = Status.PARTIAL if plan.status.keeps_limits else plan.status
            plan = Plan(plan.schedules, status, problem.cost(plan.schedules))
            plan.notices["silent"] = (
                f"No answer came from {some_names(problem.members().names, agents.unresponsive)}. "
                "They are taken to follow their last plan or their safe rule, and no gap is proven."
            )
        elif agents.replaced:
            plan.notices["late-answers"] = f"{agents.replaced} late or lost answer(s) were replaced by the last heard."
        return plan

    def _plan_with(self, problem: Problem, agents: Agents) -> Plan:
        weight, totals = agents.introduce()
        usual_rounds = math.ceil(self.patience * MOST_ROUNDS)

        def least_violation(relief: ReliefProblem) -> Plan:
            nonlocal totals
            budget = self.channel.conditions.rounds
            most_rounds = max(usual_rounds // 2, 1) if budget is None else max(round(RELIEF_SHARE * budget), 1)
            agents.shortfall_penalty = relief.shortfall_penalty
            try:
                iteration = AdmmIteration(relief, agents, USUAL_STIFFNESS * relief.price_level, (weight, totals))
                status = iteration.run(most_rounds)
                if status.solved and not relief.proves(iteration.totals, iteration.last_gap):
                    status = Status.FEASIBLE
            finally:
                agents.shortfall_penalty = problem.shortfall_penalty
            # The second stage starts where the first has ended.
            agents.restart()
            totals = iteration.totals
            return Plan(agents.schedules, status)

        def least_cost(problem: Problem) -> Plan:
            first = USUAL_STIFFNESS if any(fleet.discrete for fleet in problem.fleets) else FIRST_STIFFNESS
            iteration = AdmmIteration(
                problem, agents, (self._stiffness or first) * problem.price_level, (weight, totals)
            )
            status = iteration.run(usual_rounds)
            # The next step is likely to be much like this one, but one odd step must not decide all later ones.
            self._stiffness = USUAL_STIFFNESS**0.1 * (iteration.penalty / problem.price_level) ** 0.9
            return iteration.plan(status)

        return plan_in_stages(problem, least_violation, least_cost)
