"""The thread in which all links of a run live, so that no device can hold up a step."""

import asyncio
import threading
from collections.abc import Coroutine, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from grid_models.devices.devices import Devices
from grid_models.errors import InputError
from grid_models.plant import Plant
from mosaik_adapters.hardware.bridge import Bridge, HardwareLink, LinkSettings
from mosaik_adapters.hardware.plant.layout import PlantLayout
from mosaik_adapters.hardware.settings import Linked, OcppTable, PlantDevice, SunspecTable

if TYPE_CHECKING:
    from mosaik_adapters.hardware.plant.outside import OutsidePlant


def require_libraries(linked: Linked, layout: PlantLayout | None = None) -> None:
    needs = {SunspecTable: ("pymodbus",), OcppTable: ("ocpp", "websockets"), PlantDevice: ()}
    names = {name for table in linked.values() for name in needs[type(table)]}
    if layout is not None and layout.table is not None:
        names |= {"pymodbus", "google.protobuf"} if layout.table.format == "protobuf" else {"pymodbus"}
    # `find_spec` imports a module's parent, which may be missing too.
    if missing := sorted(name for name in names if not (find_spec(name.partition(".")[0]) and find_spec(name))):
        raise InputError(f"Hardware links need {' and '.join(missing)}. Run: pip install 'gridloop[hardware]'")


class Bench:
    def __init__(self, layout: PlantLayout | None = None) -> None:
        self._layout = layout
        self.outside: OutsidePlant | None = None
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
        if self._layout is not None:
            from mosaik_adapters.hardware.plant.outside import OutsidePlant

            self.outside = OutsidePlant(self._layout, fleets, linked, self.bridges, plant, terms)
            self.bridges |= self.outside.devices
            self._links += filter(None, [self.outside.link])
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
def open_bench(
    fleets: Sequence[Devices], linked: Linked, plant: Plant, terms: LinkSettings, layout: PlantLayout | None = None
) -> Iterator[Bench]:
    require_libraries(linked, layout)
    bench = Bench(layout)
    try:
        bench.open(fleets, linked, plant, terms)
        yield bench
    finally:
        bench.close()
