"""Keeping an outside plant read and steered, over either wire."""

import asyncio
import math
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress

import numpy as np

from grid_models.arrays import Complexes, Floats
from grid_models.errors import RunError
from mosaik_adapters.hardware.bridge import Bell, LinkSettings, Order, log
from mosaik_adapters.hardware.meter import Means
from mosaik_adapters.hardware.plant.device import DeviceInPlant
from mosaik_adapters.hardware.plant.layout import PlantLayout
from mosaik_adapters.hardware.plant.samples import Sample, SampleFilter
from mosaik_adapters.hardware.plant.wires import ModbusWire, VillasWire, Wire

RELEASES = 3
"""How often the idle set-points are sent, since a datagram may be lost."""
RUNNING_PU = 0.5
"""A plant whose voltages are farther than this from 1 pu has not started, or is read wrongly."""
NEGLIGIBLE_KVAR = 0.01
_OF_SET_POINTS = ("write", "range", "reactive")


class PlantLink:
    """Its `order` is the power of the simulated devices at each terminal, in kW + j kvar.

    `forwarded` gives the same for linked devices, at any moment. `devices` are the plant's own, by name.
    """

    def __init__(self, layout: PlantLayout, terms: LinkSettings, forwarded: Callable[[], Complexes]) -> None:
        table = layout.table
        assert table is not None
        self.layout = layout
        self.terms = terms
        self.name = f"The plant at {table.connect}" if table.connect else f"The plant that sends to {table.listen}"
        self.means = Means(len(layout.measurements))
        self.order = Order[Complexes](terms)
        self.bell = Bell()
        self.devices: dict[str, DeviceInPlant] = {}
        self._forwarded = forwarded
        self._wire: Wire = (
            ModbusWire(table, layout.measurements, layout.set_points, terms.answer_s, self)
            if table.protocol == "modbus"
            else VillasWire(table, layout.measurements, layout.set_points, self)
        )
        self._filter = SampleFilter(terms.late_s, self._wire.modulus, self._wire.consecutive)
        self._scales = np.array([signal.scale for signal in layout.measurements])
        self._lacks_reactive = ~layout.carries("q_kvar")
        self._lock = threading.Lock()
        self._faults: dict[str, str] = {}
        """The latest of each sort, until it has been reported."""
        self._ready = asyncio.Event()
        self._begun = False
        self._releases_due = 0
        self._writes = 0
        self._task: asyncio.Task[None] | None = None

    async def open(self) -> None:
        """Wait for a sample in which every value makes sense."""
        await self._wire.open()
        self._task = asyncio.create_task(self._keep())
        wait_s = self.terms.settings.wait
        with suppress(TimeoutError):
            await asyncio.wait_for(self._ready.wait(), max(wait_s, self.terms.poll_s))
        if not self._ready.is_set():
            counts, faults = self.take_report()
            cause = faults.get("plant-link") or (
                "its samples come late" if counts["late_samples"] else "nothing arrives"
            )
            raise RunError(
                f"{self.name} gave no usable sample in {wait_s:g} s ({cause}). Check the addresses and the signals' "
                "types, word order and scales, or rehearse with `gridloop emulate`."
            )

    async def close(self) -> None:
        # pymodbus turns a cancellation into an error of its own, so one may not be enough.
        while self._task is not None and self._task.cancel():
            await asyncio.wait([self._task], timeout=0.05)
        released = self._releases_due < RELEASES
        self.order.give(None)
        while self._releases_due:
            if await self._steer():
                released = True
            else:
                self._releases_due -= 1
        self._wire.close()
        if not released:
            log.warning("%s could not be sent idle set-points, and may keep its last ones.", self.name)

    def begin(self, device_kva: Complexes) -> None:
        """Start an interval. What happened before the first one is no part of the run."""
        with self._lock:
            if not self._begun:
                self._filter.reset_counts()
                self._faults = {}
            self._begun = True
        self.means.begin(self.terms.settle_s)
        self.order.give(device_kva)
        self.bell.ring()

    def take_report(self) -> tuple[dict[str, int], dict[str, str]]:
        """The counts of samples, and what has gone wrong since the last call, by the notices' codes."""
        texts = defaultdict[str, list[str]](list)
        with self._lock:
            for sort, text in self._faults.items():
                texts["unsent-set-points" if sort in _OF_SET_POINTS else "plant-link"].append(text)
            self._faults = {}
            return self._filter.counts(time.monotonic()), {code: "; ".join(some) for code, some in texts.items()}

    async def _keep(self) -> None:
        task = asyncio.current_task()
        while task is not None and not task.cancelling():
            await self._steer()
            if not task.cancelling():
                await self._wire.poll()
                await self.bell.wait(self.terms.poll_s)

    async def _steer(self) -> bool:
        """False if it failed. Without an order it soon falls silent, so that a watchdog in the plant can act."""
        order = self.order.standing
        if self.terms.settings.dry_run or not self.layout.set_points or (order is None and not self._releases_due):
            return True
        if order is not None:
            self._releases_due = RELEASES
        try:
            await self._wire.send(self._set_points(order).tolist())
        except OSError as error:
            self._fault("write", f"its set-points did not arrive, since {error}")
            return False
        if order is None:
            self._releases_due -= 1
        return True

    def _set_points(self, order: Complexes | None) -> Floats:
        signals = self.layout.set_points
        values = np.zeros(len(signals)) if order is None else self.layout.bus_set_points(order + self._forwarded())
        if order is not None and (left_kvar := np.abs(order.imag) @ self._lacks_reactive) > NEGLIGIBLE_KVAR:
            self._fault("reactive", f"devices draw {left_kvar:.2f} kvar at buses that have no set-point of q_kvar")
        self._writes += 1
        asked = {name: device.set_point(steering=order is not None) for name, device in self.devices.items()}
        for at, signal in enumerate(signals):
            if signal.device is not None:
                power_kva = asked[signal.device]
                values[at] = power_kva.real if signal.quantity == "p_kw" else power_kva.imag
            elif signal.bus is None:
                values[at] = self._writes if signal.quantity == "counter" else order is not None
            if not signal.fits(values[at]):
                self._fault("range", f"{signal} is {values[at]:g}, and was cut to fit its {signal.type}")
        return values

    def _fault(self, sort: str, text: str) -> None:
        with self._lock:
            self._faults[sort] = text

    def miss(self, what: str, fault: str) -> None:
        with self._lock:
            self._filter.count(what)
            self._faults["read"] = fault

    def receive(self, sample: Sample) -> None:
        with self._lock:
            taken_at = self._filter.admit(sample, time.monotonic())
        if taken_at is None:
            return
        values = (np.array(sample.values, float) * self._scales).tolist()
        by_device: dict[str, dict[str, float]] = {name: {} for name in self.devices}
        sound = True
        for at, (signal, value) in enumerate(zip(self.layout.measurements, values, strict=True)):
            idle = not self._ready.is_set() and signal.quantity == "vm_pu" and abs(value - 1) > RUNNING_PU
            if idle or not signal.is_possible(value):
                self._fault("value", f"{signal} reads {value:g}")
                values[at] = math.nan
                sound = False
            elif signal.quantity == "counter":
                values[at] = math.nan  # It must not keep a plant fresh whose readings are all set aside.
            if signal.device is not None:
                by_device[signal.device][signal.quantity] = values[at]
        for name, readings in by_device.items():
            sound &= self._read_device(name, readings)
        self.means.add(np.array(values), taken_at)
        if sound:
            self._ready.set()

    def _read_device(self, name: str, readings: Mapping[str, float]) -> bool:
        try:
            self.devices[name].read(
                complex(readings["p_kw"], readings.get("q_kvar", 0.0)), readings.get("soc", math.nan)
            )
        except ValueError as error:
            self._fault("device", f"for {name} {error}")
            return False
        return True
