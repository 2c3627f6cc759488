"""What sites add to the merit function of rounding."""

import numpy as np

from controllers.formulation.problem import Problem
from controllers.formulation.sites.connections import SIDES
from grid_models.arrays import Floats, Ints

PEAK_TOLL = 10.0
"""In price levels: the most that a kW above a site's peak costs in each slot. A need is worth more than that."""
RELIEF_TOLL = 0.01
"""In price levels: the toll on a bound that asks for less than the site's own load. Such relief must not cost
another limit."""


def site_rows(problem: Problem, totals: Floats, movable: Floats, rating_kw: Floats) -> tuple[Floats, ...]:
    """The slopes, prices, excess, give and toll of one row for each limit of a site that has on/off devices.

    The arguments are those of `open_ledger`, and the on/off ratings at each port.
    """
    meters = problem.objective.meters
    if meters is None:
        return np.zeros((0, problem.ports)), *np.zeros((4, 0, problem.slots))
    limits = meters.limits
    side, meter = np.nonzero(np.isfinite(limits.bound).any(axis=2) & (meters.gather @ rating_kw > 0))
    prices = np.stack([meters.prices, -meters.prices - meters.spread]).clip(0.0)
    excess = limits.excess(meters.net_kw(totals))
    give = (SIDES * (meters.gather @ movable)).clip(0.0) + 0.5 * limits.tolerance
    relieved = limits.required + limits.idle_excess > limits.bound + limits.tolerance
    toll = np.where(relieved, RELIEF_TOLL * problem.price_level, prices + problem.price_level)
    return SIDES[side, 0] * meters.gather[meter].toarray(), *(x[side, meter] for x in (prices, excess, give, toll))


def site_bills(problem: Problem, totals: Floats, relaxed: Floats) -> tuple[Ints, Floats, Floats, Floats, Floats]:
    """Each port's meter or -1, and the meters' kW, their spreads, their peaks, and the tolls for passing those.

    A device's move is charged what it adds to the bill while the others stay. A demand charge ties slots together,
    which a quote cannot, so each slot pays a toll above the relaxed plan's peak instead.
    """
    meter = np.full(problem.ports, -1)
    meters = problem.objective.meters
    if meters is None:
        nothing = np.zeros((0, problem.slots))
        return meter, nothing, nothing, nothing, np.zeros(0)
    rows, ports = meters.gather.nonzero()
    meter[ports] = rows
    toll = np.minimum(meters.demand_charge, PEAK_TOLL * problem.price_level)
    return meter, meters.net_kw(totals), meters.spread, meters.peaks_kw(relaxed), toll
