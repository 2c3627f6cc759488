"""Compiled schedules of a vehicle whose charger has a minimum current, in the terms of `on_off_kernels`."""

import numpy as np

from controllers.fleets.chargers.on_off_kernels import (
    FULL,
    GOAL,
    MAX_KW,
    MIN_KW,
    SLACK,
    STEEPNESS,
    WEIGHT,
    Tariff,
    charge_at,
    harm,
    private_cost,
)
from grid_models.arrays import Floats
from grid_models.compiling import kernel

MOST_BRANCHES = 100
OFF = 0
OPEN = 1
ON = 2
LAST = 4
"""What is settled for a slot. In the `LAST` the vehicle gets full, so its mean may lie below the minimum."""


@kernel()
def best_above_minimum(
    figures: Floats, upper: Floats, levels: Floats, charges: Floats, box: Floats, shortfall_penalty: float
) -> Floats:
    """As `best_on_off`. Exact where charges are straight, unless a vehicle takes more than `MOST_BRANCHES`."""
    reply = np.zeros((len(upper), upper.shape[1] + 1))
    for i, car in enumerate(figures):
        power = reply[i, :-1]
        sides = box[i % len(box)]
        found = _switch(car, upper[i], (levels[i], charges[i]), sides[0], sides[1], shortfall_penalty, power)
        reply[i, -1] = private_cost(car, power, shortfall_penalty) if found else np.inf
    return reply


@kernel()
def _pieces(tariff: Tariff, least: Floats, most: Floats, modes: np.ndarray) -> list[tuple[float, int, float, int]]:
    """The pieces of each slot's convex envelope: their price, slot and kW, and the modes in which they count."""
    levels = tariff[0]
    pieces = []
    knots = np.empty((2, len(tariff[0]) + 2))
    for t in range(len(modes)):
        if modes[t] == OFF:
            continue
        idle = charge_at(tariff, t, 0.0)
        knots[0, 0] = min(max(least[t], SLACK), most[t])
        size = 1
        for k in range(len(levels) + 1):
            kw = min(levels[k], most[t]) if k < len(levels) else most[t]
            if kw > knots[0, size - 1] + SLACK:
                knots[0, size] = kw
                size = size + 1
        entry = 0
        mean = np.inf
        for k in range(size):
            knots[1, k] = charge_at(tariff, t, knots[0, k]) - idle
            if knots[1, k] / knots[0, k] <= mean:
                entry = k
                mean = knots[1, k] / knots[0, k]
        pieces.append((mean, t, knots[0, entry], OPEN))
        pieces.append((knots[1, 0] / knots[0, 0], t, knots[0, 0], LAST))
        price = -np.inf
        for k in range(1, size):
            kw = knots[0, k] - knots[0, k - 1]
            price = max(price, (knots[1, k] - knots[1, k - 1]) / kw, mean if k > entry else -np.inf)
            pieces.append((price, t, kw, ON + OPEN * (k > entry)))
    # Cheapest first, and of equals the earliest. Insertion compiles far faster than a stable library sort.
    for k in range(1, len(pieces)):
        piece = pieces[k]
        while k and pieces[k - 1][0] > piece[0]:
            pieces[k] = pieces[k - 1]
            k = k - 1
        pieces[k] = piece
    return pieces


@kernel()
def _switch(
    car: Floats, upper: Floats, tariff: Tariff, low: Floats, high: Floats, shortfall_penalty: float, power: Floats
) -> bool:
    """Fill the cheapest pieces first, and branch on the slot that this leaves below its minimum."""
    slots = len(upper)
    worth = shortfall_penalty * car[WEIGHT]
    least = np.empty(slots)
    most = np.empty(slots)
    trial = np.empty(slots)
    stack = np.empty((2 * MOST_BRANCHES + 2, slots), np.int8)
    for t in range(slots):
        least[t] = max(upper[t] * car[MIN_KW] / car[MAX_KW], low[t])
        most[t] = min(upper[t], high[t])
        usable = most[t] > SLACK and min(least[t], car[GOAL]) <= most[t] + SLACK
        stack[0, t] = ON if low[t] > SLACK else OPEN if usable else OFF
    pieces = _pieces(tariff, least, most, stack[0])
    best = np.inf
    waiting = 1
    for _ in range(MOST_BRANCHES):
        if not waiting:
            break
        waiting -= 1
        modes = stack[waiting].copy()
        left = car[GOAL]
        bound = 0.0
        for t in range(slots):
            trial[t] = least[t] if modes[t] == ON else 0.0
            if trial[t]:
                left = left - trial[t]
                bound = bound + charge_at(tariff, t, trial[t]) - charge_at(tariff, t, 0.0)
                left = left if trial[t] <= most[t] + SLACK else -np.inf
        if left < -SLACK:
            continue
        for price, t, width, counts in pieces:
            wanted = left - max(price / worth - 1, 0.0) / car[STEEPNESS]
            if wanted <= SLACK:
                break
            if modes[t] & counts:
                kw = min(width, wanted)
                trial[t] = trial[t] + kw
                left = left - kw
                bound = bound + price * kw
        if bound + harm(car, car[GOAL] - left, shortfall_penalty) >= best - 1e-12 * worth:
            continue
        cost = 0.0
        energy = 0.0
        doubtful = -1
        for t in range(slots):
            if 0 < trial[t] < least[t] - SLACK and energy + trial[t] < car[FULL] - SLACK:
                doubtful = t if modes[t] == OPEN else doubtful
                trial[t] = 0.0
            cost = cost + charge_at(tariff, t, trial[t]) - charge_at(tariff, t, 0.0)
            energy = energy + trial[t]
        cost += harm(car, energy, shortfall_penalty)
        if cost < best:
            best = cost
            for t in range(slots):
                power[t] = trial[t]
        for mode in (OFF, LAST, ON):
            if doubtful >= 0 and (mode != LAST or modes[doubtful:].max() <= OPEN):
                for t in range(slots):
                    stack[waiting, t] = mode if t == doubtful else OFF if mode == LAST and t > doubtful else modes[t]
                waiting += 1
    return best < np.inf
