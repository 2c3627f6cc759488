"""From schedules of the convex hull to those that a store can follow, with one direction in each slot."""

from typing import Any

import numpy as np
from numba import njit

from grid_models.arrays import Bools, Floats

OVERFLOW = 1e-5
"""Of the energy that a slot at full power stores. Less is a solver's noise, and is simply cut."""


@njit(cache=True)
def follow_wishes(chain: Any, power: Floats) -> None:
    """Cut `power`, `(devices, slots)`, slot by slot to the ratings and the hard bounds of a store's `Chain`."""
    for device in range(len(power)):
        stored, up, down = chain.start[device], chain.gain_up[device], chain.gain_down[device]
        for slot in range(power.shape[1]):
            least = max(
                chain.least[device, min(slot, chain.least.shape[1] - 1)], (chain.floor[device, 0] - stored) / down
            )
            room = max(chain.ceiling[device, min(slot, chain.ceiling.shape[1] - 1)] - stored, 0.0)
            most = min(chain.most[device, min(slot, chain.most.shape[1] - 1)], room / up)
            x = power[device, slot] = min(max(power[device, slot], least), most)
            stored += x * (up if x > 0 else down)


@njit(cache=True)
def choose_directions(chain: Any, power: Floats, paid: Bools, again: bool, least: Floats, most: Floats) -> bool:
    """Set `least` or `most` to zero in the slots of each store that `power` would overfill. True if any was set.

    A slot keeps the direction of its net power. Where the objective simply pays for consumption, marked in `paid`,
    slots take turns instead, so that a run of them wastes about as much as it did. Idle slots stay open, unless this is
    asked `again`.
    """
    slots, changed = power.shape[1], False
    overflow, discharging = np.empty(slots), np.empty(slots + 1)
    for device in range(len(power)):
        x, up, down = power[device], chain.gain_up[device], chain.gain_down[device]
        stored, rating = chain.start[device], max(most[device].max(), -least[device].min())
        for slot in range(slots):
            stored += x[slot] * (up if x[slot] > 0 else down)
            overflow[slot] = max(stored - chain.ceiling[device, min(slot, chain.ceiling.shape[1] - 1)], 0.0)
            stored -= overflow[slot]
        if overflow.sum() <= OVERFLOW * rating * up or down <= up:
            continue
        # The schedule does not say where the energy was wasted, so take it to be as late as possible.
        left, discharging[:] = 0.0, 0.0
        for slot in range(slots - 1, -1, -1):
            left += overflow[slot]
            if paid[slot] and least[device, slot] < 0 < most[device, slot]:
                both = min(left / (down - up), (most[device, slot] - abs(x[slot])) / 2)
                if both > OVERFLOW * rating:
                    left -= both * (down - up)
                    discharging[slot] = (both + max(-x[slot], 0.0)) / (2 * both + abs(x[slot]))
        owed = 0.0
        for slot in range(slots):
            if not least[device, slot] < 0 < most[device, slot]:
                continue
            if discharging[slot]:
                owed += discharging[slot]
                # A full store must make room first, and should end the run full.
                downwards = owed > (0.25 if discharging[slot + 1] else 0.75)
                owed -= downwards
            elif again or abs(x[slot]) > 1e-3 * rating:
                downwards = x[slot] < -1e-3 * rating
            else:
                downwards = False
                if not overflow[slot]:
                    continue
            (most if downwards else least)[device, slot] = 0.0
            changed = True
    return changed
