"""The best schedules of second-order rooms, by an interior-point method that takes several rooms at a time.

Each room solves, in scaled units, with a duty `v` in [0, 1] and a miss `s` in each slot:

    minimise  sum(firm v^2 / 2 + price v + first s + rise s^2 / 2)   with   s >= 0,  low - s <= warmth <= high + s.

Mehrotra's predictor and corrector share one Riccati recursion over the two modes, so a step costs O(slots). The rooms
of a block lie side by side in *lanes*, and every inner loop runs over those without a branch, so that it is vectorised.
"""

from typing import Any

import numpy as np

from grid_models.arrays import Floats
from grid_models.compiling import kernel

LANES = 16
MOST_STEPS = 60
TOLERANCE = 1e-10
NOTHING = 1e-7
_KERNEL: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "nsz", "nnan", "ninf"}}

# A slot's fields. The five inequalities are v >= 0, v <= 1, s >= 0, and the low and the high edge. Each has a DUAL,
# the INVERSE of its slack, and an AIM: what its dual would be after a full step that left its slack as it is.
PRICE, FREE, LOW, HIGH, DUTY, MISS, WARMTH, D_DUTY, D_MISS, D_WARMTH = range(0, 10 * LANES, LANES)
SOFT, FEED1, FEED2, PIVOT, P11, P12, P22, LINE1, LINE2, MODE1, MODE2 = range(10 * LANES, 21 * LANES, LANES)
DUAL, INVERSE, AIM, FIELDS = range(21 * LANES, 37 * LANES, 5 * LANES)
# The fields of `lane`: a room's values that are the same in all slots.
KEEP1, KEEP2, GAIN1, GAIN2, FIRM, FIRST, RISE, GAP, REACH, CROSS, TARGET, LENGTH, LANE_SIZE = range(
    0, 13 * LANES, LANES
)


@kernel(inline="always", **_KERNEL)
def _slack_moves(row: Floats, k: int) -> tuple[float, float, float, float, float]:
    duty = row[D_DUTY + k]
    miss = row[D_MISS + k]
    warmth = row[D_WARMTH + k]
    return duty, -duty, miss, miss + warmth, miss - warmth


@kernel(inline="always", **_KERNEL)
def _weight(row: Floats, bound: int, k: int) -> float:
    return row[DUAL + bound * LANES + k] * row[INVERSE + bound * LANES + k]


@kernel(inline="always", **_KERNEL)
def _miss_slope(row: Floats, lane: Floats, k: int) -> float:
    aims = row[AIM + 2 * LANES + k] + row[AIM + 3 * LANES + k] + row[AIM + 4 * LANES + k]
    return lane[FIRST + k] + lane[RISE + k] * row[MISS + k] - aims


@kernel(**_KERNEL)
def _factorise(work: Floats, lane: Floats) -> None:
    """Take the slacks, sum the duality gap, and run the Riccati recursion. Rows 0 and -1 of `work` are margins."""
    lane[GAP : GAP + LANES] = 0.0
    for slot in range(len(work) - 2, 0, -1):
        row = work[slot]
        later = work[slot + 1]
        for k in range(LANES):
            duty = row[DUTY + k]
            miss = row[MISS + k]
            warmth = row[WARMTH + k]
            slacks = (duty, 1 - duty, miss, warmth - row[LOW + k] + miss, row[HIGH + k] - warmth + miss)
            gap = 0.0
            for bound in range(5):
                row[INVERSE + bound * LANES + k] = 1 / max(slacks[bound], 1e-15)
                row[AIM + bound * LANES + k] = 0.0
                gap += slacks[bound] * row[DUAL + bound * LANES + k]
            lane[GAP + k] += gap
        for k in range(LANES):
            cold = _weight(row, 3, k)
            hot = _weight(row, 4, k)
            rest = _weight(row, 2, k) + lane[RISE + k]
            soft = row[SOFT + k] = 1 / (rest + cold + hot)
            edge = (rest * (cold + hot) + 4 * cold * hot) * soft
            p11 = later[P11 + k] + edge
            p12 = later[P12 + k] + edge
            p22 = later[P22 + k] + edge
            gain1 = lane[GAIN1 + k] * row[FREE + k]
            gain2 = lane[GAIN2 + k] * row[FREE + k]
            first = p11 * gain1 + p12 * gain2
            second = p12 * gain1 + p22 * gain2
            pivot = 1 / (lane[FIRM + k] + _weight(row, 0, k) + _weight(row, 1, k) + first * gain1 + second * gain2)
            keep1 = lane[KEEP1 + k]
            keep2 = lane[KEEP2 + k]
            row[PIVOT + k] = pivot
            row[FEED1 + k] = first * pivot * keep1
            row[FEED2 + k] = second * pivot * keep2
            row[P11 + k] = keep1 * keep1 * (p11 - first * first * pivot)
            row[P12 + k] = keep1 * keep2 * (p12 - first * second * pivot)
            row[P22 + k] = keep2 * keep2 * (p22 - second * second * pivot)


@kernel(**_KERNEL)
def _direct(work: Floats, lane: Floats) -> None:
    """Newton's step towards the aims. `REACH` becomes one over the longest step that stays inside."""
    for slot in range(len(work) - 2, 0, -1):
        row = work[slot]
        later = work[slot + 1]
        for k in range(LANES):
            lean = (_weight(row, 3, k) - _weight(row, 4, k)) * row[SOFT + k]
            edge = row[AIM + 4 * LANES + k] - row[AIM + 3 * LANES + k] - lean * _miss_slope(row, lane, k)
            line1 = later[LINE1 + k] + edge
            line2 = later[LINE2 + k] + edge
            slope = lane[FIRM + k] * row[DUTY + k] + row[PRICE + k] - row[AIM + k] + row[AIM + LANES + k]
            slope += row[FREE + k] * (lane[GAIN1 + k] * line1 + lane[GAIN2 + k] * line2)
            row[D_DUTY + k] = -slope * row[PIVOT + k]
            row[LINE1 + k] = lane[KEEP1 + k] * line1 - row[FEED1 + k] * slope
            row[LINE2 + k] = lane[KEEP2 + k] * line2 - row[FEED2 + k] * slope
    lane[REACH : CROSS + LANES] = 0.0
    for slot in range(1, len(work) - 1):
        row = work[slot]
        before = work[slot - 1]
        for k in range(LANES):
            mode1 = before[MODE1 + k]
            mode2 = before[MODE2 + k]
            duty = row[D_DUTY + k] = row[D_DUTY + k] - row[FEED1 + k] * mode1 - row[FEED2 + k] * mode2
            mode1 = row[MODE1 + k] = lane[KEEP1 + k] * mode1 + lane[GAIN1 + k] * row[FREE + k] * duty
            mode2 = row[MODE2 + k] = lane[KEEP2 + k] * mode2 + lane[GAIN2 + k] * row[FREE + k] * duty
            warmth = row[D_WARMTH + k] = mode1 + mode2
            lean = _weight(row, 3, k) - _weight(row, 4, k)
            row[D_MISS + k] = -(_miss_slope(row, lane, k) + lean * warmth) * row[SOFT + k]
        for k in range(LANES):
            moves = _slack_moves(row, k)
            reach = lane[REACH + k]
            cross = 0.0
            for bound in range(5):
                at = bound * LANES + k
                grown = moves[bound] * row[INVERSE + at]
                change = row[AIM + at] - row[DUAL + at] * (1 + grown)
                reach = max(reach, max(-grown, -change / row[DUAL + at]))
                cross += change * moves[bound]
            lane[REACH + k] = reach
            lane[CROSS + k] += cross


@kernel(**_KERNEL)
def _aim(work: Floats, lane: Floats) -> None:
    """The corrector's aims, from the predictor's step."""
    for slot in range(1, len(work) - 1):
        row = work[slot]
        for k in range(LANES):
            moves = _slack_moves(row, k)
            for bound in range(5):
                at = bound * LANES + k
                grown = moves[bound] * row[INVERSE + at]
                curved = lane[LENGTH + k] * row[DUAL + at] * (1 + grown) * grown
                row[AIM + at] = lane[TARGET + k] * row[INVERSE + at] + curved


@kernel(**_KERNEL)
def _advance(work: Floats, lane: Floats) -> None:
    for slot in range(1, len(work) - 1):
        row = work[slot]
        for k in range(LANES):
            moves = _slack_moves(row, k)
            length = lane[LENGTH + k]
            for bound in range(5):
                at = bound * LANES + k
                row[DUAL + at] += length * (row[AIM + at] - row[DUAL + at] * (1 + moves[bound] * row[INVERSE + at]))
            row[DUTY + k] += length * row[D_DUTY + k]
            row[MISS + k] += length * row[D_MISS + k]
            row[WARMTH + k] += length * row[D_WARMTH + k]


@kernel(**_KERNEL)
def _iterate(work: Floats, lane: Floats) -> None:
    pairs = 5 * (len(work) - 2)
    left = np.ones(LANES)
    for _ in range(MOST_STEPS):
        _factorise(work, lane)
        busy = np.maximum(lane[GAP : GAP + LANES] / pairs, 1e-2 * left) > TOLERANCE
        if not busy.any():
            break
        _direct(work, lane)
        for k in range(LANES):
            length = 1 / max(lane[REACH + k], 1.0)
            gap = lane[GAP + k]
            shrunk = min(max(1 - length + length * length * lane[CROSS + k] / gap, 0.0), 1.0)
            lane[TARGET + k] = max(shrunk**3 * gap / pairs, 0.1 * TOLERANCE)
            lane[LENGTH + k] = length
        _aim(work, lane)
        _direct(work, lane)
        for k in range(LANES):
            lane[LENGTH + k] = 1 / max(lane[REACH + k] / 0.995, 1.0) if busy[k] else 0.0
            left[k] *= 1 - lane[LENGTH + k]
        _advance(work, lane)


@kernel(**_KERNEL)
def _load(work: Floats, lane: Floats, k: int, zones: Any, room: int, price: Floats, firm: float, miss: float) -> float:
    """Put a room into lane `k`, at an inner point. Returns the unit in which the lane counts money."""
    rating = zones.rating_kw[room]
    slots = len(price)
    unit_k = rating * (zones.gain[0, room] + zones.gain[1, room])
    first = miss * zones.weight[room] * unit_k
    money = max(np.abs(price).max() * rating, firm * rating**2, 1e-6 * first, 1e-300)
    lane[KEEP1 + k] = zones.keep[0, room]
    lane[KEEP2 + k] = zones.keep[1, room]
    lane[GAIN1 + k] = zones.gain[0, room] * rating / unit_k
    lane[GAIN2 + k] = zones.gain[1, room] * rating / unit_k
    lane[FIRM + k] = firm * rating**2 / money
    lane[FIRST + k] = first / money
    lane[RISE + k] = lane[FIRST + k] * zones.steepness * unit_k
    mode1 = mode2 = 0.0
    for slot in range(slots):
        row = work[slot + 1]
        least = zones.least_kw[room, slot]
        free = row[FREE + k] = 1.0 if zones.most_kw[room, slot] > least else 0.0
        low = zones.low[room, slot] / unit_k
        high = zones.high[room, slot] / unit_k
        mode1 = lane[KEEP1 + k] * mode1
        mode2 = lane[KEEP2 + k] * mode2
        duty = min(max((low + high) / 2 - mode1 - mode2, 0.1), 0.9)
        heat = free * duty + least / rating
        mode1 = mode1 + lane[GAIN1 + k] * heat
        mode2 = mode2 + lane[GAIN2 + k] * heat
        warmth = mode1 + mode2
        outside = max(low - warmth, warmth - high, 0.0) + 1 / (1 + lane[FIRST + k])
        row[PRICE + k] = free * price[slot] * rating / money
        row[LOW + k] = low
        row[HIGH + k] = high
        row[DUTY + k] = duty
        row[MISS + k] = outside
        row[WARMTH + k] = warmth
        for bound, slack in enumerate((duty, 1 - duty, outside, warmth - low + outside, high - warmth + outside)):
            row[DUAL + bound * LANES + k] = 0.3 / slack
        row[DUAL + 2 * LANES + k] += lane[FIRST + k] + lane[RISE + k] * outside
    return money


@kernel(**_KERNEL)
def _dual_value(work: Floats, lane: Floats, k: int) -> float:
    """A lower bound on a lane's least cost without `firm`, whatever its duals. Forced heat is not paid for."""
    value = line1 = line2 = 0.0
    for slot in range(len(work) - 2, 0, -1):
        row = work[slot]
        push = row[DUAL + 4 * LANES + k] - row[DUAL + 3 * LANES + k]
        if lane[RISE + k] > 0:
            value -= max(abs(push) - lane[FIRST + k], 0.0) ** 2 / (2 * lane[RISE + k])
        else:
            push = min(max(push, -lane[FIRST + k]), lane[FIRST + k])
        line1 = lane[KEEP1 + k] * line1 + push
        line2 = lane[KEEP2 + k] * line2 + push
        worth = row[FREE + k] * (lane[GAIN1 + k] * line1 + lane[GAIN2 + k] * line2)
        value += push * (row[WARMTH + k] - (row[HIGH + k] if push > 0 else row[LOW + k]))
        value += min(row[PRICE + k] + worth, 0.0) - worth * row[DUTY + k]
    return value


@kernel(nogil=True, **_KERNEL)
def solve_rooms(zones: Any, prices: Floats, stiffness: Floats, miss_price: float, out: Floats) -> float:
    """Write to `out` the minimisers of `cost + prices . x + stiffness |x|^2 / 2`; both are `(rooms, slots)`.

    Where `stiffness` is zero, the number returned is proven to lie at or below the sum of the minima.
    """
    rooms, slots = prices.shape
    total = 0.0
    work = np.zeros((slots + 2, FIELDS))
    lane = np.zeros(LANE_SIZE)
    money = np.zeros(LANES)
    for start in range(0, rooms, LANES):
        for k in range(LANES):
            room = min(start + k, rooms - 1)
            money[k] = _load(work, lane, k, zones, room, prices[room], stiffness[room], miss_price)
        _iterate(work, lane)
        for k in range(min(LANES, rooms - start)):
            # An idle room must cost exactly nothing, or no relative gap could be proven for a fleet of them.
            room = start + k
            carefree = 0.0
            for slot in range(slots):
                least = zones.least_kw[room, slot]
                duty = min(work[slot + 1, DUTY + k], 1.0)
                duty = duty * (duty > NOTHING)
                carefree = carefree + min(work[slot + 1, PRICE + k], 0.0)
                total += prices[room, slot] * least
                out[room, slot] = least + duty * (zones.most_kw[room, slot] - least)
            total += money[k] * max(_dual_value(work, lane, k), carefree)
    return total
