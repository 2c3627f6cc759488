"""The public controller, and its thin adapters: mosaik's simulators, other hosts, the wall clock and hardware."""

from typing import TYPE_CHECKING

from grid_models.lazy_exports import on_first_use
from mosaik_adapters.api.controller import GridController
from mosaik_adapters.api.measurements import Measurements
from mosaik_adapters.api.result import SetPoint, StepResult
from mosaik_adapters.api.states import BatteryState, EvState, HeatPumpState, PvState
from mosaik_adapters.controller import ControllerSimulator
from mosaik_adapters.devices import DeviceSimulator
from mosaik_adapters.grid import GridSimulator
from mosaik_adapters.group import GroupSimulator
from mosaik_adapters.hosts.federate import run_federate
from mosaik_adapters.recorder import RecorderSimulator
from mosaik_adapters.wiring import SIM_CONFIG, connect_loop

if TYPE_CHECKING:
    from mosaik_adapters.hosts.time_series import PandapowerController
else:
    # It imports pandapower, which takes a second.
    __getattr__ = on_first_use(__name__, {"PandapowerController": "mosaik_adapters.hosts.time_series"})

__all__ = [
    "SIM_CONFIG",
    "BatteryState",
    "ControllerSimulator",
    "DeviceSimulator",
    "EvState",
    "GridController",
    "GridSimulator",
    "GroupSimulator",
    "HeatPumpState",
    "Measurements",
    "PandapowerController",
    "PvState",
    "RecorderSimulator",
    "SetPoint",
    "StepResult",
    "connect_loop",
    "run_federate",
]
