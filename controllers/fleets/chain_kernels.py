"""The forward and backward pass behind `Chain`.

The least cost of reaching a state is convex, so the state rises with its marginal cost, its *value*. That curve is a
polyline, level beyond both ends. Each slot adds its own curve to it and cuts it at the bounds. The best last state has
the value zero, and the stored curves lead back from there. A curve is a run of rows in a pool.
"""

from typing import Any

import numpy as np

from grid_models.arrays import Floats, Ints
from grid_models.compiling import kernel, subroutine

VALUE, STATE, GAIN = range(3)
"""The pool's columns. `GAIN` is the part of the state that the slot itself added."""
POWER = 1
"""A slot's own curve holds x in place of the state."""
MOST_CORNERS = 6
LEAST, MOST, LOWER, UPPER, PRICE = range(5)
"""The first rows of the quick kernels' `work`."""
FAST: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "arcp", "nsz"}}


@subroutine(inline=True, **FAST)
def value_at(values: Floats, device: int, slot: int) -> float:
    """Of an array `(devices, slots)` or `(devices, 1)`."""
    return values[device, min(slot, values.shape[1] - 1)]


@subroutine(inline=True, **FAST)
def _load(values: Floats, device: int, row: Floats) -> None:
    if values.shape[1] > 1:
        for slot in range(len(row)):
            row[slot] = values[device, slot]
    else:
        for slot in range(len(row)):
            row[slot] = values[device, 0]


@subroutine(**FAST)
def load_bounds(chain: Any, device: int, work: Floats) -> tuple[float, float]:
    """Fill `work`, `(rows, slots + 1)`, with a device's bounds: those of x, and the tighter of the hard and soft ones.

    States are counted from where they would be with x = 0. Returns the least `weight`, and the largest size of x.
    """
    least = work[LEAST, 1:]
    most = work[MOST, 1:]
    lower = work[LOWER, 1:]
    upper = work[UPPER, 1:]
    _load(chain.least, device, least)
    _load(chain.most, device, most)
    _load(chain.low, device, lower)
    _load(chain.high, device, upper)
    work[LOWER, 0] = work[UPPER, 0] = 0.0
    idle = chain.start[device]
    weight = np.inf
    span = 0.0
    for slot in range(len(lower)):
        idle = chain.keep[device] * idle + value_at(chain.drift, device, slot)
        lower[slot] = max(lower[slot], value_at(chain.floor, device, slot)) - idle
        upper[slot] = min(upper[slot], value_at(chain.ceiling, device, slot)) - idle
        weight = min(weight, value_at(chain.weight, device, slot))
        span = max(span, max(most[slot], -least[slot]))
    return weight, span


@subroutine(inline=True, **FAST)
def _put(rows: Floats, row: int, value: float, middle: float, gain: float) -> int:
    rows[row, 0] = value
    rows[row, 1] = middle
    rows[row, 2] = gain
    return row + 1


@subroutine(**FAST)
def _slot_curve(
    curves: Floats, row: int, least: float, most: float, price: float, stiffness: float, slopes: tuple[float, ...]
) -> int:
    """Write the slot's own curve from `row` on, and return its end. x has the marginal cost `price + stiffness * x`."""
    up, down, wear_up, wear_down = slopes
    if least < 0 < most and down > up:
        # Below this marginal cost, it pays to waste energy by sharing the slot between both directions.
        wasteful = -(wear_up * down + wear_down * up) / (down - up)
        if price + stiffness * least < wasteful:
            gain = (up * most - down * least) / (most - least)
            wear = (wear_up * most + wear_down * least) / (most - least)
            turn = most if price + stiffness * most <= wasteful else (wasteful - price) / stiffness
            row = _put(curves, row, (price + stiffness * least + wear) / gain, least, down * least)
            row = _put(
                curves, row, (price + stiffness * turn + wear) / gain, turn, down * least + gain * (turn - least)
            )
            if turn >= most:
                return row
            least = turn
    if least < 0:
        top = min(most, 0.0)
        row = _put(curves, row, (price + stiffness * least - wear_down) / down, least, down * least)
        row = _put(curves, row, (price + stiffness * top - wear_down) / down, top, down * top)
    if most > 0 or least >= 0:
        bottom = max(least, 0.0)
        row = _put(curves, row, (price + stiffness * bottom + wear_up) / up, bottom, up * bottom)
        if most > bottom:
            row = _put(curves, row, (price + stiffness * most + wear_up) / up, most, up * most)
    return row


@subroutine(**FAST)
def _add(pool: Floats, first: int, end: int, keep: float, drift: float, curves: Floats, begin: int, stop: int) -> int:
    """Write, from `end` on, the sum of the curve `first:end`, carried over one slot, and the slot's own."""
    row = end
    old = first
    grow = 1 / keep
    base = 0.0
    gain = curves[begin, GAIN]
    slope = 0.0
    for corner in range(begin, stop):
        value = curves[corner, VALUE]
        if corner > begin:
            slope = (curves[corner, GAIN] - gain) / (value - base) if value > base else 0.0
        while old < end and pool[old, VALUE] * grow <= value:
            here = pool[old, VALUE] * grow
            added = gain + slope * (here - base)
            row = _put(pool, row, here, keep * pool[old, STATE] + drift + added, added)
            old += 1
        state = pool[max(old - 1, first), STATE]
        if first < old < end:
            left = pool[old - 1, VALUE] * grow
            right = pool[old, VALUE] * grow
            state += (pool[old, STATE] - state) * max(value - left, 0.0) / max(right - left, 1e-300)
        base = value
        gain = curves[corner, GAIN]
        row = _put(pool, row, value, keep * state + drift + gain, gain)
    for rest in range(old, end):
        row = _put(pool, row, pool[rest, VALUE] * grow, keep * pool[rest, STATE] + drift + gain, gain)
    return row


@subroutine(inline=True, **FAST)
def _between(pool: Floats, row: int, state: float, to: int) -> None:
    """Write to the row `to` the point with this state, which lies between `row` and the next."""
    share = (state - pool[row, STATE]) / (pool[row + 1, STATE] - pool[row, STATE])
    value = pool[row, VALUE] + share * (pool[row + 1, VALUE] - pool[row, VALUE])
    _put(pool, to, value, state, pool[row, GAIN] + share * (pool[row + 1, GAIN] - pool[row, GAIN]))


@subroutine(**FAST)
def _cut(pool: Floats, first: int, end: int, floor: float, ceiling: float) -> tuple[int, int]:
    """Cut a curve at hard bounds. Level ends go too, or their values would grow without end under a small `keep`."""
    while first + 1 < end and pool[first + 1, STATE] <= max(floor, pool[first, STATE]):
        first += 1
    if first + 1 < end and pool[first, STATE] < floor:
        _between(pool, first, floor, first)
    while first + 1 < end and pool[end - 2, STATE] >= min(ceiling, pool[end - 1, STATE]):
        end -= 1
    if first + 1 < end and pool[end - 1, STATE] > ceiling:
        _between(pool, end - 2, ceiling, end - 1)
    return first, end


@subroutine(**FAST)
def _soften(pool: Floats, first: int, end: int, bound: float, side: float, price: float, steepness: float) -> int:
    """Add the marginal price of passing `bound`, downwards if `side` is -1 and upwards if 1. Returns the new end."""
    split = first
    while split < end and (pool[split, STATE] < bound if side < 0 else pool[split, STATE] <= bound):
        split += 1
    if first < split < end:
        for row in range(end - 1, split - 1, -1):
            _put(pool, row + 2, pool[row, VALUE], pool[row, STATE], pool[row, GAIN])
        _between(pool, split - 1, bound, split)
        _put(pool, split + 1, pool[split, VALUE], bound, pool[split, GAIN])
        split = split + 1
        end = end + 2
    for row in range(first if side < 0 else split, split if side < 0 else end):
        pool[row, VALUE] += price * (side + steepness * (pool[row, STATE] - bound))
    return end


@subroutine(**FAST)
def _read(rows: Floats, first: int, end: int, known: int, at: float, wanted: int) -> float:
    """The column `wanted` of a curve, where the column `known` is `at`."""
    row = first
    while row < end and rows[row, known] < at:
        row += 1
    if row in (first, end):
        return rows[min(row, end - 1), wanted]
    share = (at - rows[row - 1, known]) / (rows[row, known] - rows[row - 1, known])
    return rows[row - 1, wanted] + share * (rows[row, wanted] - rows[row - 1, wanted])


@subroutine(**FAST)
def _forward(
    chain: Any,
    device: int,
    price: Floats,
    stiffness: float,
    miss_price: float,
    pool: Floats,
    curves: Floats,
    spans: Ints,
) -> bool:
    """Fill `pool`, `curves` and, with each slot's rows in them, `spans`. False if the pool is too small."""
    slopes = (chain.gain_up[device], chain.gain_down[device], chain.wear_up[device], chain.wear_down[device])
    keep = chain.keep[device]
    steepness = chain.steepness[device]
    first = 0
    end = _put(pool, 0, 0.0, chain.start[device], 0.0)
    for slot in range(len(price)):
        if 2 * end - first + MOST_CORNERS + 4 > len(pool):
            return False
        least = value_at(chain.least, device, slot)
        most = value_at(chain.most, device, slot)
        begin = MOST_CORNERS * slot
        stop = _slot_curve(curves, begin, least, most, price[slot], stiffness, slopes)
        first, end = end, _add(pool, first, end, keep, value_at(chain.drift, device, slot), curves, begin, stop)
        first, end = _cut(pool, first, end, value_at(chain.floor, device, slot), value_at(chain.ceiling, device, slot))
        low = value_at(chain.low, device, slot)
        high = value_at(chain.high, device, slot)
        if pool[first, STATE] < low:
            end = _soften(pool, first, end, low, -1.0, miss_price * value_at(chain.weight, device, slot), steepness)
        if pool[end - 1, STATE] > high:
            end = _soften(pool, first, end, high, 1.0, miss_price * value_at(chain.weight, device, slot), steepness)
        spans[slot, 0] = first
        spans[slot, 1] = end
        spans[slot, 2] = stop
    return True


@kernel(nogil=True, **FAST)
def solve_chains(
    chain: Any,
    devices: Ints,
    target: Floats,
    prices: Floats,
    node: Ints,
    stiffness: Floats,
    miss_price: float,
    out: Floats,
) -> float:
    """See `Chain.prox`. Returns the sum of `cost + prices . x` over those of `devices` with no stiffness."""
    slots = prices.shape[1]
    total = 0.0
    pool = np.empty((64 * slots, 3))
    curves = np.empty((MOST_CORNERS * slots, 3))
    spans = np.empty((slots, 3), np.int64)
    price = np.empty(slots)
    for device in devices:
        firm = stiffness[device]
        for slot in range(slots):
            price[slot] = prices[node[device], slot] - (firm * target[device, 0, slot] if firm else 0.0)
        while not _forward(chain, device, price, firm, miss_price, pool, curves, spans):
            pool = np.empty((2 * len(pool), 3))
        up = chain.gain_up[device]
        down = chain.gain_down[device]
        keep = chain.keep[device]
        state = _read(pool, spans[-1, 0], spans[-1, 1], VALUE, 0.0, STATE)
        for slot in range(slots - 1, -1, -1):
            first = spans[slot, 0]
            end = spans[slot, 1]
            state = min(max(state, pool[first, STATE]), pool[end - 1, STATE])
            gain = _read(pool, first, end, STATE, state, GAIN)
            x = out[device, 0, slot] = _read(curves, MOST_CORNERS * slot, spans[slot, 2], GAIN, gain, POWER)
            if not firm:
                below = (up * x - gain) / (down - up) if down > up else max(-x, 0.0)
                missed = max(value_at(chain.low, device, slot) - state, state - value_at(chain.high, device, slot), 0.0)
                harm = value_at(chain.weight, device, slot) * missed * (1 + 0.5 * chain.steepness[device] * missed)
                total += price[slot] * x + chain.wear_up[device] * (x + below) + chain.wear_down[device] * below
                total += miss_price * harm
            state = (state - gain - value_at(chain.drift, device, slot)) / keep
    return total
