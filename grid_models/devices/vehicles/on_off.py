"""Chargers that cannot draw any power they like: they are off, or between a minimum and their rating."""

from typing import Any, ClassVar

import numpy as np

from grid_models.arrays import Floats, Ints
from grid_models.devices.devices import Orders
from grid_models.devices.vehicles.bidirectional import BidirectionalChargers
from grid_models.devices.vehicles.chargers import NEGLIGIBLE_KWH, Chargers
from grid_models.messages.states.vehicles import SwitchedEvFleetState


def switched_kw(wanted_kw: Floats, least_kw: Floats, most_kw: Floats, filling_kw: Floats) -> Floats:
    """The mean power nearest to `wanted_kw`: none, or from `least_kw` to `most_kw`, but no more than fills it."""
    running_kw = np.minimum(np.clip(wanted_kw, least_kw, most_kw), np.maximum(filling_kw, 0.0))
    return np.where(wanted_kw >= running_kw / 2, running_kw, 0.0)


class SwitchedChargers(Chargers):
    """The sessions' `extra` has `min_kw`, which equals `max_kw` for an on/off charger."""

    agent = "ev-on-off"
    state_type: ClassVar[type[SwitchedEvFleetState]] = SwitchedEvFleetState

    def _fields(self, index: Ints) -> dict[str, Any]:
        return super()._fields(index) | {"min_kw": self.sessions.extra["min_kw"][index]}

    def _drawn(self, index: Ints, present: Floats, orders: Orders) -> Floats:
        least_kw = self.sessions.extra["min_kw"][index] * present
        most_kw = self.sessions.max_kw[index] * present
        filling_kw = self.remaining_kwh[index] / self.timeline.hours
        return switched_kw(super()._drawn(index, present, orders), least_kw, most_kw, filling_kw)


class SwitchedBidirectionalChargers(BidirectionalChargers):
    """Charging stops when the battery is full. A discharge that would pass `min_soc` does not begin."""

    agent = "v2g-on-off"

    def _drawn(self, index: Ints, present: Floats, orders: Orders) -> Floats:
        wanted_kw = super()._drawn(index, present, orders)
        most_kw = self.sessions.max_kw[index] * present
        stored_kwh = self._stored_kwh(index)
        efficiency = self.efficiency[index]
        hours = self.timeline.hours
        filling_kw = (self.capacity_kwh[index] - stored_kwh) / efficiency / hours
        spare = stored_kwh - most_kw * hours / efficiency >= self.min_kwh[index] - NEGLIGIBLE_KWH
        fed_kw = most_kw * (spare & (wanted_kw <= -most_kw / 2))
        # Left alone, a vehicle is full when it has what it asked for.
        alone = np.isnan(orders.p_kw[index])
        return np.where(alone, wanted_kw, switched_kw(wanted_kw, most_kw, most_kw, filling_kw) - fed_kw)
