"""The thread in which all links of a run live, so that no device can hold up a step."""

import asyncio
import threading
from collections.abc import Coroutine, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

from grid_models.devices.devices import Devices
from grid_models.errors import InputError
from grid_models.plant import Plant
from mosaik_adapters.hardware.bridge import Bridge, HardwareLink, LinkSettings
from mosaik_adapters.hardware.settings import OcppTable, SunspecTable

Linked = Mapping[int, SunspecTable | OcppTable]
"""By the number of the fleet."""


def require_libraries(linked: Linked) -> None:
    needs = {SunspecTable: ("pymodbus",), OcppTable: ("ocpp", "websockets")}
    if missing := sorted({name for table in linked.values() for name in needs[type(table)] if not find_spec(name)}):
        raise InputError(f"Hardware links need {' and '.join(missing)}. Run: pip install 'gridloop[hardware]'")


class Bench:
    def __init__(self) -> None:
        self.bridges: dict[int, Bridge] = {}
        self._links: list[HardwareLink] = []
        self._loop = asyncio.new_event_loop()
        self._opening: list[asyncio.Task[None]] = []
        self._thread = threading.Thread(target=self._live, name="gridloop-hardware", daemon=True)
        self._thread.start()

    def _live(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.get_loop().run_forever()

    def _call(self, work: Coroutine[Any, Any, None]) -> None:
        asyncio.run_coroutine_threadsafe(work, self._loop).result()

    def open(self, fleets: Sequence[Devices], linked: Linked, plant: Plant, terms: LinkSettings) -> None:
        self._call(self._open(fleets, linked, plant, terms))

    async def _open(self, fleets: Sequence[Devices], linked: Linked, plant: Plant, terms: LinkSettings) -> None:
        if sunspec := {number: table for number, table in linked.items() if isinstance(table, SunspecTable)}:
            from mosaik_adapters.hardware.sunspec.fleets import link_devices

            self.bridges, self._links = link_devices(fleets, sunspec, plant, terms)
        for number, table in linked.items():
            if isinstance(table, OcppTable):
                from mosaik_adapters.hardware.ocpp.central import CentralSystem
                from mosaik_adapters.hardware.ocpp.vehicles import PluggedVehicles

                central = CentralSystem(table, terms)
                self._links.append(central)
                self.bridges[number] = PluggedVehicles(fleets[number], central)
        self._opening = [asyncio.create_task(link.open()) for link in self._links]
        await asyncio.gather(*self._opening)

    def close(self) -> None:
        if self._thread.is_alive():
            try:
                self._call(self._close())
            finally:
                self._loop.call_soon_threadsafe(self._loop.stop)
                self._thread.join()

    async def _close(self) -> None:
        for task in self._opening:
            task.cancel()
        for fault in await asyncio.gather(*(link.close() for link in self._links), return_exceptions=True):
            if fault is not None:
                raise fault


@contextmanager
def open_bench(fleets: Sequence[Devices], linked: Linked, plant: Plant, terms: LinkSettings) -> Iterator[Bench]:
    require_libraries(linked)
    bench = Bench()
    try:
        bench.open(fleets, linked, plant, terms)
        yield bench
    finally:
        bench.close()
