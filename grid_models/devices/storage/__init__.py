"""Batteries and PV inverters."""

from grid_models.devices.devices import DeviceKind

KINDS = {
    "pv": DeviceKind("PV", "grid_models.devices.storage.pv_table:PvTable"),
    "battery": DeviceKind("Battery", "grid_models.devices.storage.battery_table:BatteryTable"),
}
