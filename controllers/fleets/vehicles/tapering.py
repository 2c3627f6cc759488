"""Bounds on each slot's power that allow for a taper near full charge.

The taper ties a slot's power to all that was charged before, which bounds by slot cannot say. These say what matters
in closed loop. The first slot gets the vehicle's true limit. The later ones get the curve of charging as late as
possible: no schedule that fills the vehicle lies above it, and a plan under it leaves enough time after its first slot.
"""

from itertools import pairwise
from typing import Any

import numpy as np

from controllers.fleets.fleet import Window
from grid_models.arrays import Floats
from grid_models.devices.vehicles.taper import Taper
from grid_models.messages.states.vehicles import EvFleetState

CHORDS = 6
"""How many lines bound the energy of a slot in which the taper begins."""


def taper_of(state: EvFleetState) -> Taper | None:
    """None unless some vehicle has one."""
    if state.taper_kwh is None or state.taper_end_kw is None or not state.taper_kwh.any():
        return None
    return Taper(state.max_kw, state.taper_kwh, state.taper_end_kw)


def tapered_bounds(
    taper: Taper, remaining_kwh: Floats, present: Floats, stay_h: Floats, window: Window
) -> tuple[Floats, Floats]:
    """The most kW in each slot, `(devices, slots)`, and the kWh that cannot wait until after the window.

    The vehicles are there for the share `present` of each slot, and for `stay_h` from now on.
    """
    hours = np.ascontiguousarray(present.T) * window.hours
    later_h = np.maximum(stay_h - hours.sum(axis=0), 0.0)
    held = window.zero_order_hold
    if held:
        # A charger that holds one power for a slot is limited by the slot's end, which slows it by this factor.
        decay = taper.rate_per_h * window.hours
        later_h = later_h * np.log1p(decay) / decay
    level_kwh = taper.before(taper.after(remaining_kwh, stay_h), later_h)
    urgent_kwh = np.where(taper.applies, remaining_kwh - level_kwh, 0.0)
    most_kwh = np.zeros_like(hours)
    for slot in reversed(range(1, window.slots)):
        length_h = hours[slot]
        most_kwh[slot] = taper.most_kw(level_kwh) * length_h if held else taper.before(level_kwh, length_h) - level_kwh
        level_kwh = level_kwh + most_kwh[slot]
    most_kwh[0] = np.inf
    if held:
        holdable_kw = (taper.end_kw + taper.rate_per_h * remaining_kwh) / (1 + taper.rate_per_h * hours)
        now_kwh = hours * np.minimum(taper.max_kw, holdable_kw)
    else:
        now_kwh = remaining_kwh - taper.after(remaining_kwh, hours)
    upper_kw = np.minimum(most_kwh, now_kwh).T / window.hours
    return np.where(taper.applies[:, None], upper_kw, taper.max_kw[:, None] * present), urgent_kwh


def taper_constraints(state: EvFleetState, window: Window, power: Any) -> list[Any]:
    """The taper itself in cvxpy, on `power`, `(devices, slots)` in kW. A slot's energy is concave in what remains."""
    import cvxpy as cp

    if (taper := taper_of(state)) is None:
        return []
    edges_s = window.start_s + window.step_s * np.arange(window.slots + 1)
    hours = np.diff(np.clip(edges_s, state.arrival_s[:, None], state.departure_s[:, None])) / 3600
    device, slot = np.nonzero((hours > 0) & taper.applies[:, None])
    if not len(device):
        return []
    hours = hours[device, slot]
    taper = Taper(taper.max_kw[device], taper.taper_kwh[device], taper.end_kw[device])
    taken_kwh = window.hours * power[device, slot]
    # Only the slots of a stay get a variable, and those of one vehicle lie next to each other.
    left_kwh = cp.Variable(len(device))
    first = np.append(True, np.diff(device) > 0)
    later = np.flatnonzero(~first)
    constraints = [left_kwh[first] == state.remaining_kwh[device[first]]]
    if len(later):
        constraints.append(left_kwh[later] == left_kwh[later - 1] - taken_kwh[later - 1])
    # The first line is exact within the taper. The chords lie just under the curve, so the vehicle can follow the plan.
    starts_kwh = [
        0 * hours,
        *(taper.taper_kwh + share * hours * taper.max_kw for share in np.linspace(0, 1, CHORDS + 1)),
    ]
    points = [(kwh, _unclipped_kwh(taper, kwh, hours)) for kwh in starts_kwh]
    for (from_kwh, low_kwh), (to_kwh, high_kwh) in pairwise(points):
        slope = (high_kwh - low_kwh) / (to_kwh - from_kwh)
        constraints.append(taken_kwh <= low_kwh + cp.multiply(slope, left_kwh - from_kwh))
    return constraints


def _unclipped_kwh(taper: Taper, remaining_kwh: Floats, hours: Floats) -> Floats:
    """What a vehicle takes in `hours`, if it does not stop at full charge."""
    full_h = np.clip((remaining_kwh - taper.taper_kwh) / taper.max_kw, 0.0, hours)
    tapered_h = -np.expm1(taper.rate_per_h * (full_h - hours)) / taper.rate_per_h
    return taper.max_kw * full_h + taper.most_kw(remaining_kwh) * tapered_h
