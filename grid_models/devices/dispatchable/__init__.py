"""Generators, wind, curtailable loads and the grid connection."""

from grid_models.devices.devices import DeviceKind

KINDS = {
    "generator": DeviceKind("Generator", f"{__name__}.generator_table:GeneratorTable"),
    "wind": DeviceKind("Wind", f"{__name__}.wind:WindTable"),
    "curtailable": DeviceKind("CurtailableLoad", f"{__name__}.loads:CurtailableTable"),
    "connection": DeviceKind("Connection", f"{__name__}.connection:ConnectionTable"),
}
