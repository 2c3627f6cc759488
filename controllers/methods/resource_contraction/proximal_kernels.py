"""The coordinator's quadratic programme: a mix of each group's replies, under an augmented Lagrangian of the rows."""

import numpy as np

from grid_models.arrays import Floats, Ints
from grid_models.compiling import kernel

_VECTOR_MATH = {"reassoc", "contract", "nsz", "nnan"}


@kernel(fastmath=_VECTOR_MATH, inline="always")
def _price(above: float, below: float, shift: float) -> float:
    return max(above + shift, 0.0) + min(below + shift, 0.0)


@kernel(fastmath=_VECTOR_MATH)
def remix(
    cost: Floats, use: Floats, starts: Ints, groups: Ints, sides: Floats, step: float, weights: Floats, passes: int
) -> Floats:
    """Improve the `weights` of `groups` in place, and return the rows' prices at the new mix.

    `use` is `(replies, rows)`, and a group's replies run from its entry of `starts` to the next. `sides`, `(2, rows)`,
    holds the centre's prices plus `step` times the mix's distance from the upper and from the lower limits, and is kept
    up to date. Each move shifts weight from a group's dearest reply to its cheapest (pairwise Frank-Wolfe).
    """
    above = sides[0]
    below = sides[1]
    rows = sides.shape[1]
    prices = np.empty(rows)
    change = np.empty(rows)
    for row in range(rows):
        prices[row] = _price(above[row], below[row], 0.0)
    for _ in range(passes):
        for group in groups:
            best = -1
            worst = -1
            least = np.inf
            most = -np.inf
            for reply in range(starts[group], starts[group + 1]):
                paid = cost[reply]
                own = use[reply]
                for row in range(rows):
                    paid += own[row] * prices[row]
                if paid < least:
                    best = reply
                    least = paid
                if paid > most and weights[reply] > 0:
                    worst = reply
                    most = paid
            if most - least <= 1e-12 * abs(most):
                continue
            share = weights[worst]
            curvature = 0.0
            gained = use[best]
            given = use[worst]
            for row in range(rows):
                change[row] = step * (gained[row] - given[row])
                curvature += change[row] ** 2 * (prices[row] != 0)
            if curvature * share > step * (most - least):
                share = step * (most - least) / curvature
            # Rows that gain a price on the way can make this too far. The secant goes back.
            rise = 0.0
            for row in range(rows):
                rise += change[row] * (_price(above[row], below[row], share * change[row]) - prices[row])
            if rise > step * (most - least):
                share *= step * (most - least) / rise
            weights[best], weights[worst] = weights[best] + share, weights[worst] - share
            for row in range(rows):
                # One statement on purpose: under fastmath, two compile to other rounding, which changes on/off plans.
                above[row], below[row] = above[row] + share * change[row], below[row] + share * change[row]
                prices[row] = _price(above[row], below[row], 0.0)
    return prices
