"""Stationary batteries."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from grid_models.arrays import Floats
from grid_models.devices.devices import Devices, Orders, Outcome
from grid_models.devices.storage.placing import Units
from grid_models.messages.states.storage import BatteryFleetState

EFFICIENCY = 0.95
"""Each way, between the meter and the cells, where none is given."""

_STATE = ("max_kw", "efficiency", "stored_kwh", "min_kwh", "max_kwh", "end_kwh", "wear_per_mwh")


def within_store(wanted_kw: Floats, room_kwh: Floats, spare_kwh: Floats, efficiency: Floats, hours: float) -> Floats:
    """`wanted_kw` at the meter, cut to what the cells have room for and can spare over an interval."""
    least = -np.maximum(spare_kwh, 0.0) * efficiency / hours
    most = np.maximum(room_kwh, 0.0) / efficiency / hours
    return np.clip(wanted_kw, least, most) + 0.0


def gained_kwh(p_kw: Floats, efficiency: Floats, hours: float) -> Floats:
    """The change of the stored energy."""
    return np.where(p_kw > 0, efficiency, 1 / efficiency) * p_kw * hours


class Batteries(Devices):
    """Left alone, a battery idles."""

    kind = "battery"
    agent = "battery"

    def __init__(self, units: Units, hours: float) -> None:
        self.hours = hours
        self.values = units.values
        self.names = units.names
        self.bus = units.bus
        self.adopted = {"storage": units.adopted} if units.adopted else {}

    def state_message(self, step: int) -> BatteryFleetState:
        fields: dict[str, Any] = self._common_fields() | {key: self.values[key] for key in _STATE}
        return BatteryFleetState(**fields)

    def state(self) -> dict[str, Any]:
        return {"stored_kwh": self.values["stored_kwh"].copy()}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.values["stored_kwh"] = np.array(state["stored_kwh"])

    def advance(self, step: int, orders: Orders) -> Outcome:
        values = self.values
        hours = self.hours
        efficiency = self.values["efficiency"]
        wanted_kw = np.clip(np.nan_to_num(orders.p_kw), -values["max_kw"], values["max_kw"]) * orders.supplied
        stored_kwh = values["stored_kwh"]
        p_kw = within_store(
            wanted_kw, values["max_kwh"] - stored_kwh, stored_kwh - values["min_kwh"], efficiency, hours
        )
        gain_kwh = gained_kwh(p_kw, efficiency, hours)
        stored_kwh = values["stored_kwh"] = np.clip(stored_kwh + gain_kwh, 0.0, values["capacity_kwh"])
        discharged_kwh = np.maximum(-p_kw, 0.0) * hours
        totals = {
            "battery_discharged_kwh": float(discharged_kwh.sum()),
            "battery_losses_kwh": float((p_kw * hours - gain_kwh).sum()),
            "battery_gain_kwh": float(gain_kwh.sum()),
            "wear_cost": float(discharged_kwh @ values["wear_per_mwh"]) / 1e3,
        }
        columns = {"stored_kwh": stored_kwh, "soc": stored_kwh / values["capacity_kwh"]}
        return Outcome(np.arange(len(self)), p_kw, np.zeros(len(self)), columns, totals)
