"""The smallest move of the devices' powers that meets linear rows."""

import clarabel
import numpy as np
import scipy.sparse as sp

from grid_models.arrays import Floats

EXCESS_PRICE = 1e4
"""Per kW at a row's most effective device. A move costs at most 2 per kW, so a row gives way only if it must."""
UNMOVED = 1e-5
"""As a share of the rating: what an interior-point solver leaves on a device that need not move."""


def least_change(wanted: Floats, rating: Floats, low: Floats, high: Floats, matrix: Floats, bound: Floats) -> Floats:
    """The `x` within `low` and `high` that minimises `sum((x - wanted)^2 / rating)` with `matrix @ x <= bound`.

    Rows that cannot be met are exceeded as little as can be. `wanted` must lie in the box.
    """
    result = wanted.copy()
    room = bound - matrix @ wanted
    down = low - wanted
    up = high - wanted
    rows = np.maximum(matrix * down, matrix * up).sum(axis=1) > room
    free = (up > down) & matrix[rows].any(axis=0)
    rows &= matrix[:, free].any(axis=1)
    if not (room[rows] < 0).any():
        return result
    slopes = matrix[rows][:, free]
    steepest = np.abs(slopes).max(axis=1)
    count = int(free.sum())
    moves = sp.identity(count)
    excesses = sp.identity(len(slopes))
    constraints = sp.bmat(
        [[sp.csr_matrix(slopes / steepest[:, None]), -excesses], [moves, None], [-moves, None], [None, -excesses]],
        format="csc",
    )
    sides = np.concatenate([room[rows] / steepest, up[free], -down[free], np.zeros(len(slopes))])
    curvature = sp.diags(np.append(1 / rating[free], np.zeros(len(slopes))), format="csc")
    prices = np.append(np.zeros(count), np.full(len(slopes), EXCESS_PRICE))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    cones = [clarabel.NonnegativeConeT(len(sides))]
    solution = clarabel.DefaultSolver(curvature, prices, constraints, sides, cones, settings).solve()
    move = np.nan_to_num(solution.x[:count])
    result[free] += np.where(np.abs(move) > UNMOVED * rating[free], move, 0.0)
    return np.clip(result, low, high)
