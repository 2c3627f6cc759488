"""Generators, wind, curtailable loads and the grid connection."""

from grid_models.devices.devices import Kind

KINDS = {
    "generator": Kind("Generator", f"{__name__}.generator_table:GeneratorTable"),
    "wind": Kind("Wind", f"{__name__}.wind:WindTable"),
    "curtailable": Kind("CurtailableLoad", f"{__name__}.loads:CurtailableTable"),
    "connection": Kind("Connection", f"{__name__}.connection:ConnectionTable"),
}
