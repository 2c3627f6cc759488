"""The quick dual value of a `Chain`: its least cost at given prices, without the schedule.

Each slot offers to raise the state by some amount at some price. The offers that are still open are kept in order of
price. A lower bound takes the cheapest, and an upper bound withdraws the dearest. At the end, those that pay are taken.
Soft bounds are treated as hard. Devices for which passing one might be cheaper are left to `solve_chains`.
"""

import math
from typing import Any

from controllers.fleets.chain_kernels import FAST, LEAST, LOWER, MOST, UPPER, load_bounds
from grid_models.arrays import Floats, Ints
from grid_models.compiling import kernel


@kernel(allocates=False, nogil=True, **FAST)
def least_costs(
    chain: Any, devices: Ints, prices: Floats, node: Ints, miss_price: float, work: Floats, offers: Floats, out: Floats
) -> None:
    """Write to `out` the least `cost + prices . x` of each of `devices`, or NaN.

    `work` is as for `load_bounds`, and `offers` is `(2 * slots, 2)`: a price and an amount. Both count the state as
    what it would have been at the start, so that they do not change as it decays.
    """
    for index in range(len(devices)):
        device = devices[index]
        up = chain.gain_up[device]
        down = chain.gain_down[device]
        wear_up = chain.wear_up[device]
        wear_down = chain.wear_down[device]
        keep = chain.keep[device]
        jump, span = load_bounds(chain, device, work)
        paid = prices[node[device]]
        first = end = 0
        cost = bottom = top = 0.0
        decay = 1.0
        for slot in range(len(paid)):
            decay *= keep
            grow = 1 / decay
            least = work[LEAST, slot + 1]
            most = work[MOST, slot + 1]
            middle = least if least > 0 else most if most < 0 else 0.0
            cost += least * (paid[slot] + (wear_up if least > 0 else -wear_down))
            bottom += least * (up if least > 0 else down) * grow
            price = (paid[slot] - wear_down) / down * decay
            amount = (middle - least) * down * grow
            next_price = (paid[slot] + wear_up) / up * decay
            next_amount = (most - middle) * up * grow
            top += least * (up if least > 0 else down) * grow + amount + next_amount
            if price > next_price and amount > 0 and next_amount > 0:
                # Wasting energy pays, so the slot is shared between both directions.
                price = (price * amount + next_price * next_amount) / (amount + next_amount)
                amount += next_amount
                next_amount = 0.0
            for _ in range(2):
                if amount > 0:
                    place = end
                    while place > first and offers[place - 1, 0] > price:
                        offers[place, 0] = offers[place - 1, 0]
                        offers[place, 1] = offers[place - 1, 1]
                        place -= 1
                    offers[place, 0] = price
                    offers[place, 1] = amount
                    end += 1
                price = next_price
                amount = next_amount
            lower = work[LOWER, slot + 1] * grow
            upper = work[UPPER, slot + 1] * grow
            near = 1e-12 * span * up * grow
            if lower > upper or lower > top + near or upper < bottom - near or decay < 1e-100:
                cost = math.nan
                break
            dearest = -math.inf
            cheapest = math.inf
            while bottom < lower - near and first < end:
                taken = offers[first, 1] if offers[first, 1] < lower - bottom else lower - bottom
                cost += taken * offers[first, 0]
                dearest = offers[first, 0]
                bottom += taken
                offers[first, 1] -= taken
                first += offers[first, 1] <= 0
            while top > upper + near and first < end:
                taken = offers[end - 1, 1] if offers[end - 1, 1] < top - upper else top - upper
                cheapest = offers[end - 1, 0]
                top -= taken
                offers[end - 1, 1] -= taken
                end -= offers[end - 1, 1] <= 0
            # The bounds are used up, so their rows keep the range within which they hold the state's value.
            work[LOWER, slot + 1] = dearest
            work[UPPER, slot + 1] = cheapest
        for offer in range(first, end):
            cost += offers[offer, 1] * offers[offer, 0] if offers[offer, 0] < 0 else 0.0
        value = 0.0
        for slot in range(len(paid), 0, -1):
            held = value if value > work[LOWER, slot] else work[LOWER, slot]
            held = held if held < work[UPPER, slot] else work[UPPER, slot]
            if abs(held - value) > miss_price * jump * decay:
                cost = math.nan
            value = held
            decay /= keep
        out[index] = cost
