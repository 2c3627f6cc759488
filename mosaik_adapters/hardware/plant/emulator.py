"""Our own model of a scenario's grid, living on its own behind the scenario's signals."""

import asyncio
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from pymodbus.constants import ExcCodes
from pymodbus.simulator import DataType, SimData, SimDevice

from grid_models.devices.devices import Orders
from grid_models.plant import Plant
from mosaik_adapters.hardware.bridge import LinkSettings
from mosaik_adapters.hardware.modbus import ModbusServer
from mosaik_adapters.hardware.plant.layout import PlantLayout, terminals_of
from mosaik_adapters.hardware.plant.readings import GridMeters
from mosaik_adapters.hardware.plant.registers import from_words, requests_for, to_words
from mosaik_adapters.hardware.plant.samples import Sample, SampleFilter
from mosaik_adapters.hardware.plant.signals import is_bus_power
from mosaik_adapters.hardware.plant.standing import Standing
from mosaik_adapters.hardware.plant.wires import VillasWire

EVERY = 10
_TURNS = {"lost-samples": 2, "reordered-samples": 5, "late-samples": 8}
"""Which of every ten samples a quirk strikes."""
LATE_BY = 1.5
"""As a multiple of `late_after`."""


class EmulatedPlant:
    """Its day starts when a run begins to steer it or a device in it, and stands at its first interval until then.

    `devices` are the models of its own devices, by name. Set-points lapse after `revert_after`.
    """

    def __init__(
        self,
        layout: PlantLayout,
        model: Plant,
        devices: Mapping[str, Any],
        linked: Sequence[Standing],
        terms: LinkSettings,
    ) -> None:
        self.layout = layout
        self.terms = terms
        self.values = np.zeros(len(layout.measurements))
        """The latest measurements, in their quantities' units."""
        self.progress = 0.0
        """The part of the study that has passed."""
        self._model = model
        self._devices = devices
        self._linked = linked
        self._meters = GridMeters(layout.measurements, model.grid)
        self._set_points = np.zeros(len(layout.set_points))
        self._told_at = -np.inf
        self._started: float | None = None
        self._ticks = 0
        self.tick(0.0)

    @property
    def steered(self) -> bool:
        enables = [value for signal, value in self._told() if signal.quantity == "enable"]
        return all(enables) and time.monotonic() - self._told_at < self.terms.settings.revert_after

    def _told(self) -> list[Any]:
        return list(zip(self.layout.set_points, self._set_points.tolist(), strict=True))

    def take(self, raw: Sequence[float]) -> None:
        """New set-points, as on the wire."""
        self._set_points = np.nan_to_num(raw, posinf=0.0, neginf=0.0) * [one.scale for one in self.layout.set_points]
        self._told_at = time.monotonic()

    def tick(self, passed_s: float) -> None:
        """Solve the grid again, after so much wall time."""
        model = self._model
        timeline = model.timeline
        speed = timeline.step_s / self.terms.period_s
        now = time.monotonic()
        device_kva = np.zeros(len(model.network.buses), complex)
        told = self._told() if self.steered else []
        running = any([bool(told), *(device.steered for device in self._linked)])
        for linked in self._linked:
            device_kva[linked.terminal] += linked.power_kva * linked.wired
        self._started = (self._started or now) if running else None
        self.progress = speed * (now - (self._started or now)) / (timeline.step_s * timeline.steps)
        step = min(int(self.progress * timeline.steps), timeline.steps - 1)
        for signal, value in told:
            if is_bus_power(signal):
                device_kva[signal.position] += value * (1 if signal.quantity == "p_kw" else 1j)
        own = {}
        for name, device in self._devices.items():
            asked = {signal.quantity: value for signal, value in told if signal.device == name}
            p_kw, q_kvar = (np.array([asked.get(quantity, np.nan)]) for quantity in ("p_kw", "q_kvar"))
            device.hours = max(speed * passed_s, 1e-6) / 3600
            supplied = ~np.isin(device.bus, model.cut_off(step))
            outcome = device.advance(step, Orders(p_kw, q_kvar, bool(asked), True, supplied))
            own[name] = {"p_kw": outcome.p_kw, "q_kvar": outcome.q_kvar, **outcome.columns}
            device_kva[terminals_of(device, model.buses)] += outcome.p_kw + 1j * outcome.q_kvar
        flow, power_kva = model.solve(step, device_kva)
        values = self._meters.modelled(flow, power_kva)
        if flow.converged[0]:
            values = np.nan_to_num(values)  # A meter at a bus without supply reads 0.
        self._ticks += 1
        for at, signal in enumerate(self.layout.measurements):
            if signal.device is not None:
                values[at] = own[signal.device][signal.quantity][0]
            elif signal.quantity == "counter":
                values[at] = self._ticks
        self.values = values
        for linked in self._linked:
            linked.vm_pu = flow.vm_pu[linked.spanned, 0]

    async def live(self, end: "PlantEnd | None") -> None:
        last = time.monotonic()
        while True:
            await asyncio.sleep(min(max(self.terms.poll_s / 4, 0.02), 0.1))
            now = time.monotonic()
            self.tick(now - last)
            last = now
            if end is not None:
                end.publish()


class PlantEnd(ABC):
    """The plant's end of a wire, with `quirks.PLANT`."""

    def __init__(self, plant: EmulatedPlant, quirks: Collection[str]) -> None:
        self.plant = plant
        self.quirks = quirks
        self._turn = 0

    @abstractmethod
    async def open(self) -> None: ...

    @abstractmethod
    async def close(self) -> None: ...

    @abstractmethod
    def publish(self) -> None:
        """The plant has new values."""

    def _during(self, quirk: str) -> bool:
        return quirk in self.quirks and 1 / 3 <= self.plant.progress < 2 / 3

    def _next_fault(self) -> str | None:
        """The quirk that strikes the next sample."""
        self._turn += 1
        if self._during("outage"):
            return "lost-samples"
        return next(
            (quirk for quirk, turn in _TURNS.items() if quirk in self.quirks and self._turn % EVERY == turn), None
        )


class VillasEnd(PlantEnd):
    def __init__(self, plant: EmulatedPlant, quirks: Collection[str]) -> None:
        super().__init__(plant, quirks)
        layout = plant.layout
        assert layout.table is not None
        listen = layout.table.connect or (layout.table.listen and layout.table.listen._replace(port=0))
        mirrored = layout.table.model_copy(update={"listen": listen, "connect": layout.table.listen})
        self._wire = VillasWire(mirrored, layout.set_points, layout.measurements, self)
        self._filter = SampleFilter(plant.terms.late_s, self._wire.modulus, consecutive=True)
        self._last = b""
        self._held_back: list[bytes] = []

    async def open(self) -> None:
        await self._wire.open()

    async def close(self) -> None:
        self._wire.close()

    def receive(self, sample: Sample) -> None:
        if self._filter.admit(sample, time.monotonic()) is not None:
            self.plant.take(sample.values)

    def miss(self, what: str, fault: str) -> None:
        """Set-points that cannot be read are none."""

    def publish(self) -> None:
        if not self._during("frozen"):
            self._last = self._wire.datagram(self.plant.values.tolist())
        fault = self._next_fault()
        if fault == "late-samples":
            asyncio.get_running_loop().call_later(LATE_BY * self.plant.terms.late_s, self._wire.post, self._last)
        elif fault == "reordered-samples":
            self._held_back.append(self._last)
        elif fault is None:
            self._wire.post(self._last)
            while self._held_back:
                self._wire.post(self._held_back.pop())


class ModbusEnd(PlantEnd):
    """A lost sample is answered with the exception "busy". Any address outside the map is refused."""

    def __init__(self, plant: EmulatedPlant, quirks: Collection[str]) -> None:
        super().__init__(plant, quirks)
        layout = plant.layout
        assert layout.table is not None and layout.table.connect is not None
        self._written = {("holding", one.address + k): 0 for one in layout.set_points for k in range(one.words)}
        self._latest: dict[tuple[str, int], int] = {}
        self._served = deque[dict[tuple[str, int], int]](maxlen=2)
        first = requests_for(layout.measurements)[0][0]
        self._first = first.registers, first.address
        self.publish()
        addresses = [address for _, address in (*self._written, *self._latest)]
        block = SimData(min(addresses), count=max(addresses) - min(addresses) + 1, datatype=DataType.REGISTERS)
        self._server = ModbusServer(
            layout.table.connect, [SimDevice(layout.table.unit, block, action=self._access)], "plant"
        )

    async def open(self) -> None:
        await self._server.open()

    async def close(self) -> None:
        await self._server.close()

    def publish(self) -> None:
        if not self._during("frozen"):
            self._latest = {
                (signal.registers, address): word
                for signal, value in zip(self.plant.layout.measurements, self.plant.values.tolist(), strict=True)
                for address, word in enumerate(to_words(signal, value), signal.address)
            }

    async def _access(
        self, function: int, base: int, address: int, count: int, registers: list[int], words: Any
    ) -> Any:
        if function not in (3, 4, 6, 16):
            return ExcCodes.ILLEGAL_FUNCTION
        asked = [("input" if function == 4 else "holding", address + offset) for offset in range(count)]
        shown = self._written if words else self._latest | self._written
        if not all(key in shown for key in asked):
            return ExcCodes.ILLEGAL_ADDRESS
        if words:
            self._written.update(zip(asked, words, strict=True))
            self.plant.take([from_words(signal, self._written) for signal in self.plant.layout.set_points])
            return None
        if self._first in asked:
            fault = self._next_fault()
            if fault == "lost-samples":
                return ExcCodes.DEVICE_BUSY
            older = self._served[0] if self._served and fault == "reordered-samples" else None
            self._served.append(older or self._latest)
            if fault == "late-samples":
                await asyncio.sleep(LATE_BY * self.plant.terms.late_s)
        if "reordered-samples" in self.quirks and self._served:
            shown = self._served[-1] | self._written
        registers[address - base : address - base + count] = [shown[key] for key in asked]
        return None
