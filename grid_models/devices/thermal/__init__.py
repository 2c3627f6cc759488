"""The flexible loads of buildings: heat pumps, air conditioners, and loads without memory."""

from grid_models.devices.devices import DeviceKind

KINDS = {"thermal": DeviceKind("Thermal", "grid_models.devices.thermal.table:ThermalTable")}
