"""A battery or inverter of the scenario as a fleet of one: replaced by a real one, or served to another controller."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from grid_models.devices.devices import Devices, Orders, Outcome
from grid_models.devices.storage.batteries import gained_kwh, within_store
from grid_models.messages.states.fleet import FleetState, UncontrollableFleetState
from grid_models.plant import Plant
from mosaik_adapters.addresses import Endpoint
from mosaik_adapters.hardware.bridge import Bridge, HardwareLink, LinkSettings
from mosaik_adapters.hardware.settings import SunspecTable
from mosaik_adapters.hardware.sunspec.image import Image, rating_kva
from mosaik_adapters.hardware.sunspec.link import DeviceLink
from mosaik_adapters.hardware.sunspec.server import Server


class _Single(Bridge):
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


class Real(_Single):
    """The model gives the ratings and the forecast. Power and charge are measured."""

    def __init__(self, model: Any, hours: float, link: DeviceLink) -> None:
        super().__init__(model, hours)
        self.link = link
        self.settings = link.terms.settings
        self._set_kw = math.nan

    def state_message(self, step: int) -> FleetState:
        self._read_charge()
        stale = self.link.meter.age_s > self.settings.stale_after
        given_up = any(steering.given_up for steering in self.link.steerings[:1])
        return self._uncontrollable() if stale or given_up else self.model.state_message(step)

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
        faults = [link.fault, *(steering.refusal for steering in link.steerings)]
        link.fault = None
        deviations = [steering.take_deviation() for steering in link.steerings]
        for code, texts in (("link", faults), ("not-following", deviations)):
            if any(texts):
                notices[code] = f"{link.name}: {'; '.join(filter(None, texts))}."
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


class Served(_Single):
    """It follows the set-points that stand at the end of an interval, so that a client has the interval to act in."""

    def __init__(self, model: Any, hours: float, image: Image, position: int) -> None:
        super().__init__(model, hours)
        self.image = image
        self._position = position

    def state_message(self, step: int) -> FleetState:
        return self._uncontrollable()

    def advance(self, step: int, orders: Orders) -> Outcome:
        asked = self.image.orders(bool(orders.supplied[0]))
        self._outcome: Outcome = self.model.advance(step, asked)
        self._outcome.columns["set_kw"] = asked.p_kw
        return self._outcome

    def see(self, measurements: Mapping[str, Any]) -> None:
        self.image.show(self._outcome, self.hours, measurements["vm_pu"][self._position] or math.nan)


def nominal_v(model: Devices, plant: Plant) -> float:
    return 1e3 * float(plant.grid.net.bus.vn_kv.at[int(model.bus[0])])


def servers_for(images: Mapping[SunspecTable, Image]) -> list[Server]:
    """One for each address."""
    units: dict[Endpoint, dict[int, Image]] = {}
    for table, image in images.items():
        units.setdefault(table.address, {})[table.unit] = image
    return [Server(address, served) for address, served in units.items()]


def link_devices(
    fleets: Sequence[Devices], linked: Mapping[int, SunspecTable], plant: Plant, terms: LinkSettings
) -> tuple[dict[int, Bridge], list[HardwareLink]]:
    bridges = dict[int, Bridge]()
    links = list[HardwareLink]()
    images = {}
    hours = plant.timeline.hours
    for number, table in linked.items():
        model = fleets[number]
        if table.connect is not None:
            links.append(link := DeviceLink(table, model.kind, rating_kva(model), terms))
            bridges[number] = Real(model, hours, link)
        else:
            images[table] = Image(model, table.unit, nominal_v(model, plant))
            bridges[number] = Served(model, hours, images[table], int(plant.buses.positions(model.bus)[0]))
    return bridges, [*links, *servers_for(images)]
