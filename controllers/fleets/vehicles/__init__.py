"""Vehicles as agents."""

FLEETS = {
    "ev": "controllers.fleets.vehicles.charging:Vehicles",
    "v2g": "controllers.fleets.vehicles.bidirectional:BidirectionalVehicles",
}
