"""Electric vehicles."""

from grid_models.devices.devices import DeviceKind

KINDS = {"ev": DeviceKind("EV", "grid_models.devices.vehicles.table:VehicleTable")}
