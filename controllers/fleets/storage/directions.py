"""From schedules of the convex hull to those that a store can follow, with one direction in each slot."""

from typing import Any

import numpy as np

from controllers.fleets.chain_kernels import value_at
from grid_models.arrays import Floats
from grid_models.compiling import kernel

OVERFLOW = 1e-5
"""A share of the energy that one slot at full power stores. A smaller overflow is solver noise, and is clipped."""
IDLE = 1e-3
"""The share of its rating below which a store counts as idle."""
LEVELS = 129
POWER_STEPS = 3
"""The states, and the powers each way, that the search for a pattern of directions tries."""


@kernel(allocates=False)
def follow_wishes(chain: Any, power: Floats) -> None:
    """Cut `power`, `(devices, slots)`, slot by slot to the ratings and the hard bounds of a store's `Chain`."""
    for device in range(len(power)):
        stored = chain.start[device]
        up = chain.gain_up[device]
        down = chain.gain_down[device]
        for slot in range(power.shape[1]):
            least = max(value_at(chain.least, device, slot), (value_at(chain.floor, device, slot) - stored) / down)
            room = max(value_at(chain.ceiling, device, slot) - stored, 0.0)
            x = power[device, slot] = min(
                max(power[device, slot], least), value_at(chain.most, device, slot), room / up
            )
            stored += x * (up if x > 0 else down)


def overflows(chain: Any, power: Floats) -> Floats:
    """`(devices, slots)`: the kWh that would not fit with one direction per slot, and that the hull wastes."""
    overflow = np.empty(power.shape)
    _fill_overflows(chain, power, overflow)
    return overflow


@kernel(allocates=False)
def _fill_overflows(chain: Any, power: Floats, overflow: Floats) -> None:
    for device in range(len(power)):
        stored = chain.start[device]
        up = chain.gain_up[device]
        down = chain.gain_down[device]
        for slot in range(power.shape[1]):
            stored += power[device, slot] * (up if power[device, slot] > 0 else down)
            overflow[device, slot] = max(stored - value_at(chain.ceiling, device, slot), 0.0)
            stored -= overflow[device, slot]


def choose_directions(
    chain: Any, power: Floats, tariff: Floats, miss_price: float, again: bool, least: Floats, most: Floats
) -> bool:
    """Set `least` or `most` to zero in slots of each store that `power` would overfill. True if any was set.

    At first, slots with a negative `tariff` get the directions that are best at that tariff. Without such slots, each
    keeps the direction of its net power, and idle ones stay open. When asked `again`, none stays open.
    """
    overflow = overflows(chain, power)
    rating = np.maximum(most.max(axis=1), -least.min(axis=1))
    overfull = (overflow.sum(axis=1) > OVERFLOW * rating * chain.gain_up) & (chain.gain_down > chain.gain_up)
    if not overfull.any():
        return False
    idle = IDLE * rating[:, None]
    unset = (least < 0) & (most > 0) & overfull[:, None]
    chosen = unset if again else unset & ((np.abs(power) > idle) | (overflow > 0))
    paying = unset & (tariff < 0)
    power = power.copy()
    for device in np.flatnonzero(paying.any(axis=1)):
        chosen[device] = paying[device]
        power[device] = best_with_one_direction(chain, int(device), tariff, miss_price)
    discharging = power < -idle
    most[chosen & discharging] = 0.0
    least[chosen & ~discharging] = 0.0
    return bool(chosen.any())


@kernel(error_model="numpy", fastmath={"contract", "arcp", "nsz"})
def best_with_one_direction(chain: Any, device: int, tariff: Floats, miss_price: float) -> Floats:
    """A store's cheapest powers, `(slots,)`, approximated by dynamic programming on a grid of energy levels."""
    slots = len(tariff)
    floor = chain.floor[device].min()
    rung = max(chain.ceiling[device].max() - floor, 1e-9) / (LEVELS - 1)
    up = chain.gain_up[device]
    down = chain.gain_down[device]
    steepness = chain.steepness[device]
    to_go = np.zeros((slots + 1, LEVELS + 1))
    power = np.zeros(slots)

    def step(slot: int, stored: float) -> tuple[float, float]:
        least = max(value_at(chain.least, device, slot), (floor - stored) / down)
        most = value_at(chain.most, device, slot)
        ceiling = value_at(chain.ceiling, device, slot)
        most = min(most, max(ceiling - stored, 0.0) / up)
        low = value_at(chain.low, device, slot)
        high = min(value_at(chain.high, device, slot), ceiling)
        dear = miss_price * value_at(chain.weight, device, slot)
        best = np.inf
        best_x = 0.0
        for k in range(POWER_STEPS, -POWER_STEPS - 1, -1):
            x = (most if k > 0 else -least) * k / POWER_STEPS
            after = stored + x * (up if k > 0 else down)
            missed = max(low - after, after - high, 0.0)
            position = min(max((after - floor) / rung, 0.0), LEVELS - 1)
            below = int(position)
            cost = to_go[slot + 1, below] + (position - below) * (to_go[slot + 1, below + 1] - to_go[slot + 1, below])
            cost += x * (tariff[slot] + (chain.wear_up[device] if k > 0 else -chain.wear_down[device]))
            cost += dear * missed * (1 + 0.5 * steepness * missed)
            if cost < best:
                best = cost
                best_x = x
        return best, best_x

    for slot in range(slots - 1, 0, -1):
        for level in range(LEVELS):
            to_go[slot, level] = step(slot, floor + level * rung)[0]
    stored = chain.start[device]
    for slot in range(slots):
        x = power[slot] = step(slot, stored)[1]
        stored += x * (up if x > 0 else down)
    return power
