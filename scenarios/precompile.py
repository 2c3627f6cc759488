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
from typing import TYPE_CHECKING, Any

import numba
import numpy as np

from controllers.fleets.fleet import Fleet, Window
from controllers.fleets.registry import fleet_class, parse_state
from controllers.fleets.storage.batteries import BatteryFleet
from controllers.fleets.storage.directions import best_with_one_direction
from controllers.fleets.vehicles.charging import EvFleet
from controllers.methods.admm.active_set import solve_duals
from grid_models.compiling import announce, mark_as_cached, missing_from_cache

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
    """One device. Only the types of its arrays matter."""
    names = ["sample"]
    node = np.zeros(1, np.int64)
    if sample == "stores":
        return BatteryFleet(names, node, SLOTS, 0.25, max_kw=1.0, max_kwh=2.0, stored_kwh=1.0)
    if sample == "vehicles":
        return EvFleet(names, node, np.ones((1, SLOTS)), np.full(1, 0.5), 0.25)
    fast = float(sample == "second-order rooms")
    state: dict[str, Any] = {"agent": "thermal", "name": names, "building": names, "on": [False]}
    state |= {key: [0] for key in ("bus", "profile", "min_on_s", "min_off_s", "locked_s", "gains_kw", "margin_k")}
    state |= {"max_kw": [3], "cop": [3], "min_c": [20], "max_c": [22], "setpoint_c": [21], "deadband_k": [1]}
    state |= {"resistance_k_per_kw": [[4], [fast]], "lag_h": [[40], [fast]], "modes_c": [[21], [0]]}
    state["weather_k"] = {"start_s": 0, "step_s": 900, "last": None, "coming": [[-15] * SLOTS]}
    return fleet_class("thermal").from_state(parse_state(state, sample, first=True), node, Window(0.0, 900, SLOTS))


def _rehearse(samples: Iterable[str], rare_too: bool) -> None:
    fleets = [_fleet(sample) for sample in samples]
    prices = np.ones((1, 1, SLOTS))
    for fleet in fleets:
        fleet.prox(fleet.idle(), prices, 1.0, 10.0, fleet.idle())
        fleet.dual_value(prices, 10.0)
        # The run needs this one as soon as the first fleet's.
        solve_duals(np.ones((1, 1)), *np.ones((3, 1, SLOTS)))
    for fleet in fleets:
        if not isinstance(fleet, BatteryFleet):
            fleet.best_response(prices, 10.0)
        elif rare_too:
            fleet.best_response(prices, 10.0)
            best_with_one_direction(fleet.chain, 0, prices[0, 0], 10.0)


if __name__ == "__main__":
    _rehearse(sys.argv[1:], rare_too=False)
    for done in sys.argv[1:]:
        mark_as_cached(resolve_name(SAMPLES[done]))
