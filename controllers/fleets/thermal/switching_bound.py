"""A proven lower bound on what a room's best on/off schedule costs, by a relaxed dynamic programme.

`switching` drops all but one of the paths that reach a bin. Here they are merged into a node that keeps their least
cost and the range of each mode, and a node pays only the least discomfort in its range. No schedule is lost and none
is overcharged, so the result is a lower bound. It is the optimum once the bins are fine enough to keep paths apart.
"""

from typing import Any

import numpy as np

from grid_models.arrays import Floats
from grid_models.compiling import kernel

FAST_BINS = 8
"""For each bin of the slow mode, in a room that has a fast one."""
COST, SLOW_LOW, SLOW_HIGH, FAST_LOW, FAST_HIGH = range(5)


@kernel(error_model="numpy")
def least_room_costs(zones: Any, switches: Any, charge: Floats, miss_price: float, bins: int) -> Floats:
    """`(rooms,)`: no schedule costs less. `charge`, `(rooms, slots)`, is paid for each slot in which a room is on."""
    rooms, slots = charge.shape
    least = np.empty(rooms)
    # A change of position jumps over its minimum time, so only the slots within the longest jump are kept.
    depth = 2
    for room in range(rooms):
        depth = max(depth, switches.min_on[room] + 1, switches.min_off[room] + 1)
    nodes = np.empty((depth, 2 * bins * FAST_BINS, 5))
    for ring in range(depth):
        for label in range(nodes.shape[1]):
            nodes[ring, label, COST] = np.inf
    for room in range(rooms):
        low = zones.low[room]
        high = zones.high[room]
        keep1 = zones.keep[0, room]
        keep2 = zones.keep[1, room]
        gain1 = zones.gain[0, room] * zones.rating_kw[room]
        gain2 = zones.gain[1, room] * zones.rating_kw[room]
        price = miss_price * zones.weight[room]
        fast_bins = FAST_BINS if gain2 > 0 else 1
        per_fast_k = fast_bins * (1 - keep2) / gain2 if gain2 > 0 else 0.0
        holds = (max(switches.min_off[room], 1), max(switches.min_on[room], 1))
        for part in range(5):
            nodes[0, int(switches.on[room]), part] = 0.0
        best = np.inf
        for slot in range(slots):
            for label in range(2 * bins * fast_bins):
                node = nodes[slot % depth, label]
                if node[COST] == np.inf:
                    continue
                for on in range(2):
                    changed = on != label & 1
                    if changed and slot < switches.locked[room]:
                        continue
                    end = min(slot + holds[on], slots) if changed else slot + 1
                    cost = node[COST]
                    slow_low = node[SLOW_LOW]
                    slow_high = node[SLOW_HIGH]
                    fast_low = node[FAST_LOW]
                    fast_high = node[FAST_HIGH]
                    for held in range(slot, end):
                        slow_low = keep1 * slow_low + on * gain1
                        slow_high = keep1 * slow_high + on * gain1
                        fast_low = keep2 * fast_low + on * gain2
                        fast_high = keep2 * fast_high + on * gain2
                        miss = max(low[held] - slow_high - fast_high, slow_low + fast_low - high[held], 0.0)
                        cost += on * charge[room, held] + price * miss * (1 + 0.5 * zones.steepness * miss)
                    if end == slots:
                        best = min(best, cost)
                        continue
                    # The bins span what is near the band and within reach. The outer two take all the rest.
                    top = min(high[end - 1] + gain1, end * gain1)
                    bottom = max(min(low[end - 1], top) - 2 * gain1 - gain2 / (1 - keep2), 0.0)
                    place = bins * (0.5 * (slow_low + slow_high) - bottom) / max(top - bottom, gain1)
                    slow_bin = int(min(max(place, 0.0), bins - 1))
                    fast_bin = int(min(0.5 * (fast_low + fast_high) * per_fast_k, fast_bins - 1))
                    merged = nodes[end % depth, 2 * (slow_bin * fast_bins + fast_bin) + on]
                    fresh = merged[COST] == np.inf
                    merged[COST] = min(merged[COST], cost)
                    merged[SLOW_LOW] = slow_low if fresh else min(merged[SLOW_LOW], slow_low)
                    merged[SLOW_HIGH] = slow_high if fresh else max(merged[SLOW_HIGH], slow_high)
                    merged[FAST_LOW] = fast_low if fresh else min(merged[FAST_LOW], fast_low)
                    merged[FAST_HIGH] = fast_high if fresh else max(merged[FAST_HIGH], fast_high)
                node[COST] = np.inf
        least[room] = best
    return least
