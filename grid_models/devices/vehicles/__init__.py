"""Electric vehicles."""

from grid_models.devices.devices import Kind

KINDS = {"ev": Kind("EV", "grid_models.devices.vehicles.table:VehicleTable")}
