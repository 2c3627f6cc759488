"""Devices that users write."""

FLEETS = {"own": "controllers.fleets.own.fleet:OwnFleet"}
