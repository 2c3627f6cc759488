"""The exact best schedules of first-order rooms.

The warmth that is best to have after a slot rises with its *value*, along a polyline. Each slot adds a ramp to that
line, and the price of discomfort bends its ends outwards. From the last value, which is zero, the bends lead back to
every slot's value, and that gives its power.

`Chain` works alike, but keeps every corner, and soft bounds never remove one. Here the corners outside a guessed range
of values are dropped, which leaves a few dozen. If the way back leaves that range, it is widened for another try.
"""

from typing import Any

import numpy as np
from numba import uint64

from grid_models.arrays import Floats, Ints
from grid_models.compiling import kernel, subroutine

SLIGHT = 1e-6
"""The stiffness that stands in for none, over the dearest price."""
_KERNEL: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "arcp", "nsz"}}
VALUE = 0
WARMTH = 1


@subroutine(inline=True, **_KERNEL)
def _put(line: Floats, at: int, value: float, other: float) -> int:
    line[uint64(at), 0] = value
    line[uint64(at), 1] = other
    return at + 1


@subroutine(inline=True, **_KERNEL)
def _get(line: Floats, at: int, column: int) -> float:
    # An unsigned index spares the test for a negative one, which is a third of the work here.
    return line[uint64(at), column]


@subroutine(inline=True, **_KERNEL)
def _across(line: Floats, before: int, after: int, column: int, at: float) -> float:
    """The other column, between two corners, where `column` is `at`."""
    left = _get(line, before, column)
    base = _get(line, before, 1 - column)
    span = _get(line, after, column) - left
    return base + (_get(line, after, 1 - column) - base) * ((at - left) / span if span != 0 else 0.0)


@subroutine(**_KERNEL)
def _add_ramp(line: Floats, first: int, end: int, to: int, keep: float, ramp: tuple[float, ...]) -> int:
    """Write from `to` on the corners `first:end`, one slot later and with a ramp added. Returns the new end."""
    foot, top, least, most = ramp
    grow = 1 / keep
    old = first
    while old < end and _get(line, old, VALUE) * grow < foot:
        to = _put(line, to, _get(line, old, VALUE) * grow, keep * _get(line, old, WARMTH) + least)
        old += 1
    to = _put(line, to, foot, keep * _across(line, max(old - 1, first), min(old, end - 1), VALUE, foot * keep) + least)
    slope = (most - least) / max(top - foot, 1e-300)
    while old < end and _get(line, old, VALUE) * grow < top:
        value = _get(line, old, VALUE) * grow
        to = _put(line, to, value, keep * _get(line, old, WARMTH) + least + slope * (value - foot))
        old += 1
    to = _put(line, to, top, keep * _across(line, max(old - 1, first), min(old, end - 1), VALUE, top * keep) + most)
    for rest in range(old, end):
        to = _put(line, to, _get(line, rest, VALUE) * grow, keep * _get(line, rest, WARMTH) + most)
    return to


@subroutine(**_KERNEL)
def _bend(line: Floats, tip: int, stop: int, side: int, edge: float, price: float, rise: float) -> tuple[int, int]:
    """Bend the end at `tip` where it passes `edge`: the cold one if `side` is -1, else the hot one.

    Returns the new tip, and the innermost corner that the way back needs.
    """
    inner = tip
    while inner != stop and side * (_get(line, inner, WARMTH) - edge) > 0:
        inner -= side
    if inner == tip:
        return tip, tip + side
    room = 0 if inner == stop else 2 * side
    value = _across(line, inner + side, inner, WARMTH, edge) if room else 0.0
    corner = tip
    while corner != inner:
        warmth = _get(line, corner, WARMTH)
        _put(line, corner + room, _get(line, corner, VALUE) + side * price + rise * (warmth - edge), warmth)
        corner -= side
    if room:
        _put(line, inner + side, value, edge)
        _put(line, inner + 2 * side, value + side * price, edge)
    return tip + room, inner + side


@subroutine(**_KERNEL)
def _solve(
    zones: Any, room: int, price: Floats, firm: float, miss: float, reach: float, scratch: Any, out: Floats
) -> int:
    """1 if `out` is the answer, 0 if the range of values was too narrow, and -1 if `bends` is too short."""
    line, bends, spans, cuts = scratch
    keep = zones.keep[0, room]
    gain = zones.gain[0, room]
    half = len(line) // 2
    least = zones.least_kw[room]
    most = zones.most_kw[room]
    low = zones.low[room]
    high = zones.high[room]
    first_price = miss * zones.weight[room]
    rise = first_price * zones.steepness
    lowest = 0.0
    highest = 0.0
    for slot in range(len(price)):
        lowest = min(lowest, price[slot] / gain)
        highest = max(highest, (price[slot] + firm * most[slot]) / gain)
    more = reach * max(highest - lowest, 1e-9 * first_price)
    lowest = lowest - more
    highest = highest + more
    first = 2
    end = _put(line, 2, 0.0, 0.0)
    count = 0
    for slot in range(len(price)):
        foot = (price[slot] + firm * least[slot]) / gain
        top = (price[slot] + firm * most[slot]) / gain
        to = 2 if first >= half else half + 2
        end = _add_ramp(line, first, end, to, keep, (foot, top, gain * least[slot], gain * most[slot]))
        first = to
        first, cold = _bend(line, first, end, -1, low[slot], first_price, rise)
        last, hot = _bend(line, end - 1, first - 1, 1, high[slot], first_price, rise)
        cold_edge = cold if cold < end - 1 else -1
        hot_edge = hot if hot > first else -1
        cuts[slot, 0] = -np.inf
        cuts[slot, 1] = np.inf
        while first < last and _get(line, first + 1, VALUE) <= lowest:
            first += 1
            cuts[slot, 0] = _get(line, first, VALUE)
        while first < last and _get(line, last - 1, VALUE) >= highest:
            last -= 1
            cuts[slot, 1] = _get(line, last, VALUE)
        end = last + 1
        if count + end - first > len(bends):
            return -1
        for corner in range(first, min(cold + 1, end)):
            bent = 0.0 if corner == cold_edge else rise * (_get(line, corner, WARMTH) - low[slot]) - first_price
            count = _put(bends, count, _get(line, corner, VALUE), _get(line, corner, VALUE) - bent)
        for corner in range(max(hot, first), end):
            bent = 0.0 if corner == hot_edge else rise * (_get(line, corner, WARMTH) - high[slot]) + first_price
            count = _put(bends, count, _get(line, corner, VALUE), _get(line, corner, VALUE) - bent)
        spans[slot + 1] = count
    value = 0.0
    for slot in range(len(price) - 1, -1, -1):
        if not cuts[slot, 0] <= value <= cuts[slot, 1]:
            return 0
        corner = spans[slot]
        stop = spans[slot + 1]
        while corner < stop and _get(bends, corner, VALUE) < value:
            corner += 1
        if spans[slot] < corner < stop:
            if _get(bends, corner - 1, 1) != _get(bends, corner - 1, 0) or _get(bends, corner, 1) != _get(
                bends, corner, 0
            ):
                value = _across(bends, corner - 1, corner, VALUE, value)
        elif spans[slot] < stop:
            value += _get(bends, min(corner, stop - 1), 1) - _get(bends, min(corner, stop - 1), 0)
        out[slot] = min(max((gain * value - price[slot]) / firm, least[slot]), most[slot])
        value *= keep
    return 1


@kernel(nogil=True, **_KERNEL)
def solve_simple_rooms(
    zones: Any, rooms: Ints, target: Floats, prices: Floats, node: Ints, stiffness: Floats, miss: float, out: Floats
) -> float:
    """`BuildingLoads.respond` for the devices `rooms`.

    Returns the most by which the costs of those with no stiffness can together exceed the least.
    """
    slots = prices.shape[1]
    excess = 0.0
    line = np.empty((12 * slots + 16, 2))
    bends = np.empty((16 * slots, 2))
    price = np.empty(slots)
    spans = np.zeros(slots + 1, np.int64)
    cuts = np.empty((slots, 2))
    for room in rooms:
        rating = zones.rating_kw[room]
        node_price = prices[node[room]]
        aim = target[room, 0]
        dearest = 1e-3 * miss
        for slot in range(slots):
            dearest = max(dearest, abs(node_price[slot]))
        firm = stiffness[room] or SLIGHT * dearest / rating
        for slot in range(slots):
            price[slot] = node_price[slot] - firm * (aim[slot] if stiffness[room] else 0.0)
        reach = 0.2
        while True:
            done = _solve(zones, room, price, firm, miss, reach, (line, bends, spans, cuts), out[room, 0])
            if done > 0:
                break
            if done < 0:
                bends = np.empty((4 * len(bends), 2))
            elif reach > 1e30:
                raise FloatingPointError("a room's prices are not numbers")
            else:
                reach = 30 * reach * max(reach, 1.0)
        for slot in range(0 if stiffness[room] else slots):
            excess += firm * out[room, 0, slot] * (zones.most_kw[room, slot] - out[room, 0, slot])
    return excess
