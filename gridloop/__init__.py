"""Gridloop from Python: every public name, imported on first use. See docs/python.md."""

from importlib import import_module
from typing import TYPE_CHECKING

from gridloop._packages import require_our_packages

if TYPE_CHECKING:
    from controllers import (
        Agent,
        Block,
        BlockProblem,
        BlockResult,
        Channel,
        Controller,
        Coordinator,
        NetworkModel,
        Vehicles,
        read_problem,
        solve,
    )
    from grid_models import Device, Timeline, load_grid
    from mosaik_adapters import (
        SIM_CONFIG,
        BatteryState,
        ControllerSimulator,
        DeviceSimulator,
        EvState,
        GridController,
        GridSimulator,
        GroupSimulator,
        HeatPumpState,
        Measurements,
        PandapowerController,
        PvState,
        RecorderSimulator,
        SetPoint,
        StepResult,
        connect_loop,
        run_federate,
    )
    from scenarios import (
        InputError,
        Results,
        RunError,
        commitment_problem,
        compare,
        copy_example,
        demo,
        export,
        hosting,
        list_examples,
        make_env,
        run,
        sweep,
        write_report,
    )
    from scenarios.labs import WrongAnswer, check

# Type checkers read only a literal list.
__all__ = [
    "SIM_CONFIG",
    "Agent",
    "BatteryState",
    "Block",
    "BlockProblem",
    "BlockResult",
    "Channel",
    "Controller",
    "ControllerSimulator",
    "Coordinator",
    "Device",
    "DeviceSimulator",
    "EvState",
    "GridController",
    "GridSimulator",
    "GroupSimulator",
    "HeatPumpState",
    "InputError",
    "Measurements",
    "NetworkModel",
    "PandapowerController",
    "PvState",
    "RecorderSimulator",
    "Results",
    "RunError",
    "SetPoint",
    "StepResult",
    "Timeline",
    "Vehicles",
    "WrongAnswer",
    "check",
    "commitment_problem",
    "compare",
    "connect_loop",
    "copy_example",
    "demo",
    "export",
    "hosting",
    "list_examples",
    "load_grid",
    "make_env",
    "read_problem",
    "run",
    "run_federate",
    "solve",
    "sweep",
    "write_report",
]

_HOMES = {
    "Agent": "controllers",
    "Coordinator": "controllers",
    "Block": "controllers",
    "BlockProblem": "controllers",
    "BlockResult": "controllers",
    "Channel": "controllers",
    "NetworkModel": "controllers",
    "Controller": "controllers",
    "Vehicles": "controllers",
    "read_problem": "controllers",
    "solve": "controllers",
    "Device": "grid_models",
    "Timeline": "grid_models",
    "load_grid": "grid_models",
    "SIM_CONFIG": "mosaik_adapters",
    "ControllerSimulator": "mosaik_adapters",
    "DeviceSimulator": "mosaik_adapters",
    "GridSimulator": "mosaik_adapters",
    "GroupSimulator": "mosaik_adapters",
    "RecorderSimulator": "mosaik_adapters",
    "connect_loop": "mosaik_adapters",
    "PandapowerController": "mosaik_adapters",
    "run_federate": "mosaik_adapters",
    "BatteryState": "mosaik_adapters",
    "EvState": "mosaik_adapters",
    "GridController": "mosaik_adapters",
    "HeatPumpState": "mosaik_adapters",
    "Measurements": "mosaik_adapters",
    "PvState": "mosaik_adapters",
    "SetPoint": "mosaik_adapters",
    "StepResult": "mosaik_adapters",
    "InputError": "scenarios",
    "Results": "scenarios",
    "RunError": "scenarios",
    "commitment_problem": "scenarios",
    "compare": "scenarios",
    "copy_example": "scenarios",
    "demo": "scenarios",
    "export": "scenarios",
    "hosting": "scenarios",
    "list_examples": "scenarios",
    "run": "scenarios",
    "sweep": "scenarios",
    "write_report": "scenarios",
    "make_env": "scenarios",
    "WrongAnswer": "scenarios.labs",
    "check": "scenarios.labs",
}

if not TYPE_CHECKING:  # A type checker that saw these would accept any misspelt name.

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        require_our_packages()
        globals()[name] = getattr(import_module(_HOMES[name]), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return __all__
