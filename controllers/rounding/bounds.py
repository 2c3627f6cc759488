"""The Lagrangian bound of a problem whose on/off devices answer with schedules that they can follow."""

from collections.abc import Sequence

from controllers.formulation import duality
from controllers.formulation.problem import Problem
from controllers.rounding.negotiation import Negotiation
from grid_models.arrays import Floats


def switched_bound(
    problem: Problem, talks: Negotiation, multipliers: Floats, duals: Floats, schedules: Sequence[Floats]
) -> float:
    """The dual function at the relaxation's `multipliers`, or at none if that is higher.

    It includes what switching costs each device by itself, but not what whole devices waste of a limit's room. If the
    devices cannot be asked, it is the relaxation's own bound.
    """
    totals = problem.totals(schedules)
    cost = problem.cost(schedules)
    bound = duality.Certificate(problem, multipliers, duals).bound(totals)
    multipliers = duality.fitted(multipliers, problem)
    # On a bound that was eased to the edge of the devices' reach, a small correction makes a high price misleading.
    for tried in (multipliers, 0 * multipliers) if multipliers.any() else (multipliers,):
        if cost - bound <= problem.gap_percent / 100 * problem.scale(cost, totals) or not talks.count_question(1):
            break
        prices = problem.by_node(problem.objective.price + duality.price_adder(problem, tried, duals))
        values = sum(
            (talks.fleets[k].switched_dual_value if k in talks.fleets else fleet.dual_value)(
                prices, problem.shortfall_penalty
            )
            for k, fleet in enumerate(problem.fleets)
        )
        bound = max(bound, values - duality.dual_constant(problem, tried, duals, totals))
    return bound
