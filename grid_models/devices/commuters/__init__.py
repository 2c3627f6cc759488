"""Vehicles that make several trips a day, and charge at one bus between them."""

from grid_models.devices.devices import DeviceKind

KINDS = {"commuter": DeviceKind("Commuter", "grid_models.devices.commuters.table:CommuterTable")}
