"""Batteries and PV inverters as agents."""

FLEETS = {
    "battery": "controllers.fleets.storage.batteries:Batteries",
    "pv": "controllers.fleets.storage.inverters:Inverters",
}
