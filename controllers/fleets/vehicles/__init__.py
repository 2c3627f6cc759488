"""Vehicles as agents."""

FLEETS = {
    "ev": "controllers.fleets.vehicles.charging:EvFleet",
    "v2g": "controllers.fleets.vehicles.bidirectional:BidirectionalVehicles",
}
