"""Devices that users write."""

from grid_models.devices.devices import DeviceKind

KINDS = {"device": DeviceKind("OwnDevice", "grid_models.devices.custom.table:CustomTable")}
