"""Compiled answers of charge-only vehicles.

A vehicle draws between 0 and `upper[slot]`, and wants `need` kW-slots in all. Missing `u` of them costs
`shortfall_penalty * (u + steepness * u^2 / 2)`. The loops go over all slots, also those in which it is away: whole rows
of equal length run half as fast again as the vehicles' own stays.
"""

import numpy as np

from grid_models.arrays import Floats, Ints
from grid_models.compiling import kernel, subroutine

# Reordering sums lets the loops use vector instructions. Infinities keep their meaning.
VECTOR_MATH = {"reassoc", "contract", "nsz", "nnan", "arcp"}


@subroutine(inline=True, fastmath=VECTOR_MATH)
def _draw(wanted: Floats, price: Floats, step: float, level: float, upper: Floats, out: Floats) -> tuple[float, float]:
    """Write `clip(wanted - step * price + level, 0, upper)` to `out`. Returns its sum, and the slope in `level`."""
    total = 0.0
    slope = 0.0
    for slot in range(len(out)):
        value = wanted[slot] - step * price[slot] + level
        clipped = min(max(value, 0.0), upper[slot])
        out[slot] = clipped
        total += clipped
        slope += 1.0 if clipped == value else 0.0
    return total, slope


@kernel(allocates=False, fastmath=VECTOR_MATH, nogil=True, error_model="numpy")
def nearest_schedules(
    target: Floats,
    prices: Floats,
    step: Floats,
    shortfall_penalty: float,
    upper: Floats,
    node: Ints,
    need: Floats,
    steepness: Floats,
    value: Floats,
    out: Floats,
) -> None:
    """Each vehicle's proximal step. `value`, its marginal value of energy, is the next call's starting point.

    What it draws and what it misses are together piecewise linear and rising in the *level*, `step * value`. So Newton
    steps towards `need`, guarded by a bracket, end exactly.
    """
    for vehicle in range(len(node)):
        if need[vehicle] <= 0:
            continue
        size = step[vehicle]
        knee = size * shortfall_penalty
        level = size * value[vehicle]
        low = -np.inf
        high = np.inf
        stride = 1e-6
        for _ in range(200):
            total, slope = _draw(
                target[vehicle, 0], prices[node[vehicle]], size, level, upper[vehicle], out[vehicle, 0]
            )
            if level > knee:
                give = 1 / (knee * steepness[vehicle])
                total = total + give * (level - knee)
                slope = slope + give
            missing = need[vehicle] - total
            if abs(missing) <= 1e-11 * need[vehicle]:
                break
            if missing > 0:
                low = level
            else:
                high = level
            if slope > 0:
                level += missing / slope
            else:
                stride = max(3 * stride, abs(missing))
                level += stride if missing > 0 else -stride
            if not low < level < high:
                if np.isinf(low) or np.isinf(high):
                    break
                level = 0.5 * (low + high)
                if not low < level < high:
                    break
        value[vehicle] = level / size


@kernel(allocates=False, nogil=True)
def cheapest_schedules(
    prices: Floats,
    order: Ints,
    shortfall_penalty: float,
    upper: Floats,
    node: Ints,
    need: Floats,
    steepness: Floats,
    out: Floats,
) -> float:
    """Fill each vehicle's cheapest slots first, while they cost less than going without. Returns the total cost.

    `order` sorts each row of `prices`. The schedules are written to `out`, unless it is empty.
    """
    cost = 0.0
    for vehicle in range(len(node)):
        left = need[vehicle]
        for slot in order[node[vehicle]]:
            price = prices[node[vehicle], slot]
            worth = left if price <= shortfall_penalty else left - (price / shortfall_penalty - 1) / steepness[vehicle]
            if worth <= 0:
                break
            power = min(worth, upper[vehicle, slot])
            left -= power
            cost += price * power
            if len(out):
                out[vehicle, 0, slot] = power
        cost += shortfall_penalty * left * (1 + 0.5 * steepness[vehicle] * left)
    return cost


# The two below are loops because, for a large fleet, numpy's temporaries cost more than its arithmetic.


@kernel(allocates=False)
def add_most(upper: Floats, need: Floats, node: Ints, totals: Floats) -> None:
    """Add to `totals`, `(nodes, slots)`, the most that each vehicle could draw in each slot."""
    for vehicle in range(len(node)):
        sums = totals[node[vehicle]]
        most = upper[vehicle]
        for slot in range(len(most)):
            sums[slot] += min(most[slot], need[vehicle])


@kernel(allocates=False)
def fill_presence(arrival: Floats, departure: Floats, out: Floats) -> None:
    for vehicle in range(len(out)):
        for slot in range(out.shape[1]):
            out[vehicle, slot] = max(min(departure[vehicle], slot + 1.0) - max(arrival[vehicle], float(slot)), 0.0)
