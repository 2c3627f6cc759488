"""Vehicles that can feed back."""

from typing import Any

import numpy as np

from grid_models.arrays import Floats, Ints
from grid_models.devices.devices import Orders, Outcome
from grid_models.devices.storage.batteries import gained_kwh, within_store
from grid_models.devices.vehicles.chargers import Chargers
from grid_models.messages.states.vehicles import V2gFleetState
from grid_models.sessions import Sessions
from grid_models.timeline import Timeline


class BidirectionalChargers(Chargers):
    """`remaining_kwh` is what the meter must still deliver, so feeding back raises it by the round trip's losses too.

    The sessions' `extra` has `capacity_kwh`, `soc` at arrival, `min_soc`, `efficiency` and `wear_per_mwh`.
    """

    agent = "v2g"
    state_type = V2gFleetState

    def __init__(self, sessions: Sessions, timeline: Timeline) -> None:
        super().__init__(sessions, timeline)
        extra = self.sessions.extra
        self.capacity_kwh = extra["capacity_kwh"]
        self.efficiency = extra["efficiency"]
        self.min_kwh = extra["min_soc"] * self.capacity_kwh
        self._goal_kwh = extra["soc"] * self.capacity_kwh + self.efficiency * self.sessions.energy_kwh

    def advance(self, step: int, orders: Orders) -> Outcome:
        outcome = super().advance(step, orders)
        fed_kwh = np.maximum(-outcome.p_kw, 0.0) * self.timeline.hours
        wear_cost = float(fed_kwh @ self.sessions.extra["wear_per_mwh"][outcome.index]) / 1e3
        outcome.totals |= {"v2g_discharged_kwh": float(fed_kwh.sum()), "wear_cost": wear_cost}
        return outcome

    def _stored_kwh(self, index: Ints) -> Floats:
        return self._goal_kwh[index] - self.efficiency[index] * self.remaining_kwh[index]

    def _fields(self, index: Ints) -> dict[str, Any]:
        more = {
            "stored_kwh": self._stored_kwh(index),
            "min_kwh": self.min_kwh[index],
            "max_kwh": self.capacity_kwh[index],
            "efficiency": self.efficiency[index],
            "wear_per_mwh": self.sessions.extra["wear_per_mwh"][index],
        }
        return super()._fields(index) | more

    def _columns(self, index: Ints) -> dict[str, Floats]:
        stored_kwh = self._stored_kwh(index)
        return super()._columns(index) | {"stored_kwh": stored_kwh, "soc": stored_kwh / self.capacity_kwh[index]}

    def _drawn(self, index: Ints, present: Floats, orders: Orders) -> Floats:
        hours = self.timeline.hours
        most_kw = self.sessions.max_kw[index] * present
        stored_kwh = self._stored_kwh(index)
        told_kw = orders.p_kw[index] * (present if orders.zero_order_hold else 1.0)
        wanted_kw = np.clip(
            np.where(np.isnan(told_kw), super()._drawn(index, present, orders), told_kw), -most_kw, most_kw
        )
        room_kwh = self.capacity_kwh[index] - stored_kwh
        spare_kwh = stored_kwh - self.min_kwh[index]
        return within_store(wanted_kw, room_kwh, spare_kwh, self.efficiency[index], hours)

    def _served_kwh(self, index: Ints, p_kw: Floats) -> Floats:
        return gained_kwh(p_kw, self.efficiency[index], self.timeline.hours) / self.efficiency[index]
