"""Vehicles with several trips, as agents."""

FLEETS = {"commuter": "controllers.fleets.commuters.trips:TripVehicles"}
