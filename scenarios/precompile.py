"""The slowest kernels of a scenario, compiled by other processes while this one reads the grid.

numba compiles one function at a time in a process, so only processes can work side by side. They leave the kernels in
numba's cache. Whatever is not there when a run needs it, the run compiles itself.
"""

import atexit
import os
import subprocess
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from pkgutil import resolve_name
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numba
import numpy as np

from controllers.fleets.fleet import Fleet, Window
from controllers.fleets.registry import fleet_class
from grid_models.compiling import announce, missing_from_cache

if TYPE_CHECKING:
    from scenarios.scenario import Scenario

# Each sample, with the kernel that it compiles last.
SAMPLES = {
    "stores": "controllers.fleets.merit_order:least_costs",
    "rooms": "controllers.fleets.thermal.one_mode:solve_simple_rooms",
    "second-order rooms": "controllers.fleets.thermal.two_modes:solve_rooms",
    "vehicles": "controllers.fleets.vehicles.charging_kernels:cheapest_schedules",
}
SLOTS = 4
_compilers: list[subprocess.Popen[bytes]] = []


def start_compiling(scenario: "Scenario") -> None:
    """Start a process on each spare core, if kernels are missing from the cache and none has been started yet."""
    if _compilers or not sys.executable or getattr(sys, "frozen", False):
        return
    samples = [name for name in _samples(scenario) if missing_from_cache(resolve_name(SAMPLES[name]))]
    count = min(len(samples), numba.config.NUMBA_NUM_THREADS - 1)  # type: ignore[attr-defined]
    paths = [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH", "")]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, paths))}
    quiet = subprocess.DEVNULL
    for first in range(count):
        announce()
        command = [sys.executable, "-P", "-m", __name__, *samples[first::count]]
        with suppress(OSError):
            _compilers.append(subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet, env=environment))


def finish_compiling(scenario: "Scenario") -> None:
    """Load the fleets' kernels, with those that only some prices call for. A paced run must not meet one later."""
    for compiler in _compilers:
        compiler.wait()
    _rehearse(_samples(scenario), rare_too=True)


@atexit.register
def _stop_compiling() -> None:
    for compiler in _compilers:
        compiler.kill()
        compiler.wait()


def _samples(scenario: "Scenario") -> list[str]:
    tables = scenario.devices()
    wanted = set[str]()
    if "battery" in tables or any(table.agent.startswith("v2g") for table in tables.get("ev", ())):
        wanted.add("stores")
    if any(table.agent == "ev" for table in tables.get("ev", ())):
        wanted.add("vehicles")
    for table in tables.get("thermal", ()):
        if table.agent.startswith("thermal"):
            wanted.add("second-order rooms" if getattr(table, "order", 1) == 2 else "rooms")
    return [name for name in SAMPLES if name in wanted]


def _fleet(sample: str) -> Fleet:
    import pandas as pd

    from grid_models.devices.devices import StudyContext
    from grid_models.devices.kinds import KINDS
    from grid_models.timeline import Timeline

    kind = {"stores": "battery", "vehicles": "ev"}.get(sample, "thermal")
    keys = {"count": 2, "order": 2} if sample == "second-order rooms" else {"count": 2}
    grid: Any = SimpleNamespace(load_buses=np.zeros(1, np.int64))
    context = StudyContext(Timeline(pd.Timestamp("2016-01-20 02:00", tz="UTC"), 900, SLOTS), SLOTS, grid, seed=0)
    table = KINDS[kind].table
    devices = table.build({1: table.parse(keys, kind)}, context)
    return fleet_class(devices.agent).from_state(devices.state_message(0), np.arange(2), Window(0.0, 900, SLOTS))


def _rehearse(samples: Iterable[str], rare_too: bool) -> None:
    from controllers.fleets.storage.directions import best_with_one_direction
    from controllers.fleets.storage.stores import Stores
    from controllers.methods.admm.active_set import solve_duals

    fleets = [_fleet(sample) for sample in samples]
    prices = np.ones((1, 2, SLOTS))
    for fleet in fleets:
        fleet.prox(fleet.idle(), prices, 1.0, 10.0, fleet.idle())
        fleet.dual_value(prices, 10.0)
    if fleets:
        solve_duals(np.ones((1, 1)), *np.ones((3, 1, SLOTS)))
    for fleet in fleets:
        if not isinstance(fleet, Stores):
            fleet.best_response(prices, 10.0)
        elif rare_too:
            fleet.best_response(prices, 10.0)
            best_with_one_direction(fleet.chain, 0, prices[0, 0], 10.0)


if __name__ == "__main__":
    _rehearse(sys.argv[1:], rare_too=False)
