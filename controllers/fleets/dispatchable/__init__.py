"""Generators, wind, curtailable loads and the grid connection as agents."""

FLEETS = {
    "generator": "controllers.fleets.dispatchable.generators:GeneratorFleet",
    "wind": "controllers.fleets.dispatchable.wind:TurbineFleet",
    "curtailable": "controllers.fleets.dispatchable.loads:CurtailableLoadFleet",
    "connection": "controllers.fleets.dispatchable.connection:ConnectionFleet",
}
