"""A battery or inverter of the scenario that is replaced by one outside, as a fleet of one."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from grid_models.arrays import Complexes
from grid_models.devices.devices import Orders, Outcome
from grid_models.devices.storage.batteries import gained_kwh, within_store
from grid_models.messages.states.fleet import FleetState, UncontrollableFleetState
from mosaik_adapters.hardware.bridge import Bell, Bridge, LinkSettings, Order
from mosaik_adapters.hardware.meter import Meter


def rating_kva(model: Any) -> float:
    return float(model.values["max_kw"][0] if model.kind == "battery" else model.max_kva[0])


class SteeredDevice(ABC):
    """The link's side of a `Real`. Its `order` is kW + j kvar in our signs. Without one, it is left to itself."""

    def __init__(self, name: str, kind: str, rating_kva: float, terms: LinkSettings) -> None:
        self.name = name
        self.kind = kind
        self.terms = terms
        self.meter = Meter(rating_kva)
        self.order = Order[complex](terms)
        self.bell = Bell()
        self.soc = math.nan

    @property
    @abstractmethod
    def given_up(self) -> bool:
        """Whether its active power is no longer steered."""

    @abstractmethod
    def take_notices(self) -> dict[str, str]:
        """What has gone wrong since the last call, by the notices' codes."""


class Single(Bridge):
    def __init__(self, model: Any, hours: float) -> None:
        self.model = model
        self.hours = hours
        self.kind = model.kind  # type: ignore[misc]
        self.agent = model.agent
        self.names = model.names
        self.bus = model.bus
        self.phases = model.phases

    def _uncontrollable(self) -> FleetState:
        fields: dict[str, Any] = self._common_fields() | {"name": [], "bus": []}
        return UncontrollableFleetState(**fields)


class Real(Single):
    """The model gives the ratings and the forecast. Power and charge are measured."""

    def __init__(self, model: Any, hours: float, link: SteeredDevice) -> None:
        super().__init__(model, hours)
        self.link = link
        self.settings = link.terms.settings
        self._set_kw = math.nan

    def state_message(self, step: int) -> FleetState:
        self._read_charge()
        stale = self.link.meter.age_s > self.settings.stale_after
        return self._uncontrollable() if stale or self.link.given_up else self.model.state_message(step)

    def drawing(self) -> Complexes:
        return np.array([self.link.meter.latest])

    def _read_charge(self) -> None:
        if self.kind == "battery" and not math.isnan(soc := self.link.soc):
            self.model.values["stored_kwh"] = soc * self.model.values["capacity_kwh"]

    def send(self, step: int, orders: Orders) -> None:
        order = None
        if not orders.supplied[0]:
            order = 0j
        elif not (math.isnan(orders.p_kw[0]) and math.isnan(orders.q_kvar[0])):
            p_kw = np.nan_to_num(orders.p_kw[0], nan=-math.inf if self.kind == "pv" else 0.0)
            order = self._clamped(p_kw, np.nan_to_num(orders.q_kvar[0]))
        self._set_kw = math.nan if order is None else order.real
        self.link.meter.begin()
        self.link.order.give(order)
        self.link.bell.ring()

    def _clamped(self, p_kw: float, q_kvar: float) -> complex:
        rating = self.link.meter.rating_kva
        if self.kind == "pv":
            q_kvar = np.clip(q_kvar, -rating, rating)
            return complex(np.clip(p_kw, -math.sqrt(rating**2 - q_kvar**2), 0.0), q_kvar)
        self._read_charge()
        values = self.model.values
        wanted_kw = np.clip([p_kw], -rating, rating)
        room_kwh = values["max_kwh"] - values["stored_kwh"]
        spare_kwh = values["stored_kwh"] - values["min_kwh"]
        return complex(within_store(wanted_kw, room_kwh, spare_kwh, values["efficiency"], self.hours)[0])

    def advance(self, step: int, orders: Orders) -> Outcome:
        link = self.link
        power_kva, gap_s = self.link.meter.mean()
        stale = gap_s > self.settings.stale_after
        notices = {}
        if link.meter.age_s > max(self.settings.revert_after, self.settings.stale_after):
            # By now it has fallen back, if it still runs.
            power_kva = 0j if self.kind == "battery" else power_kva
        if stale:
            notices["stale"] = (
                f"{link.name} gave no reading for {gap_s:.1f} s; it is taken to draw {power_kva.real:.2f} kW."
            )
        notices |= link.take_notices()
        p_kw = np.array([power_kva.real]) * orders.supplied
        q_kvar = np.array([power_kva.imag]) * orders.supplied
        columns = {"set_kw": np.array([self._set_kw]), "stale": np.array([stale])}
        fed_kwh = max(-float(p_kw[0]), 0.0) * self.hours
        totals = {"pv_kwh": fed_kwh}
        if self.kind == "battery":
            values = self.model.values
            before_kwh = float(values["stored_kwh"][0])
            counted_kwh = values["stored_kwh"] + gained_kwh(p_kw, values["efficiency"], self.hours)
            values["stored_kwh"] = np.clip(counted_kwh, 0.0, values["capacity_kwh"])
            self._read_charge()
            columns |= {"stored_kwh": values["stored_kwh"], "soc": values["stored_kwh"] / values["capacity_kwh"]}
            totals = {"battery_discharged_kwh": fed_kwh, "wear_cost": fed_kwh * float(values["wear_per_mwh"][0]) / 1e3}
            totals["battery_gain_kwh"] = float(values["stored_kwh"][0]) - before_kwh
        return Outcome(np.arange(1), p_kw, q_kvar, columns, totals | {"stale_readings": int(stale)}, notices=notices)
