"""Users' own devices in the simulation."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from grid_models.devices.custom.device import Device, Slots
from grid_models.devices.custom.saving import packed, unpacked
from grid_models.devices.devices import Devices, Orders, Outcome
from grid_models.errors import RunError
from grid_models.messages.states.custom import CustomFleetState
from grid_models.timeline import Timeline
from grid_models.user_code import failure


def attributes(device: Device) -> dict[str, Any]:
    """A copy of all that the device holds, as JSON values."""

    def plain(value: Any) -> Any:
        if not isinstance(value, np.ndarray | np.generic):
            raise TypeError(f"attributes must be numbers, text or lists of those, not {type(value).__name__}")
        return value.tolist()

    return json.loads(json.dumps(vars(device), default=plain))


def drawn_kw(device: Device, told_kw: float, slot: Slots, supplied: bool = True) -> float:
    """Take a device through one interval. NaN is no set-point."""
    asked_kw = np.clip(device.alone(slot) if np.isnan(told_kw) else told_kw, device.min_kw, device.max_kw)
    p_kw = device.advance(float(asked_kw) if supplied else 0.0, slot)
    if p_kw is None or not np.isfinite(p_kw):
        raise ValueError(f"advance must return the kW that were drawn, not {p_kw}")
    return p_kw if supplied else 0.0


class CustomDevices(Devices):
    kind = "device"
    agent = "own"

    def __init__(
        self, names: list[str], bus: list[int], models: list[str], devices: Sequence[Device], timeline: Timeline
    ) -> None:
        self.names = names
        self.bus = np.array(bus, np.int64)
        self.models = models
        self.devices = devices
        self.timeline = timeline
        try:
            self.state()
        except TypeError:
            self.resumable = False

    def state_message(self, step: int) -> CustomFleetState:
        return CustomFleetState(
            **self._common_fields(),
            model=self.models,
            attributes=[attributes(device) for device in self.devices],
            zone=str(self.timeline.start.tz),
        )

    def state(self) -> dict[str, Any]:
        """Raises `TypeError` if a device has by now an attribute that cannot be saved, such as a `defaultdict`."""
        return {"attributes": packed([vars(device) for device in self.devices], {})}

    def restore(self, state: Mapping[str, Any]) -> None:
        for device, saved in zip(self.devices, unpacked(state["attributes"], []), strict=True):
            vars(device).clear()
            vars(device).update(saved)

    def advance(self, step: int, orders: Orders) -> Outcome:
        start = self.timeline.start
        step_s = self.timeline.step_s
        slot = Slots.starting(start.timestamp() + step * step_s, step_s, 1, str(start.tz))
        p_kw = np.zeros(len(self))
        for index, device in enumerate(self.devices):
            try:
                p_kw[index] = drawn_kw(device, orders.p_kw[index], slot, orders.supplied[index])
            except Exception as error:
                raise RunError(f"The device {self.names[index]} failed at {slot.times[0]}: {failure(error)}") from error
        keys = dict.fromkeys(key for device in self.devices for key in device.recorded)
        columns = {
            key: np.array(
                [getattr(device, key) if key in device.recorded else np.nan for device in self.devices], float
            )
            for key in keys
        }
        return Outcome(np.arange(len(self)), p_kw, np.zeros(len(self)), columns)
