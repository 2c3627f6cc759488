"""An outside plant as a run sees it: set-points at the start of an interval, and readings at its end."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from grid_models.arrays import Complexes, Floats
from grid_models.devices.devices import Devices
from grid_models.plant import Plant
from mosaik_adapters.hardware.bridge import Bridge, LinkSettings
from mosaik_adapters.hardware.meter import Means
from mosaik_adapters.hardware.plant.device import DeviceInPlant
from mosaik_adapters.hardware.plant.layout import PlantLayout, terminals_of
from mosaik_adapters.hardware.plant.link import PlantLink
from mosaik_adapters.hardware.plant.signals import base_v
from mosaik_adapters.hardware.real import Real, rating_kva
from mosaik_adapters.hardware.settings import Linked, PlantDevice
from mosaik_adapters.hardware.sunspec.link import DeviceLink

_FATES = {
    "lost_samples": "were lost",
    "late_samples": "came too late to be used",
    "reordered_samples": "came after a newer one, and were not used",
    "unreadable_samples": "could not be read",
}
"""Repeated samples are no fault: a Modbus plant may be polled faster than it computes."""


@dataclass(frozen=True)
class Interval:
    values: Floats
    """The mean of each of the layout's `readings`, or NaN."""
    stale: bool
    counts: dict[str, int]
    notices: dict[str, str]


class OutsidePlant:
    """Made in the links' thread. `bridges` are those of the other links, and `devices` those that it adds."""

    def __init__(
        self,
        layout: PlantLayout,
        fleets: Sequence[Devices],
        linked: Linked,
        bridges: Mapping[int, Bridge],
        model: Plant,
        terms: LinkSettings,
    ) -> None:
        self.layout = layout
        self.terms = terms
        self._size = len(model.network.buses)
        self._forwarded = [(bridges[n], terminals_of(fleets[n], model.buses)) for n in layout.carried if n in bridges]
        self.link = None if layout.table is None else PlantLink(layout, terms, self._forwarded_kva)
        self.devices: dict[int, Bridge] = {}
        for number, table in linked.items():
            if isinstance(table, PlantDevice) and self.link is not None:
                fleet = fleets[number]
                device = self.link.devices[table.device] = DeviceInPlant(
                    table.device, fleet.kind, rating_kva(fleet), terms
                )
                device.bell = self.link.bell
                self.devices[number] = Real(fleet, model.timeline.hours, device)
        self._means = [] if self.link is None else [self.link.means]
        for number, signals in layout.voltages.items():
            real = bridges[number]
            assert isinstance(real, Real) and isinstance(real.link, DeviceLink)
            line_v = base_v(model.grid, int(real.bus[0]), line_to_line=True)
            self._means.append(real.link.read_voltages([signal.phases for signal in signals], line_v))
        self._counts: dict[str, int] = {}

    def _forwarded_kva(self) -> Complexes:
        power_kva = np.zeros(self._size, complex)
        for bridge, terminals in self._forwarded:
            np.add.at(power_kva, terminals, bridge.drawing())
        return power_kva

    def begin(self, device_kva: Complexes) -> None:
        """Start an interval in which the simulated devices draw this at each terminal."""
        for means in self._means:
            means.begin(self.terms.settle_s)
        if self.link is not None:
            self.link.begin(device_kva)

    def end(self) -> Interval:
        """A plant with a link of its own is stale when that is. Otherwise it is when all its devices are."""
        deciding: Sequence[Means] = self._means if self.link is None else self._means[:1]
        age_s = min(means.age_s for means in deciding)
        notices = {}
        if stale := age_s > self.terms.settings.stale_after:
            notices["stale-plant"] = f"The plant has given no usable reading for {age_s:.1f} s."
        counts: dict[str, int] = {}
        if self.link is not None:
            counts, faults = self.link.take_report()
            notices |= {code: f"{self.link.name}: {text}." for code, text in faults.items()}
            for name, fate in _FATES.items():
                if (new := counts[name] - self._counts.get(name, 0)) > 0:
                    notices[name.replace("_", "-")] = f"{new} sample(s) from the plant {fate}."
            self._counts = counts
        return Interval(np.concatenate([means.take() for means in self._means]), stale, counts, notices)
