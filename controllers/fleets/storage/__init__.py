"""Batteries and PV inverters as agents."""

FLEETS = {
    "battery": "controllers.fleets.storage.batteries:BatteryFleet",
    "pv": "controllers.fleets.storage.inverters:InverterFleet",
}
