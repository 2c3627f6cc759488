"""The physical world: grids, power flow, device physics, data readers and forecasts."""

from typing import TYPE_CHECKING

from grid_models.lazy_exports import on_first_use

if TYPE_CHECKING:
    from grid_models.devices.custom.device import Device

__all__ = ["Device"]

__getattr__ = on_first_use(__name__, {"Device": "grid_models.devices.custom.device"})
