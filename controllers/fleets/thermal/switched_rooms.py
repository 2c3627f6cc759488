"""Heat pumps and air conditioners that are either off or at their rating."""

import numpy as np

from controllers.fleets.switched import SwitchedFleet
from controllers.fleets.thermal.rooms import HeatedRooms
from controllers.fleets.thermal.switching import switch_rooms
from grid_models.arrays import Bools, Floats, Ints

BINS = (18, 200)
BINS_TIMES_SLOTS = 1700
"""A short window affords finer bins of warmth."""


class SwitchedRooms(HeatedRooms, SwitchedFleet):
    """The relaxation keeps the minimum times that are running, and drops those that a plan would start."""

    def switch(self, index: Ints, charges: Floats, need_price: float) -> tuple[Floats, Floats]:
        bins = int(np.clip(BINS_TIMES_SLOTS // self.slots, *BINS))
        p_kw = switch_rooms(self.zones, self.switches, index, charges[:, 1] - charges[:, 0], need_price, bins)
        return p_kw, need_price * self.zones.select(index).harm(p_kw)

    def must_run(self) -> Bools:
        return self.least_kw[:, 0] > 0

    def urgency(self) -> Floats:
        return self.zones.low[:, 0]
