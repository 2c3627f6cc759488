"""Each vehicle's cheapest schedule: greedy where it only charges, a dynamic programme where it also discharges."""

import numpy as np

from grid_models.arrays import Bools, Floats, Ints
from grid_models.compiling import kernel

SLACK = 1e-9
MAX_KW, MIN_KW, GAIN_H, DRAIN_H, LOWEST, HIGHEST, NEEDED, MISSED_PRICE = range(8)
"""The columns of `figures`. The three energies are in kWh above the initial level."""


@kernel()
def cheapest(
    figures: Floats, v2g: Bools, available: Bools, buy: Floats, sell: Floats, prices: Floats, box: Floats
) -> Floats:
    """`(vehicles, slots + 1)`: the powers, then their cost without `prices`, which is infinite if none are feasible.

    `box`, `(vehicles, 2 * slots)` or empty, holds a lowest and then a highest power for each slot. The answer is
    exact, but for a vehicle with a minimum current in a box, where it is merely feasible.
    """
    vehicles, slots = available.shape
    reply = np.zeros((vehicles, slots + 1))
    order = np.arange(slots)
    work = np.empty((8, slots))
    up = work[0]
    down = work[1]
    low = work[2]
    high = work[3]
    value = np.empty(0)
    choice = np.empty(0, np.int8)
    for i in range(vehicles):
        own = figures[i]
        power = reply[i]
        for t in range(slots):
            up[t] = buy[i, t] + prices[i, t]
            down[t] = sell[i, t] + prices[i, t]
            high[t] = own[MAX_KW] if available[i, t] else 0.0
            low[t] = -high[t]
            if len(box):
                low[t] = max(low[t], box[i, t])
                high[t] = min(high[t], box[i, slots + t])
        if v2g[i]:
            width = int(min(slots, (own[HIGHEST] - own[LOWEST]) / (own[MAX_KW] * own[GAIN_H]))) + 2
            if len(choice) < slots * (slots + 1) * width:
                value = np.empty((slots + 2) ** 2)
                choice = np.empty(slots * (slots + 1) * width, np.int8)
            found = _programme(own, up, down, low, high, power, value, choice, width)
        else:
            found = _greedy(own, up, low, high, power, order, work[4], work[5])
        cost = 0.0
        energy = 0.0
        for t in range(slots):
            cost += power[t] * (buy[i, t] if power[t] > 0 else sell[i, t])
            energy += power[t] * (own[GAIN_H] if power[t] > 0 else own[DRAIN_H])
        power[slots] = cost + _missed(own, energy) if found else np.inf
    return reply


@kernel()
def _missed(own: Floats, energy: float) -> float:
    return own[MISSED_PRICE] * (own[NEEDED] - energy) if energy < own[NEEDED] - SLACK else 0.0


@kernel()
def _greedy(
    own: Floats, price: Floats, low: Floats, high: Floats, power: Floats, order: Ints, base: Floats, trial: Floats
) -> bool:
    """Switch on one slot after another, cheapest first, and keep the best count."""
    slots = len(price)
    gain = own[GAIN_H]
    # The order is the last vehicle's, whose prices are much the same, so insertion has little to do.
    for k in range(1, slots):
        t = order[k]
        while k and (price[order[k - 1]] > price[t] or (price[order[k - 1]] == price[t] and order[k - 1] > t)):
            order[k] = order[k - 1]
            k -= 1
        order[k] = t
    best = np.inf
    spent = 0.0
    stored = 0.0
    for t in range(slots):
        # NaN marks a slot that is off, since a minimum of zero is on at no power.
        base[t] = max(low[t], own[MIN_KW]) if low[t] > SLACK else np.nan
        if low[t] > SLACK:
            spent = spent + price[t] * base[t]
            stored = stored + gain * base[t]
    for k in range(-1, slots):
        if k >= 0:
            t = order[k]
            if low[t] > SLACK or high[t] < own[MIN_KW] - SLACK or high[t] <= 0:
                continue
            if stored >= own[NEEDED] - SLACK and price[t] >= 0:
                break
            base[t] = own[MIN_KW]
            spent = spent + price[t] * base[t]
            stored = stored + gain * base[t]
        if stored > own[HIGHEST] + SLACK:
            break
        cost = spent
        energy = stored
        for t in order:
            trial[t] = 0.0 if np.isnan(base[t]) else base[t]
            if own[MIN_KW] < own[MAX_KW] and not np.isnan(base[t]) and price[t] < own[MISSED_PRICE] * gain:
                goal = own[HIGHEST] if price[t] < 0 else min(own[NEEDED], own[HIGHEST])
                more = min(high[t] - base[t], (goal - energy) / gain)
                if more > SLACK / 100:
                    trial[t] += more
                    cost = cost + price[t] * more
                    energy = energy + gain * more
        cost += _missed(own, energy)
        if cost < best:
            best = cost
            for t in range(slots):
                power[t] = trial[t]
    return best < np.inf


@kernel()
def _programme(
    own: Floats,
    up: Floats,
    down: Floats,
    low: Floats,
    high: Floats,
    power: Floats,
    value: Floats,
    choice: np.ndarray,
    width: int,
) -> bool:
    """The state is the count of discharging slots, `d`, and of charging slots, `c`, which fix the energy exactly."""
    slots = len(up)
    kw = own[MAX_KW]
    gain = kw * own[GAIN_H]
    drain = kw * own[DRAIN_H]
    stride = slots + 2
    first = np.empty(slots + 1, np.int64)
    last = np.empty(slots + 1, np.int64)
    deepest = 0
    value[:stride] = np.inf
    for d in range(slots + 1):
        first[d] = np.ceil(min(max((own[LOWEST] - SLACK + d * drain) / gain, 0.0), slots + 1))
        last[d] = np.floor(min((own[HIGHEST] + SLACK + d * drain) / gain, slots))
        if first[d] + d > slots:
            break
        deepest = d
        value[(d + 1) * stride : (d + 2) * stride] = np.inf
    # A border of infinities lies before both counts.
    value[stride + 1] = 0.0
    moves = 0
    for t in range(slots):
        if low[t] == 0 and high[t] == 0:
            continue
        moves += 1
        rest = 0.0 if low[t] <= SLACK and high[t] >= -SLACK else np.inf
        charge = kw * up[t] if high[t] >= kw - SLACK else np.inf
        discharge = -kw * down[t] if low[t] <= SLACK - kw else np.inf
        for d in range(min(deepest, moves), -1, -1):
            here = (d + 1) * stride + 1
            chosen = (t * (slots + 1) + d) * width - first[d]
            for c in range(min(last[d], moves - d), first[d] - 1, -1):
                at = np.uint64(here + c)
                resting = value[at] + rest
                charging = value[np.uint64(here + c - 1)] + charge
                discharging = value[np.uint64(here + c - stride)] + discharge
                better = min(resting, charging)
                value[at] = min(better, discharging)
                choice[np.uint64(chosen + c)] = -1 if discharging < better else charging < resting
    best = np.inf
    best_d = 0
    best_c = 0
    for d in range(deepest + 1):
        for c in range(first[d], last[d] + 1):
            cost = value[(d + 1) * stride + 1 + c] + _missed(own, c * gain - d * drain)
            if cost < best:
                best = cost
                best_d = d
                best_c = c
    if best == np.inf:
        return False
    for t in range(slots - 1, -1, -1):
        if low[t] != 0 or high[t] != 0:
            move = choice[(t * (slots + 1) + best_d) * width + best_c - first[best_d]]
            power[t] = move * kw
            best_c = best_c - (move == 1)
            best_d = best_d - (move == -1)
    return True
