"""Vehicles that can feed back, as agents."""

from typing import Any, Self

import numpy as np

from controllers.fleets.fleet import Window
from controllers.fleets.storage.stores import Stores
from controllers.fleets.vehicles.charging import EvFleet, later_kwh
from grid_models.arrays import Bools, Floats, Ints
from grid_models.messages.set_points import FleetSetPoints
from grid_models.messages.states.vehicles import V2gFleetState

CROWDED_SHARE = 0.2
"""The share of its rating that a charger can count on for the rest of a stay on a congested grid. Our assumption."""


def least_kept_kwh(state: V2gFleetState, window: Window, crowded_share: float = CROWDED_SHARE) -> Floats:
    """The lowest level, in kWh, to which each vehicle may discharge.

    On a congested grid, a plan would use all of the night's spare capacity to recharge what was sold, and leave none
    for vehicles that are yet to arrive. So a vehicle sells only what it can recharge at `crowded_share` of its rating.
    """
    least_kwh = state.min_kwh
    left_s = state.departure_s - window.start_s
    if window.crowded:
        sure_kwh = crowded_share * state.max_kw * left_s / 3600
        spare_kwh = state.efficiency * (sure_kwh - state.remaining_kwh)
        least_kwh = np.maximum(least_kwh, state.stored_kwh - spare_kwh)
    if window.zero_order_hold:
        least_kwh = np.where(_too_late(state, window, left_s), np.maximum(least_kwh, state.stored_kwh), least_kwh)
    return least_kwh


def _too_late(state: V2gFleetState, window: Window, left_s: Floats) -> Bools:
    """Whether a vehicle leaves too soon to discharge under a zero-order hold.

    A set-point can last longer than the plan assumes: the last one runs until departure, and each runs for a whole step
    of the devices if theirs is the longer one. There must be time left to recharge what is sold in excess.
    """
    needed_s = np.full(len(left_s), float(window.step_s))
    if window.lag_s > window.step_s:
        owed_s = 3600 * state.remaining_kwh / state.max_kw
        needed_s = np.maximum(needed_s, owed_s + window.lag_s / np.square(state.efficiency))
    return left_s < window.lag_s + needed_s


class BidirectionalVehicles(Stores):
    """Vehicles with a battery model. Their stays, needs and shortfall penalties are those of `charging`.

    The other arguments are `(devices,)` or numbers. `owed_kwh` is what a vehicle's meter must still deliver in all,
    negative if it has more than it asked for. A plan ends no fuller than was asked for, or than the battery is now.
    """

    kind = "ev"
    state_type = V2gFleetState

    def __init__(
        self,
        charging: EvFleet,
        stored_kwh: Any,
        max_kwh: Any,
        efficiency: Any = 1.0,
        min_kwh: Any = 0.0,
        wear_per_mwh: Any = 0.0,
        owed_kwh: Any = None,
    ) -> None:
        self.charging = charging
        hours = charging.hours
        slots = charging.slots
        given = (stored_kwh, max_kwh, efficiency, min_kwh, wear_per_mwh)
        stored_kwh, self.max_kwh, efficiency, self.min_kwh, wear = (np.full(len(charging), v, float) for v in given)
        gain = efficiency * hours
        owed = charging.need if owed_kwh is None else np.asarray(owed_kwh) / hours
        low = np.full((len(charging), slots), -np.inf)
        ceiling = np.maximum(self.max_kwh, stored_kwh)[:, None].repeat(slots, 1)
        ceiling[:, -1] = np.minimum(ceiling[:, -1], stored_kwh + gain * np.maximum(owed, 0.0))
        self.end_kwh = low[:, -1] = np.minimum(
            stored_kwh + gain * np.minimum(charging.need - charging.lost, owed), ceiling[:, -1]
        )
        first_price = 1 + charging.steepness * charging.lost
        super().__init__(
            charging.names,
            charging.node,
            slots,
            hours,
            charging.upper_kw,
            stored_kwh,
            efficiency,
            wear,
            floor=np.minimum(self.min_kwh, stored_kwh),
            ceiling=ceiling,
            low=low,
            weight=first_price / gain,
            steepness=charging.steepness / (first_price * gain),
        )

    @classmethod
    def slots_needed(cls, state: V2gFleetState, window: Window) -> int:
        return EvFleet.slots_needed(state, window)

    @classmethod
    def from_state(cls, state: V2gFleetState, node: Ints, window: Window) -> Self:
        store = (state.stored_kwh, state.max_kwh, state.efficiency, least_kept_kwh(state, window))
        owed_kwh = state.remaining_kwh - later_kwh(state, window) if window.ends_run else state.remaining_kwh
        return cls(EvFleet.from_state(state, node, window), *store, state.wear_per_mwh, owed_kwh)

    def set_points(self, schedule: Floats) -> FleetSetPoints:
        return self.charging.set_points(schedule)

    def unplanned(self) -> Floats:
        return self.idle()

    def correction_bounds(self, wanted: Floats) -> Floats:
        """A longer plan may fill the battery beyond the level at which this window must end."""
        bounds = super().correction_bounds(wanted)
        room_kw = np.maximum(self.max_kwh - self.stored_kwh, 0.0) / self.chain.gain_up
        most_kw = np.minimum(room_kw, self.charging.upper_kw[:, 0])
        bounds[1, :, 0] = np.clip(wanted[:, 0], bounds[1, :, 0], most_kw)
        return bounds

    def uncontrolled(self) -> Floats:
        return self.follow(self.charging.uncontrolled()[:, 0])

    def safe(self) -> Floats:
        return self.follow(self.charging.safe()[:, 0])
