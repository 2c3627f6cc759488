"""Generators, wind, curtailable loads and the grid connection as agents."""

FLEETS = {
    "generator": f"{__name__}.generators:Generators",
    "wind": f"{__name__}.wind:Turbines",
    "curtailable": f"{__name__}.loads:CurtailableLoads",
    "connection": f"{__name__}.connection:Connection",
}
