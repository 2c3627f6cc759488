"""Linked fleets as a mosaik simulator."""

from collections.abc import Iterator
from typing import Any

from mosaik_adapters.devices import DeviceSimulator
from mosaik_adapters.hardware.bridge import Bridge
from mosaik_adapters.pacing.clock import Pace

RESERVE_SHARE = 0.2
MOST_RESERVE_S = 1.0
"""The end of an interval is kept free for its power flow and its records, so that the next can start on time."""


def end_of_readings(start_s: int, step_s: int, pace: Pace) -> float:
    """The simulated time until which an interval is measured."""
    return start_s + step_s - min(RESERVE_SHARE * step_s, MOST_RESERVE_S * pace.speed)


class HardwareSimulator(DeviceSimulator):
    """Lives through each interval in wall time, so that the power it reports answers that interval's set-points."""

    def __init__(self, pace: Pace) -> None:
        super().__init__()
        self.pace = pace

    def step(self, time: int, inputs: Any, max_advance: int) -> Iterator[Any]:  # type: ignore[override]
        for eid, fleet in self._fleets.items():
            assert isinstance(fleet.devices, Bridge)
            set_points, cut_off = self._received(eid, inputs)
            fleet.devices.send(time // self.ticks, fleet.orders(set_points, [], cut_off)[0])
        yield self.pace.reach(end_of_readings(time, self.ticks, self.pace))
        return super().step(time, inputs, max_advance)  # type: ignore[return-value]
