"""Vehicles whose chargers switch, as agents."""

FLEETS = {
    "ev-on-off": "controllers.fleets.chargers.on_off:SwitchedVehicles",
    "ev-held": "controllers.fleets.chargers.held:HeldVehicles",
    "v2g-on-off": "controllers.fleets.chargers.on_off:SwitchedBidirectionalVehicles",
}
