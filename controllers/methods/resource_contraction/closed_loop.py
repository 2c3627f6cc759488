"""`resource-contraction` in closed loop."""

import time
from contextlib import suppress
from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import Field

from controllers.communication.members import by_fleet, some_names
from controllers.communication.star import Star
from controllers.formulation.duality import set_bound
from controllers.formulation.limits.residual import ResidualLimits
from controllers.formulation.problem import Plan, Problem
from controllers.formulation.status import Status
from controllers.methods.method import Method
from controllers.methods.resource_contraction.coupling_rows import CouplingRows
from controllers.methods.resource_contraction.exchange import Interrupted
from controllers.methods.resource_contraction.recovery import PrimalPoint
from controllers.methods.resource_contraction.search import Contraction, ContractionSearch, Settings
from grid_models.arrays import Bools, Floats
from grid_models.state import State
from grid_models.tables.table import Share, Table, Whole

MOST_CORRECTIONS = 8
PRICING_STEPS = 4


class ContractionOptions(Table):
    contraction: Contraction = "adaptive"
    perturbation: Share = 0.01
    iterations: Annotated[Whole, Field(ge=1)] | None = None
    """Of the dual, in each step. Our mode needs few, since its prices go on improving from step to step."""


class ResourceContractionMethod(Method):
    """Vujanic et al., "A decomposition method for large scale MILPs" (2016), sections 3 and 4, at every step.

    The shared rows are the grid's, and are corrected by the AC flow of each answer until they hold. Where a published
    contraction gives no answer, ours steps in, and the plan's status is `adapted`.
    """

    Options = ContractionOptions
    handles_integers = True
    _priced_in = 0
    _distance = 0.0

    def state(self) -> State:
        return {"priced_in": self._priced_in, "distance": self._distance}

    def restore(self, state: State) -> None:
        self._priced_in = state["priced_in"]
        self._distance = state["distance"]

    def plan(self, problem: Problem) -> Plan:
        start = list(problem.start or [fleet.safe() for fleet in problem.fleets])
        star = None if self.channel.perfect else self.channel.star(problem)
        present = self._roll_call(star, sum(map(len, start)))
        if star is None or present.all():
            return self._plan(problem, start, present, star)
        plan = Plan(start, Status.NO_CONTACT)
        if present.any():
            masks = by_fleet(present, problem.fleets)
            fixed = problem.totals([x * ~mask[:, None, None] for x, mask in zip(start, masks, strict=True)])
            plan = self._plan(replace(problem, limits=ResidualLimits(problem.limits, fixed)), start, present, star)
        plan.notices["silent"] = (
            f"No answer came from {some_names(star.members.names, ~present)}. "
            "They are taken to follow their last plan or their safe rule, and no gap is proven."
        )
        status = Status.PARTIAL if plan.status in (Status.OPTIMAL, Status.ROUNDED) else plan.status
        return Plan(plan.schedules, status, problem.cost(plan.schedules), notices=plan.notices)

    def _roll_call(self, star: Star | None, devices: int) -> Bools:
        """Every question waits for all who are asked, so first find out who can be reached."""
        everyone = np.ones(devices, bool)
        channel = self.channel
        if star is None:
            return everyone
        rounds = min(star.patience(), max((channel.conditions.rounds or 2**62) // 4, 1))
        return star.call("roll-call", everyone, [None] * devices, (), (1, 1), rounds)[1]

    def _plan(self, problem: Problem, schedules: list[Floats], present: Bools, star: Star | None) -> Plan:
        def totals() -> Floats:
            masks = by_fleet(present, problem.fleets)
            return problem.totals([x * mask[:, None, None] for x, mask in zip(schedules, masks, strict=True)])

        limits = problem.limits
        published = self.options.contraction != "adaptive"
        notices = {}
        limits.correct(totals())
        holds = False
        watched = -1
        for _ in range(MOST_CORRECTIONS):
            coupling_rows = CouplingRows(problem, schedules, present, self.channel, star)
            stopped = False
            search = self._search(coupling_rows, published)
            try:
                if published:
                    coupling_rows.prices = search.as_published(
                        coupling_rows.prices, coupling_rows.least / coupling_rows.coupling.scale
                    )
                if published and search.vectors is None:
                    notices["adapted"] = f"{search.notes[-1].partition('. ')[0]}, so contraction=adaptive stepped in."
                    published = False
                    coupling_rows = CouplingRows(problem, schedules, present, self.channel, star)
                    search = self._search(coupling_rows, published)
                if not published:
                    # A small correction of the rows needs only a repair, and a new limit needs new prices.
                    self._adapt(coupling_rows, search, len(limits.bound) > watched)
                    watched = len(limits.bound)
            except Interrupted:
                stopped = True
            schedules = coupling_rows.schedules(search.vectors)
            holds = limits.correct(totals()) and limits.hold(totals())
            if holds or stopped:
                break
        plan = Plan(schedules, Status.ROUND_LIMIT, problem.cost(schedules), notices=notices)
        if not holds:
            return replace(plan, status=Status.DEADLINE) if time.monotonic() > problem.deadline else plan
        with suppress(Interrupted):
            bound = CouplingRows(problem, schedules, present, self.channel, star).bound()
            # A plan that uses a limit's tolerance can cost less than any that does not, so the bound allows the same.
            passed = np.maximum(limits.groups.times(totals()) - np.maximum(limits.bound, 0.0), 0.0)
            bound -= float(np.vdot(limits.multipliers, passed))
            set_bound(plan, bound, problem.scale(plan.objective, totals()))
        plan.status = (
            Status.ADAPTED if notices else Status.OPTIMAL if plan.gap_percent <= problem.gap_percent else Status.ROUNDED
        )
        return plan

    def _search(self, coupling_rows: CouplingRows, published: bool) -> ContractionSearch:
        options = self.options
        problem = coupling_rows.problem
        iterations = options.iterations or (100 if published or problem.start is None else 15)
        settings = Settings(
            options.contraction, options.perturbation, iterations, problem.gap_percent, self.channel.step
        )
        return ContractionSearch(
            settings, coupling_rows.coupling, coupling_rows.exchange, lambda x: problem.cost(coupling_rows.schedules(x))
        )

    def _adapt(self, coupling_rows: CouplingRows, search: ContractionSearch, pricing: bool) -> None:
        """Mend the plan that the vehicles hold, so that there is one to fall back on, and then look for a better."""
        point = PrimalPoint(coupling_rows.coupling, coupling_rows.exchange, coupling_rows.exchange.ask_all("recall"))
        search.recover(point, coupling_rows.prices, coupling_rows.problem.price_level / 10, coupling_rows.dearest)
        if search.vectors is not None and not (pricing and self._due(coupling_rows, search.objective)):
            return
        dual = search.certify(coupling_rows.prices)
        coupling_rows.prices = dual.prices
        search.adapt(dual)
        self._priced_in = self.channel.step
        self._distance = search.objective - search.bound

    def _due(self, coupling_rows: CouplingRows, cost: float) -> bool:
        """Whether the prices are old, or the plan lies further from their bound than it did when they were new."""
        problem = coupling_rows.problem
        if problem.start is None or not 0 < self.channel.step - self._priced_in < PRICING_STEPS:
            return True
        return cost - coupling_rows.bound() > self._distance + problem.gap_percent / 100 * abs(cost)
