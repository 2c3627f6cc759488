"""Compiled schedules of a vehicle whose charger is off or at its rating.

A vehicle is a row of figures, `car`, with its energies counted from the present level. `upper`, `(slots,)`, is its
rating times the part of each slot for which it is there, in one stay. A `tariff` is a pair of rising power levels and
their `(levels, slots)` charges. `low` and `high`, `(slots,)`, confine its power further.
"""

import numpy as np

from grid_models.arrays import Floats
from grid_models.compiling import kernel

SLACK = 1e-7
MAX_KW, MIN_KW, GAIN, DRAIN, LOWEST, FULL, MOST, GOAL, WEIGHT, STEEPNESS, WEAR_UP, WEAR_DOWN = range(12)
"""One kW for one slot stores `GAIN`, or takes `DRAIN`, which is zero without V2G. Charging stops by itself at `FULL`.
A plan ends at `MOST` or below, and missing `GOAL` by `u` costs
`shortfall_penalty * WEIGHT * (u + STEEPNESS * u^2 / 2)`.
"""
Tariff = tuple[Floats, Floats]


@kernel()
def charge_at(tariff: Tariff, slot: int, kw: float) -> float:
    levels, charges = tariff
    k = 1
    while k < len(levels) - 1 and levels[k] < kw:
        k += 1
    width = levels[k] - levels[k - 1]
    share = (kw - levels[k - 1]) / width if width > 0 else 1.0
    return (1 - share) * charges[k - 1, slot] + share * charges[k, slot]


@kernel()
def harm(car: Floats, energy: float, shortfall_penalty: float) -> float:
    """The cost of ending at `energy`."""
    short = max(car[GOAL] - energy, 0.0)
    return shortfall_penalty * car[WEIGHT] * short * (1 + 0.5 * car[STEEPNESS] * short)


@kernel()
def private_cost(car: Floats, power: Floats, shortfall_penalty: float) -> float:
    """Wear and harm. Infinite for a schedule that ends too full."""
    drawn = 0.0
    fed = 0.0
    for kw in power:
        drawn = drawn + max(kw, 0.0)
        fed = fed + max(-kw, 0.0)
    energy = car[GAIN] * drawn - car[DRAIN] * fed
    if energy > car[MOST] + 10 * SLACK:
        return np.inf
    return car[WEAR_UP] * drawn + car[WEAR_DOWN] * fed + harm(car, energy, shortfall_penalty)


@kernel()
def _move(car: Floats, energy: float, most_kw: float, way: int) -> tuple[float, float]:
    """The mean power of a slot that charges (`way` 1), rests (0) or discharges (-1), and the energy after it."""
    if way > 0:
        kw = min(most_kw, max(car[FULL] - energy, 0.0) / car[GAIN])
        return kw, energy + kw * car[GAIN]
    if way < 0 and car[DRAIN] > 0 and energy - most_kw * car[DRAIN] >= car[LOWEST] - SLACK:
        return -most_kw, energy - most_kw * car[DRAIN]
    return 0.0, energy


@kernel()
def retrace(figures: Floats, upper: Floats, wanted: Floats, shortfall_penalty: float) -> Floats:
    """`(vehicles, slots + 1)`: what the chargers make of the `wanted` powers, and then its own cost."""
    reply = np.zeros((len(wanted), wanted.shape[1] + 1))
    for i, car in enumerate(figures):
        energy = 0.0
        for t, kw in enumerate(wanted[i]):
            running_kw = min(max(abs(kw), upper[i, t] * car[MIN_KW] / car[MAX_KW]), upper[i, t])
            reply[i, t], energy = _move(car, energy, running_kw, int(kw > SLACK) - int(kw < -SLACK))
        reply[i, -1] = private_cost(car, reply[i, :-1], shortfall_penalty)
    return reply


@kernel()
def _paid(car: Floats, tariff: Tariff, low: Floats, high: Floats, slot: int, kw: float) -> float:
    if not low[slot] - SLACK <= kw <= high[slot] + SLACK:
        return np.inf
    return charge_at(tariff, slot, kw) + (car[WEAR_UP] * kw if kw > 0 else -car[WEAR_DOWN] * kw)


@kernel()
def _states(car: Floats, origins: Floats, moves: int) -> tuple[Floats, np.ndarray, np.ndarray]:
    """The energies that whole slots reach from the origins, in the order of the number of slots that it takes.

    Returns them, the state before a charging and a discharging slot (the last state, a dummy, if there is none), and
    how many states lie within each number of slots. The origins are the first states.
    """
    gain = car[MAX_KW] * car[GAIN]
    drain = car[MAX_KW] * car[DRAIN]
    width = int(min((car[FULL] - car[LOWEST]) / (gain + drain) + 2, moves + 1)) if drain > 0 else 1
    size = len(origins) * (moves + 1) * width + 1
    energy = np.zeros(size)
    before = np.full((size, 2), size - 1, np.uint32)
    ends = np.empty(moves + 1, np.int64)
    fewest = [1] * len(origins)
    most = [0] * len(origins)
    at = [0] * len(origins)
    count = 0
    for made in range(moves + 1):
        for k, origin in enumerate(origins):
            top = origin + made * gain
            # Of these slots, `down` discharge.
            least = int(max(np.ceil((top - car[FULL] - SLACK) / (gain + drain)), 0))
            deepest = int(min(np.floor((top - car[LOWEST] + SLACK) / (gain + drain)), made if drain > 0 else 0))
            start = count - least
            for down in range(least, deepest + 1):
                energy[count] = top - down * (gain + drain)
                for side in range(2):
                    if fewest[k] <= down - side <= most[k]:
                        before[count, side] = at[k] + down - side
                count += 1
            fewest[k] = least
            most[k] = deepest
            at[k] = start
        ends[made] = count
    return energy, before, ends


@kernel()
def _switch(
    car: Floats, upper: Floats, tariff: Tariff, low: Floats, high: Floats, shortfall_penalty: float, power: Floats
) -> bool:
    """Write the cheapest schedule to `power`, by a dynamic programme over exact energies. False if there is none.

    Whole slots move the energy on a lattice. A part slot at arrival, or one that fills the battery, leads to the origin
    of another, and the last slot is tried from every state.
    """
    first = len(upper)
    last = -1
    rating = car[MAX_KW]
    for t, kw in enumerate(upper):
        if kw > 0:
            first = min(first, t)
            last = t
    if last < 0:
        return True
    late = first < last and upper[first] < rating - SLACK
    origins = np.zeros(4 if late else 2)
    opening_kw = np.zeros(4)
    origins[0] = car[FULL]
    for k in range(2, len(origins)):
        opening_kw[k], origins[k] = _move(car, 0.0, upper[first], 5 - 2 * k)
    begin = first + late
    energy, before, ends = _states(car, origins, last - begin)
    value = np.full(len(energy), np.inf)
    choice = np.empty((last - begin, ends[-1]), np.int8)
    for k in range(1, len(origins)):
        value[k] = _paid(car, tariff, low, high, first, opening_kw[k]) if late else 0.0
    brims = [state for state in range(ends[-1]) if SLACK < car[FULL] - energy[state] < rating * car[GAIN] - SLACK]
    filled_from = np.empty(len(upper), np.int64)
    for t in range(begin, last):
        filling = np.inf
        chosen = choice[t - begin]
        reached = ends[t - begin + 1]
        for state in brims:
            if value[state] < np.inf:
                cost = value[state] + _paid(car, tariff, low, high, t, (car[FULL] - energy[state]) / car[GAIN])
                if cost < filling:
                    filling = cost
                    filled_from[t] = state
        rest = _paid(car, tariff, low, high, t, 0.0)
        up = _paid(car, tariff, low, high, t, rating)
        down = _paid(car, tariff, low, high, t, -rating) if car[DRAIN] > 0 else np.inf
        for back in range(reached):
            here = np.uint64(reached - 1 - back)
            resting = value[here] + rest
            charging = value[before[here, 0]] + up
            discharging = value[before[here, 1]] + down
            better = min(resting, charging)
            value[here] = min(better, discharging)
            chosen[here] = -1 if discharging < better else charging < resting
        if filling < value[0]:
            value[0] = filling
            chosen[0] = 2
    best = np.inf
    at = 0
    for end in range(ends[-1]):
        for way in (0, 1, -1):
            kw, after = _move(car, energy[end], upper[last], way)
            if value[end] < np.inf and after <= car[MOST] + SLACK and (kw != 0 or way == 0):
                cost = value[end] + _paid(car, tariff, low, high, last, kw) + harm(car, after, shortfall_penalty)
                if cost < best:
                    best = cost
                    at = end
                    power[last] = kw
    if best == np.inf:
        return False
    for t in range(last - 1, begin - 1, -1):
        way = choice[t - begin, at]
        if way == 2:
            at = filled_from[t]
            power[t] = (car[FULL] - energy[at]) / car[GAIN]
        elif way:
            power[t] = way * rating
            at = before[at, int(way < 0)]
    if late:
        power[first] = opening_kw[at]
    return True


@kernel()
def best_on_off(
    figures: Floats, upper: Floats, levels: Floats, charges: Floats, box: Floats, shortfall_penalty: float
) -> Floats:
    """`(vehicles, slots + 1)`: each vehicle's powers and then its own cost, which is infinite if nothing fits.

    `box`, `(vehicles or 1, 2, slots)`, holds `low` and `high`.
    """
    reply = np.zeros((len(upper), upper.shape[1] + 1))
    for i, car in enumerate(figures):
        power = reply[i, :-1]
        sides = box[i % len(box)]
        found = _switch(car, upper[i], (levels[i], charges[i]), sides[0], sides[1], shortfall_penalty, power)
        reply[i, -1] = private_cost(car, power, shortfall_penalty) if found else np.inf
    return reply
