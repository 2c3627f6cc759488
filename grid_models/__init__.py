"""The physical world: grids, power flow, device physics, data readers and forecasts."""

from typing import TYPE_CHECKING

from grid_models.lazy_exports import on_first_use

if TYPE_CHECKING:
    from grid_models.devices.custom.device import Device
    from grid_models.grids.sources import load_grid
    from grid_models.timeline import Timeline

__all__ = ["Device", "Timeline", "load_grid"]

__getattr__ = on_first_use(
    __name__,
    {
        "Device": "grid_models.devices.custom.device",
        "Timeline": "grid_models.timeline",
        "load_grid": "grid_models.grids.sources",
    },
)
