"""The price leveling algorithm, non-anonymous and anonymous.

A. Cortés, Multi-agent coordination algorithms for control of distributed energy resources in smart grids, doctoral
thesis, UC San Diego, 2015, sections 2.2 and 2.3.

Ours are the stopping rule, the scaling of psi by the present peak, and `relabel`.
"""

import time
from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from controllers.communication.members import by_fleet, some_names
from controllers.formulation.duality import set_bound
from controllers.formulation.problem import Plan, Problem
from controllers.formulation.status import Status
from controllers.methods.method import Method
from controllers.methods.price_leveling.vehicles import Levelers
from grid_models.arrays import Floats
from grid_models.tables.table import Number, Positive, Table, Whole

REGRETS_EVERY = 5


class LevelingOptions(Table):
    anonymous: bool = False
    """Whether the utility prices only the profiles of the last iteration, not knowing whose they are."""
    iterations: Annotated[Whole, Field(ge=1, le=1_000_000)] = 1000
    gain: Annotated[Positive, Field(le=100)] = 1.5
    """The slope of psi, over the bound of Assumption 2.2 at the present peak."""
    exponent: Annotated[Number, Field(ge=1, le=4)] = 1.0
    """The price is the load to this power. All have the same optimum."""
    relabel: bool = True
    """Whether a vehicle decides anew after each iteration which energy is for which trip. Without, it can get stuck."""


class PriceLeveling(Method):
    """The utility broadcasts the price of the total load. Each vehicle that hears it answers with a flatter profile."""

    Options = LevelingOptions

    def plan(self, problem: Problem) -> Plan:
        starts: Sequence[Floats | None] = problem.start or [None] * len(problem.fleets)
        groups = [
            Levelers(*pair, problem.nodes, self.options.relabel) for pair in zip(problem.fleets, starts, strict=True)
        ]
        self.star = self.channel.star(problem)
        self.loads_kw: list[Floats] = []
        """The vehicles' true total after each iteration, as an observer sees it."""
        status = self._iterate(problem, groups)
        schedules = [group.power[:, None, :] for group in groups]
        plan = _judged(problem, schedules, status)
        if (lost_kwh := np.concatenate([group.lost_kwh for group in groups])).max() > 0.01:
            plan.notices["infeasible"] = (
                f"No charging can meet the needs of {some_names(self.star.members.names, lost_kwh > 0.01)}: "
                f"{lost_kwh.sum():.2f} kWh are out of reach. The plan gives all the rest."
            )
        return plan

    def _iterate(self, problem: Problem, groups: list[Levelers]) -> Status:
        star = self.star
        channel = self.channel
        options = self.options
        # For valley filling, the objective's slope is this many times the load.
        steepness = float(problem.objective.curvature[0, 0]) ** 2
        base_kw = problem.objective.price[0] / steepness
        everyone = np.ones(star.agents, bool)
        heard = np.zeros((star.agents, problem.slots))
        regrets = np.full(star.agents, np.inf)
        answered_in = np.zeros(star.agents)
        wait = star.patience(1.0)
        patience = star.patience()
        for count in range(options.iterations):
            if channel.spent or time.monotonic() > problem.deadline:
                return Status.ROUND_LIMIT if channel.spent else Status.DEADLINE
            seen_kw = heard.sum(axis=0)
            load_kw = base_kw + seen_kw
            urge = _urge(load_kw, seen_kw.max(), options.gain, options.exponent)
            proposed = np.vstack([group.propose(urge) for group in groups])
            asks_regret = count % REGRETS_EVERY == 1 and not options.anonymous
            own = np.concatenate([group.regrets(load_kw) for group in groups]) if asks_regret else np.zeros(0)
            asked, said = ([], []) if channel.log is None else _messages(load_kw, seen_kw.max(), proposed, own)
            left = (channel.conditions.rounds or np.inf) - channel.traffic.rounds
            sizes = (problem.slots + 1, problem.slots + asks_regret)
            _, answered = star.call("profile", everyone, asked, said, sizes, int(min(wait, left)))
            for group, which in zip(groups, by_fleet(answered, problem.fleets), strict=True):
                group.confirm(which, load_kw)
            self.loads_kw.append(np.vstack([group.power for group in groups]).sum(axis=0))
            if options.anonymous:
                heard[:] = 0.0
            heard[answered] = proposed[answered]
            answered_in[answered] = channel.traffic.rounds
            live = channel.traffic.rounds - answered_in < patience
            if not live.any():
                return Status.NO_CONTACT
            if asks_regret:
                regrets[answered] = own[answered]
                cost = steepness * float(seen_kw @ (base_kw + seen_kw / 2))
                wanted = problem.gap_percent / 100 * problem.scale(cost, seen_kw[None, :])
                if steepness * regrets[live].sum() <= wanted:
                    return Status.UNCHECKED
            elif options.anonymous and channel.reliable and np.allclose(heard.sum(axis=0), seen_kw, 1e-6, 1e-9):
                return Status.UNCHECKED
        return Status.ROUND_LIMIT


def _urge(load_kw: Floats, peak_kw: float, gain: float, exponent: float) -> Floats:
    """`(slots, slots)`: psi of each difference in price. Nothing moves until some profile has been heard."""
    price = np.sign(load_kw) * np.abs(load_kw) ** exponent
    scale = peak_kw * exponent * np.abs(load_kw).max() ** (exponent - 1)
    return np.clip((gain / scale if scale > 0 else 0.0) * np.subtract.outer(price, price), 0.0, 1.0)


def _messages(load_kw: Floats, peak_kw: float, profiles: Floats, regrets: Floats) -> tuple[list[Floats], list[Floats]]:
    """For the log. The load and the peak stand for the price and the slope of psi, which follow from them."""
    answers = np.column_stack([profiles, regrets]) if len(regrets) else profiles
    return [np.append(load_kw, peak_kw)] * len(profiles), list(answers)


def _judged(problem: Problem, schedules: list[Floats], status: Status) -> Plan:
    """The gap as an observer finds it, by the tangent at the true load. It takes no account of the grid's limits."""
    totals = problem.totals(schedules)
    cost = problem.cost(schedules)
    prices = problem.objective.gradient(totals)
    least = sum(fleet.dual_value(problem.by_node(prices), problem.shortfall_penalty) for fleet in problem.fleets)
    plan = Plan(schedules, status, cost)
    bound = problem.objective.value(totals) - float(np.vdot(prices, totals)) + least
    set_bound(plan, bound, problem.scale(cost, totals))
    return plan
