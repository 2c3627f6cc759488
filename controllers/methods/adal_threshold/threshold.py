"""The manager's side of the second step: which loads are on in a slot, by bisection on their urgency."""

from collections.abc import Callable

import numpy as np

from controllers.methods.adal_threshold.buildings import TIE_BREAK
from controllers.methods.adal_threshold.relaxation import Manager
from grid_models.arrays import Floats

HALVINGS = 20
NONE = 1 + 2 * TIE_BREAK
"""A threshold that no load passes."""
IDLE = 0.02
"""Less urgency than this is what an iterative solver leaves of zero."""
ROUNDING_KW = 1e-9


def bisect(holds: Callable[[float], bool], safe: float, wanted: float) -> float:
    """Equation (4.8): the threshold nearest to `wanted` that holds, coming from `safe`."""
    if holds(wanted):
        return wanted
    for _ in range(HALVINGS):
        middle = (safe + wanted) / 2
        safe, wanted = (middle, wanted) if holds(middle) else (safe, middle)
    return safe


def switch_slot(manager: Manager, slot: int) -> None:
    """Give the slot's power to the most urgent on/off loads, and fix their switches."""
    buildings = manager.buildings
    cap_kw = manager.cap_kw + ROUNDING_KW
    floor_kw = manager.floor_kw[slot] - ROUNDING_KW
    buildings.take_urgency(slot)

    def total(*thresholds: float) -> Floats:
        general, lasting, forced = thresholds
        return manager.link.ask("threshold", thresholds, buildings.thresholded(slot, (general, lasting, forced)))

    # A load that starts now may have to stay on into a later cap, so those caps come first.
    lasting = 0.0
    forced = NONE
    later = slice(slot + 1, None)
    lowest = 0.0 if np.isfinite(floor_kw) else NONE
    if np.isfinite(cap_kw[later]).any():
        room_kw = np.maximum(cap_kw, total(IDLE, NONE, lowest))[later]
        lasting = bisect(lambda value: bool((total(IDLE, value, lowest)[later] <= room_kw).all()), NONE, 0.0)
    general = bisect(lambda value: total(value, lasting, NONE)[slot] <= cap_kw[slot], NONE, IDLE)
    if np.isfinite(floor_kw):
        forced = bisect(lambda value: total(general, lasting, value)[slot] >= floor_kw, 0.0, NONE)
        forced = bisect(lambda value: total(general, lasting, value)[slot] <= cap_kw[slot], NONE, forced)
    total(general, lasting, forced)
    buildings.commit(slot, (general, lasting, forced))


def trim(manager: Manager) -> None:
    """Take what the relaxation's tolerance has left past a bound out of the loads that are still free."""
    if not manager.bounded.any():
        return
    least_kw, most_kw = manager.reach()
    total_kw = manager.link.ask("total", (), manager.buildings.totals())
    down = np.clip((total_kw - manager.cap_kw + ROUNDING_KW) / np.maximum(total_kw - least_kw, 1e-12), 0.0, 1.0)
    up = np.clip((manager.floor_kw - total_kw) / np.maximum(most_kw - total_kw, 1e-12), 0.0, 1.0) * (down == 0)
    manager.buildings.squeeze(down, up)
    manager.link.ask("trim", np.array([down, up]), manager.buildings.totals())
