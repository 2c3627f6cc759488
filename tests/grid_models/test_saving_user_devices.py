"""The attributes of users' devices in a checkpoint."""

from collections import defaultdict

import numpy as np

from grid_models.devices.custom.device import Device
from grid_models.devices.custom.devices import CustomDevices


class SavedTank(Device):
    max_kw = 1.0


def tanks(*attributes):
    devices = [SavedTank() for _ in attributes]
    for device, given in zip(devices, attributes, strict=True):
        vars(device).update(given)
    return CustomDevices(["tank"] * len(devices), [0] * len(devices), ["SavedTank"] * len(devices), devices, None)


def test_attributes_come_back_with_their_types_and_stay_shared():
    log = [1.0]
    first = {"log": log, "band": (1, 2), "by_hour": {7: "on"}, "layers": np.arange(2.0), "level": np.float32(0.1)}
    twin = tanks({"stale": 1}, {})
    twin.restore(tanks(first, {"log": log}).state())
    assert repr(vars(twin.devices[0])) == repr(first)
    assert twin.devices[0].log is twin.devices[1].log
    assert twin.devices[0].log is not log


def test_an_attribute_that_cannot_be_saved_is_declared():
    assert tanks({"counts": {}}).resumable
    assert not tanks({"counts": defaultdict(int)}).resumable
