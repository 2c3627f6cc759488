"""The dict of tables from which a user makes a controller."""

from collections.abc import Mapping
from typing import Any

from grid_models.devices.kinds import KINDS
from grid_models.errors import InputError
from grid_models.grids import Grid
from grid_models.tables.table import Duration, Table
from grid_models.timeline import DAY_S
from mosaik_adapters.builder import ControllerTables
from mosaik_adapters.simulator import open_grid


class _Step(Table):
    step: Duration


def with_duration(scenario: Mapping[str, Any]) -> Mapping[str, Any]:
    """Where no duration is meant, the default one need not be a whole number of steps. It is made one."""
    time = scenario.get("time")
    if not isinstance(time, Mapping) or "step" not in time or "duration" in time:
        return scenario
    step_s = _Step.parse({"step": time["step"]}, "time").step
    return {**scenario, "time": {**time, "duration": f"{step_s * -(-DAY_S // step_s)}s"}}


def open_tables(scenario: Any) -> tuple[Grid, ControllerTables]:
    """The grid, which is a copy of any net that was given, and the checked tables."""
    if not isinstance(scenario, Mapping) or "bus" in scenario:
        raise InputError(
            f'scenario: give a dict of tables, not a {type(scenario).__name__}. Write {{"grid": {{"source": net}}}}.'
        )
    if devices := [key for key in scenario if key in KINDS]:
        raise InputError(f"{devices[0]}: this controller makes no devices. Give it the states of yours at each step.")
    scenario = with_duration(scenario)
    seed = scenario.get("seed", 0)
    grid, table = open_grid(scenario.get("grid"), seed if isinstance(seed, int) and seed >= 0 else 0)
    return grid, _at_the_rate_of_calls(ControllerTables.parse({**scenario, "grid": table}, ""))


def _at_the_rate_of_calls(tables: ControllerTables) -> ControllerTables:
    """A caller who corrects also steps the devices at that rate, whatever `time.step` says. Plans must know that."""
    control = tables.control
    if not (control.correct_every or 0) % tables.time.step:
        return tables
    control = control.model_copy(update={"step": control.step or tables.time.step})
    time = tables.time.model_copy(update={"step": control.correct_every})
    return tables.model_copy(update={"control": control, "time": time})
