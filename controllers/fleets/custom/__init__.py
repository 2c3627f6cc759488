"""Devices that users write."""

FLEETS = {"own": "controllers.fleets.custom.fleet:CustomFleet"}
