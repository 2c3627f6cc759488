"""Vehicles as agents."""

FLEETS = {"ev": "controllers.fleets.vehicles.charging:Vehicles"}
