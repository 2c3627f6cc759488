"""Lower bounds on a problem's optimum, by weak duality."""

from dataclasses import dataclass

import numpy as np

from controllers.formulation.problem import Plan, Problem
from grid_models.arrays import Floats

ROUNDING_ERROR = 1e-7
"""Of a gap's scale: how far sums of floating-point numbers can put a bound above the cost that it equals."""


def dual_constant(problem: Problem, multipliers: Floats, duals: Floats, totals: Floats) -> float:
    """What the dual function subtracts from the agents' dual values, at the rows' multipliers and `Objective.duals`.

    A plan may exceed a bound within its tolerance, and so cost less than any plan that keeps it exactly. Each bound is
    therefore taken no tighter than the plan's `totals` leave it. The result then bounds both kinds of plan.
    """
    limits = problem.limits
    priced = (multipliers > 0) & np.isfinite(limits.bound)
    objective = problem.objective
    factors = objective.curvature.shape[0]
    constant = 0.5 * objective.square(duals[:factors]) - objective.offset
    if objective.meters is not None:
        constant += objective.meters.conjugate(duals[factors:], totals, problem.power_bounds)
    if not priced.any():
        return constant
    used = np.maximum(limits.excess(totals), 0.0)
    if limits.compliance is not None:
        used = np.where(limits.compliance[:, None] > 0, 0.5 * limits.compliance[:, None] * multipliers, used)
    return constant + float(multipliers[priced] @ (limits.bound + used)[priced])


def fitted(multipliers: Floats, problem: Problem) -> Floats:
    """Earlier multipliers on the rows as they are now: zero on rows that were added, or that no longer apply."""
    bound = problem.limits.bound
    return np.pad(multipliers, ((0, len(bound) - len(multipliers)), (0, 0))) * np.isfinite(bound)


def price_adder(problem: Problem, multipliers: Floats, duals: Floats) -> Floats:
    """`(ports, slots)`: what the limits' multipliers and `Objective.duals` add to the objective's linear price."""
    objective = problem.objective
    factors = objective.curvature.shape[0]
    adder = problem.limits.groups.transposed_times(multipliers)
    if objective.meters is not None:
        objective.meters.add_prices(duals[factors:], adder)
    return adder if objective.linear else adder + objective.curvature.T @ duals[:factors]


@dataclass(frozen=True)
class Certificate:
    """The rows' `multipliers` and the objective's `duals`. By weak duality any such pair bounds the optimum."""

    problem: Problem
    multipliers: Floats
    duals: Floats

    def fitted(self) -> Floats:
        """The multipliers on the rows as they are now."""
        return np.minimum(fitted(self.multipliers, self.problem), self.problem.excess_prices())

    def prices(self) -> Floats:
        """`(ports, slots)`: those at which the agents are asked for the least that they could pay."""
        return self.problem.objective.price + price_adder(self.problem, self.fitted(), self.duals)

    def constant(self, totals: Floats) -> float:
        """What the bound on a plan with these `totals` subtracts from their answers."""
        return dual_constant(self.problem, self.fitted(), self.duals, totals)

    def bound(self, totals: Floats) -> float:
        """That bound, for a method that may ask the fleets directly."""
        problem = self.problem
        prices = problem.by_node(self.prices())
        values = sum(fleet.dual_value(prices, problem.shortfall_penalty) for fleet in problem.fleets)
        return values - self.constant(totals)


def set_bound(plan: Plan, bound: float, scale: float) -> None:
    """Give a plan its bound and its gap. A bound above the cost is a fault, and is left to show as a negative gap."""
    plan.bound = plan.objective if 0 < bound - plan.objective <= ROUNDING_ERROR * scale else bound
    plan.gap_percent = 100 * (plan.objective - plan.bound) / scale
