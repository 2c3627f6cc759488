"""The best on/off schedule of a room, by dynamic programming over its warmth.

Paths carry their exact temperatures and costs, so the answer is feasible and its cost is exact. Of the paths that
reach one bin of warmth with the same switch position, only the best goes on, so it need not be the very best. A change
of position jumps over its minimum time at once.
"""

from typing import Any

import numpy as np

from controllers.fleets.thermal.zones import miss_cost
from grid_models.arrays import Floats, Ints
from grid_models.compiling import kernel

OUTER_BINS = 6
"""On each side of the band. They widen with their distance from it."""
MOST_WORTH = 20.0
"""Of a kelvin in store, in slots of discomfort."""
UNFELT_K = 1e-6
SCORE, COST, SLOW, FAST = range(4)
_KERNEL: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "nsz"}}


@kernel(inline="always", **_KERNEL)
def _bin(warmth: float, low: float, high: float, inner: int, per_k: float, outer_per_k: float) -> int:
    if warmth < low:
        return OUTER_BINS - 1 - int(min(np.sqrt((low - warmth) * outer_per_k), OUTER_BINS - 1))
    if warmth > high:
        return OUTER_BINS + inner + int(min(np.sqrt((warmth - high) * outer_per_k), OUTER_BINS - 1))
    return OUTER_BINS + min(int((warmth - low) * per_k), inner - 1)


@kernel(**_KERNEL)
def switch_rooms(
    zones: Any, switches: Any, index: Ints, charge: Floats, miss_price: float, most_bins: int, dip_k: Floats
) -> Floats:
    """The powers of the rooms `index`, which pay `charge` for each slot in which they are on. Both are `(k, slots)`.

    Each slot that ends outside the band is charged like `dip_k`, `(rooms,)`, kelvin more.
    """
    slots = charge.shape[1]
    steepness = zones.steepness
    p_kw = np.zeros(charge.shape)
    paths = np.empty((slots + 1, 2 * (most_bins + 2 * OUTER_BINS), 4))
    came_from = np.empty((*paths.shape[:2], 2), np.int32)
    for member, room in enumerate(index):
        rating = zones.rating_kw[room]
        low = zones.low[room]
        high = zones.high[room]
        pay = charge[member]
        keep1 = zones.keep[0, room]
        keep2 = zones.keep[1, room]
        price = miss_price * zones.weight[room]
        gain1 = zones.gain[0, room] * rating
        gain2 = zones.gain[1, room] * rating
        width_k = max((high - low).max(), gain1)
        dip = dip_k[room]
        inner = int(min(most_bins * width_k / (12 * gain1) + 1, most_bins))
        per_k = inner / width_k
        outer_per_k = 3 / gain1
        used = 2 * (inner + 2 * OUTER_BINS)
        # Within a bin, stored heat is worth about what it costs to buy, but never enough to pay for passing a limit.
        worth = min(max(np.median(pay) / gain1, -MOST_WORTH * price), MOST_WORTH * price)
        paths[:, :used, SCORE] = np.inf
        start = int(switches.on[room])
        locked = switches.locked[room]
        holds = (max(switches.min_off[room], 1), max(switches.min_on[room], 1))
        paths[0, start] = 0.0
        for slot in range(slots):
            for label in range(used):
                if paths[slot, label, SCORE] == np.inf:
                    continue
                for on in range(2):
                    changed = on != label & 1
                    if changed and slot < locked:
                        continue
                    end = min(slot + holds[on], slots) if changed else slot + 1
                    cost = paths[slot, label, COST]
                    slow = paths[slot, label, SLOW]
                    fast = paths[slot, label, FAST]
                    for locked_slot in range(slot, end):
                        slow = keep1 * slow + on * gain1
                        fast = keep2 * fast + on * gain2
                        miss = miss_cost(slow + fast, low[locked_slot], high[locked_slot], steepness)
                        cost += on * pay[locked_slot] + price * (miss + dip * (miss > UNFELT_K))
                    to = 2 * _bin(slow + fast, low[end - 1], high[end - 1], inner, per_k, outer_per_k) + on
                    score = cost - worth * slow if end < slots else cost
                    if score < paths[end, to, SCORE]:
                        paths[end, to, SCORE] = score
                        paths[end, to, COST] = cost
                        paths[end, to, SLOW] = slow
                        paths[end, to, FAST] = fast
                        came_from[end, to, 0] = slot
                        came_from[end, to, 1] = label
        end = slots
        label = int(paths[slots, :used, SCORE].argmin())
        while end:
            p_kw[member, came_from[end, label, 0] : end] = rating * (label & 1)
            end, label = came_from[end, label, 0], came_from[end, label, 1]
    return p_kw


@kernel(**_KERNEL)
def switch_loads(switches: Any, index: Ints, charge: Floats) -> Floats:
    """The same for loads without memory, exactly: one where a load is on, and zero where it is off."""
    slots = charge.shape[1]
    duty = np.zeros(charge.shape)
    ahead = np.zeros((slots + 1, 2))
    turns = np.zeros((slots, 2), np.bool_)
    for member, load in enumerate(index):
        holds = (max(switches.min_off[load], 1), max(switches.min_on[load], 1))
        paid = np.zeros(slots + 1)
        for slot in range(slots - 1, -1, -1):
            paid[slot] = paid[slot + 1] + charge[member, slot]
            for on in range(2):
                end = min(slot + holds[1 - on], slots)
                stay = on * charge[member, slot] + ahead[slot + 1, on]
                turn = (1 - on) * (paid[slot] - paid[end]) + ahead[end, 1 - on]
                # A tie is decided for off.
                turns[slot, on] = slot >= switches.locked[load] and (turn <= stay if on else turn < stay)
                ahead[slot, on] = turn if turns[slot, on] else stay
        slot = 0
        on = int(switches.on[load])
        while slot < slots:
            on, length = (1 - on, holds[1 - on]) if turns[slot, on] else (on, 1)
            duty[member, slot : slot + length] = on
            slot += length
    return duty
