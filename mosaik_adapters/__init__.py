"""The public controller, and its thin adapters: mosaik's simulators, other hosts, the wall clock and hardware."""

from mosaik_adapters.api.controller import GridController
from mosaik_adapters.api.measurements import Measurements
from mosaik_adapters.api.result import SetPoint, StepResult
from mosaik_adapters.api.states import BatteryState, EvState, HeatPumpState, PvState
from mosaik_adapters.controller import ControllerSimulator
from mosaik_adapters.devices import DeviceSimulator
from mosaik_adapters.grid import GridSimulator
from mosaik_adapters.recorder import RecorderSimulator
from mosaik_adapters.wiring import SIM_CONFIG, connect_loop

__all__ = [
    "SIM_CONFIG",
    "BatteryState",
    "ControllerSimulator",
    "DeviceSimulator",
    "EvState",
    "GridController",
    "GridSimulator",
    "HeatPumpState",
    "Measurements",
    "PvState",
    "RecorderSimulator",
    "SetPoint",
    "StepResult",
    "connect_loop",
]
