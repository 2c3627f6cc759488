"""A battery or inverter of the scenario as a fleet of one: replaced by a real one, or served to another controller."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from grid_models.arrays import Complexes
from grid_models.devices.devices import Devices, Orders, Outcome
from grid_models.messages.states.fleet import FleetState
from grid_models.plant import Plant
from mosaik_adapters.addresses import Endpoint
from mosaik_adapters.hardware.bridge import Bridge, HardwareLink, LinkSettings
from mosaik_adapters.hardware.real import Real, Single, rating_kva
from mosaik_adapters.hardware.settings import SunspecTable
from mosaik_adapters.hardware.sunspec.image import Image
from mosaik_adapters.hardware.sunspec.link import DeviceLink
from mosaik_adapters.hardware.sunspec.server import SunspecServer


class Served(Single):
    """It follows the set-points that stand at the end of an interval, so that a client has the interval to act in."""

    def __init__(self, model: Any, hours: float, image: Image, position: int) -> None:
        super().__init__(model, hours)
        self.image = image
        self._position = position
        self._drawn_kva = np.zeros(1, complex)

    def state_message(self, step: int) -> FleetState:
        return self._uncontrollable()

    def drawing(self) -> Complexes:
        return self._drawn_kva

    def advance(self, step: int, orders: Orders) -> Outcome:
        asked = self.image.orders(bool(orders.supplied[0]))
        self._outcome: Outcome = self.model.advance(step, asked)
        self._outcome.columns["set_kw"] = asked.p_kw
        self._drawn_kva = self._outcome.p_kw + 1j * self._outcome.q_kvar
        return self._outcome

    def see(self, measurements: Mapping[str, Any]) -> None:
        self.image.show(self._outcome, self.hours, measurements["vm_pu"][self._position] or math.nan)


def nominal_v(model: Devices, plant: Plant) -> float:
    return 1e3 * float(plant.grid.net.bus.vn_kv.at[int(model.bus[0])])


def servers_for(images: Mapping[SunspecTable, Image]) -> list[SunspecServer]:
    """One for each address."""
    units: dict[Endpoint, dict[int, Image]] = {}
    for table, image in images.items():
        units.setdefault(table.address, {})[table.unit] = image
    return [SunspecServer(address, served) for address, served in units.items()]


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
