"""Thin mosaik simulators: the grid, devices, the controller and the recorder. See docs/simulators.md."""

from mosaik_adapters.controller import ControllerSimulator
from mosaik_adapters.devices import DeviceSimulator
from mosaik_adapters.grid import GridSimulator
from mosaik_adapters.recorder import RecorderSimulator
from mosaik_adapters.wiring import SIM_CONFIG, connect_loop

__all__ = [
    "SIM_CONFIG",
    "ControllerSimulator",
    "DeviceSimulator",
    "GridSimulator",
    "RecorderSimulator",
    "connect_loop",
]
