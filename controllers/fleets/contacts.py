"""The quick proximal step of a `Chain`: an active-set method that starts from the device's last schedule.

A *contact* is a slot at whose end the state touches a bound. Between two contacts the value of the state follows from
one number, which Newton's method finds. A contact at which the value jumps the wrong way is dropped, and one is added
where the state passes a bound furthest. From one round to the next few contacts change, so one pass usually does.

A schedule is accepted only if it meets the conditions of optimality. Devices that pass a soft bound, waste energy, or
take too long are left to `solve_chains`.
"""

import math
from typing import Any

from controllers.fleets.chain_kernels import FAST, LEAST, LOWER, MOST, PRICE, UPPER, load_bounds
from grid_models.arrays import Bools, Floats, Ints
from grid_models.compiling import kernel, subroutine

POWER, DECAY, SIDE, LOWEST, HIGHEST, BEFORE, WORK_ROWS = range(PRICE + 1, PRICE + 8)
"""Rows of `work`. `DECAY` ends in ..., keep, 1. A contact's `SIDE` is -1 or 1, its value lies between `LOWEST` and
`HIGHEST`, and the contact `BEFORE` it is a slot's number. Column t + 1 is slot t, and column 0 is the start."""
MOST_PASSES = 30
"""Over all slots. By then, solving afresh would have been as quick."""
PRECISION = 1e-10
"""Of the most that one slot can move the state."""
_VECTOR: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "arcp", "nsz", "reassoc", "nnan"}}


@subroutine(**_VECTOR)
def _respond(work: Floats, first: int, end: int, value: float, device: tuple[float, ...]) -> tuple[float, float]:
    """Set the powers of a run of slots for a value at its end. Returns the state that they add, and its slope."""
    up, down, wear_up, wear_down, firm = device
    give = 1 / firm
    price = work[PRICE, first:end]
    least = work[LEAST, first:end]
    most = work[MOST, first:end]
    power = work[POWER, first:end]
    decay = work[DECAY, work.shape[1] - (end - first) :]
    added = 0.0
    slope = 0.0
    for slot in range(len(power)):
        charge = (up * value * decay[slot] - wear_up - price[slot]) * give
        discharge = (down * value * decay[slot] + wear_down - price[slot]) * give
        wish = charge if charge > 0 else discharge if discharge < 0 else 0.0
        x = wish if wish > least[slot] else least[slot]
        x = x if x < most[slot] else most[slot]
        power[slot] = x
        gain = (up if x > 0 else down) * decay[slot]
        added += gain * x
        slope += gain * gain if (x == wish) & (x != 0) else 0.0
    return added, slope * give


@subroutine(inline=True, **FAST)
def _values(work: Floats, first: int, end: int, device: tuple[float, ...], near: float) -> tuple[float, float]:
    """The range of values that give a run's powers. A power within `near` of a kink counts as being on it."""
    up, down, wear_up, wear_down, firm = device
    lowest = -math.inf
    highest = math.inf
    for slot in range(end - 1, first - 1, -1):
        x = work[POWER, slot]
        grow = 1 / work[DECAY, work.shape[1] - end + slot]
        charge = (work[PRICE, slot] + firm * x + wear_up) / up * grow
        discharge = (work[PRICE, slot] + firm * x - wear_down) / down * grow
        left = -math.inf if x <= work[LEAST, slot] + near else charge if x > near else discharge
        right = math.inf if x >= work[MOST, slot] - near else charge if x >= -near else discharge
        if left == right:
            return left, right
        lowest = left if left > lowest else lowest
        highest = right if right < highest else highest
    return lowest, highest


@subroutine(**FAST)
def _solve(work: Floats, keep: float, device: tuple[float, ...], jump: float, span: float) -> bool:
    """Improve `POWER` and its contacts until they are optimal. `jump` is the least price of passing a soft bound."""
    up, down, wear_up, wear_down, firm = device
    columns = work.shape[1]
    near = PRECISION * span
    tolerance = near * up
    wasteful = -(wear_up + wear_down) / (down - up) if down > up else -math.inf
    budget = MOST_PASSES * columns
    last = 0
    end = 1
    while budget > 0:
        # The run from the contact `last` to the next. After the horizon, the value is zero.
        first = last + 1
        end = first
        while end < columns and work[SIDE, end] == 0:
            end += 1
        closed = end < columns
        side = work[SIDE, end] if closed else 0.0
        end += closed
        state = work[LOWER if work[SIDE, last] < 0 else UPPER, last]
        carry = work[DECAY, columns - 1 - (end - first)]
        wanted = work[LOWER if side < 0 else UPPER, end - 1] - carry * state
        budget -= end - first + 1
        lowest = highest = value = missing = 0.0
        if closed and end == first + 1:
            x = wanted / (up if wanted > 0 else down)
            x = x if x > work[LEAST, first] else work[LEAST, first]
            x = x if x < work[MOST, first] else work[MOST, first]
            work[POWER, first] = x
            missing = wanted - x * (up if x > 0 else down)
            lowest, highest = _values(work, first, end, device, near)
        else:
            if closed:
                lowest, highest = _values(work, first, end, device, near)
                value = lowest if lowest > -math.inf else highest if highest < math.inf else 0.0
            below = -math.inf
            above = math.inf
            while True:
                added, slope = _respond(work, first, end, value, device)
                if not closed:
                    break
                missing = wanted - added
                if abs(missing) <= tolerance or slope == 0:
                    lowest, highest = _values(work, first, end, device, near)
                    value = highest if missing > 0 else lowest
                    if abs(missing) <= tolerance or abs(value) == math.inf:
                        break
                    slope = up * up / firm
                budget -= (end - first) // 2 + 1
                if budget <= 0:
                    return False
                below = value if missing > 0 else below
                above = above if missing > 0 else value
                value += missing / slope
                if not below < value < above:
                    value = 0.5 * (below + above)
        if abs(missing) > tolerance:
            # The run cannot get from one contact to the other, so one of them is none.
            if side * missing > 0:
                work[SIDE, end - 1] = 0.0
            elif work[SIDE, last] * missing < 0:
                work[SIDE, last] = 0.0
                last = int(work[BEFORE, last])
            else:
                return False
            continue
        worst = 2 * tolerance
        passed = 0
        passed_side = 0.0
        for slot in range(first, end - closed):
            x = work[POWER, slot]
            state = keep * state + x * (up if x > 0 else down)
            under = work[LOWER, slot] - state
            over = state - work[UPPER, slot]
            if under > worst or over > worst:
                worst = under if under > over else over
                passed = slot
                passed_side = -1.0 if under > over else 1.0
        if passed:
            work[SIDE, passed] = passed_side
            continue
        if last:
            # The value falls across a lower contact and rises across an upper one, by at most `jump`.
            rises = work[SIDE, last] > 0
            at_least = work[LOWEST, last] / carry
            at_most = work[HIGHEST, last] / carry
            either = work[UPPER, last] <= work[LOWER, last]
            if not either and (highest < at_least if rises else lowest > at_most):
                work[SIDE, last] = 0.0
                last = int(work[BEFORE, last])
                continue
            at_least -= jump / carry if either or not rises else 0.0
            at_most += jump / carry if either or rises else 0.0
            lowest = lowest if lowest > at_least else at_least
            highest = highest if highest < at_most else at_most
        lowest = lowest if lowest > wasteful else wasteful
        if not lowest <= highest:
            return False
        if not closed:
            return True
        work[LOWEST, end - 1] = lowest
        work[HIGHEST, end - 1] = highest
        work[BEFORE, end - 1] = last
        last = end - 1
    return False


@kernel(allocates=False, nogil=True, **FAST)
def improve_chains(
    chain: Any,
    devices: Ints,
    target: Floats,
    prices: Floats,
    node: Ints,
    stiffness: Floats,
    miss_price: float,
    out: Floats,
    work: Floats,
    solved: Bools,
) -> None:
    """`Chain.prox` for those of `devices` that are then marked in `solved`. `work` is `(WORK_ROWS, slots + 1)`."""
    slots = prices.shape[1]
    for index in range(len(devices)):
        device = devices[index]
        firm = stiffness[device]
        keep = chain.keep[device]
        up = chain.gain_up[device]
        down = chain.gain_down[device]
        jump, span = load_bounds(chain, device, work)
        aim = target[device, 0]
        paid = prices[node[device]]
        result = out[device, 0]
        price = work[PRICE, 1:]
        too_flat = False
        answered = False
        for slot in range(slots):
            price[slot] = paid[slot] - firm * aim[slot]
            # Powers are differences of prices over the stiffness, and a small one would magnify their rounding.
            too_flat |= not 1e-5 * abs(price[slot]) < firm * span
            answered |= result[slot] != 0
        guess = result if answered else aim
        near = 10 * PRECISION * span * up
        state = 0.0
        decay = 1.0
        work[DECAY, slots] = decay
        work[SIDE, 0] = 0.0
        for slot in range(slots):
            x = guess[slot]
            state = keep * state + x * (up if x > 0 else down)
            decay *= keep
            work[DECAY, slots - 1 - slot] = decay
            work[POWER, slot + 1] = x
            lower = work[LOWER, slot + 1]
            upper = work[UPPER, slot + 1]
            work[SIDE, slot + 1] = -1.0 if state <= lower + near else 1.0 if state >= upper - near else 0.0
            too_flat |= lower > upper
        slopes = (up, down, chain.wear_up[device], chain.wear_down[device], firm)
        solved[index] = not too_flat and decay > 1e-100 and _solve(work, keep, slopes, miss_price * jump, span)
        if solved[index]:
            for slot in range(slots):
                result[slot] = work[POWER, slot + 1]
