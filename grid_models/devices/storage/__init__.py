"""Batteries and PV inverters."""

from grid_models.devices.devices import Kind

KINDS = {
    "pv": Kind("PV", "grid_models.devices.storage.pv_table:PvTable"),
    "battery": Kind("Battery", "grid_models.devices.storage.battery_table:BatteryTable"),
}
