"""Heat pumps and air conditioners that are either off or at their rating."""

from typing import Any

import numpy as np

from controllers.fleets.fleet import Window
from controllers.fleets.switched import SwitchedFleet
from controllers.fleets.thermal.rooms import HeatedRooms
from controllers.fleets.thermal.switching import UNFELT_K, switch_rooms
from controllers.fleets.thermal.switching_bound import least_room_costs
from controllers.fleets.thermal.zones import Zones
from grid_models.arrays import Bools, Floats, Ints
from grid_models.messages.states.thermal import RoomFleetState

BINS = (18, 200)
BINS_TIMES_SLOTS = 1700
"""A short window affords finer bins of warmth."""
BOUND_BINS = (16, 1000)
BOUND_NODES = 1_000_000
"""The bound's bins are this many over rooms and slots, so that its time hardly grows with the fleet."""
DIP_K = 2.0
"""While switching, any slot outside the band counts this much more, or small dips would pay for saving a start."""
AVOIDABLE_K = 0.05
"""That holds for rooms that the relaxed plan keeps this near their band. The others share a shortfall evenly."""


class SwitchedRooms(HeatedRooms, SwitchedFleet):
    """The relaxation keeps the minimum times that are running, and drops those that a plan would start."""

    in_buildings = True
    has_switching_model = True

    def __init__(self, state: RoomFleetState, node: Ints, window: Window) -> None:
        super().__init__(state, node, window)
        self._dip_k = np.zeros(len(self))

    def depart_from(self, relaxed: Floats) -> None:
        self._dip_k = DIP_K * (_outside_k(self.zones, relaxed[:, 0]).max(axis=1) < AVOIDABLE_K)

    def switch(self, index: Ints, charges: Floats, shortfall_penalty: float) -> tuple[Floats, Floats]:
        bins = int(np.clip(BINS_TIMES_SLOTS // self.slots, *BINS))
        zones = self.zones.select(index)
        charge = charges[:, 1] - charges[:, 0]
        p_kw = switch_rooms(self.zones, self.switches, index, charge, shortfall_penalty, bins, self._dip_k)
        dips_k = self._dip_k[index] * (_outside_k(zones, p_kw) > UNFELT_K).sum(axis=1)
        return p_kw, shortfall_penalty * (zones.harm(p_kw) + zones.weight * dips_k)

    def switching_model(self, power: Any) -> tuple[list[Any], list[Any]]:
        return self.switches.model(self.rating_kw, power)

    def first_slot_penalty(self, schedule: Floats, shortfall_penalty: float) -> float:
        dips = _outside_k(self.zones, schedule[:, 0])[:, 0] > UNFELT_K
        return shortfall_penalty * float(self.zones.weight @ (self._dip_k * dips))

    def switched_floor(self, prices: Floats, shortfall_penalty: float, devices: int) -> float:
        if (bins := min(BOUND_NODES // (devices * self.slots), BOUND_BINS[1])) < BOUND_BINS[0]:
            return -np.inf
        charge = self.rating_kw[:, None] * prices[0, self.node]
        least = least_room_costs(self.zones, self.switches, charge, float(shortfall_penalty), bins)
        return float(least.sum())

    def must_run(self) -> Bools:
        return self.least_kw[:, 0] > 0

    def urgency(self) -> Floats:
        return self.zones.low[:, 0]


def _outside_k(zones: Zones, p_kw: Floats) -> Floats:
    warmth = zones.warmth(p_kw)
    return np.maximum(zones.low - warmth, warmth - zones.high)
