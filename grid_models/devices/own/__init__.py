"""Devices that users write."""

from grid_models.devices.devices import Kind

KINDS = {"device": Kind("OwnDevice", "grid_models.devices.own.table:OwnTable")}
