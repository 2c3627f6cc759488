"""What all our simulators share: the study's clock, and outputs that survive JSON."""

from collections.abc import Iterable, Mapping
from typing import Any

import mosaik_api_v3

from grid_models.errors import InputError
from grid_models.grids import Grid
from grid_models.grids.sources import load_as_asked
from grid_models.tables.grid import GridTable
from grid_models.tables.time import TimeTable, means_now

Inputs = Mapping[str, Mapping[str, Mapping[str, Any]]]
"""By entity, attribute and source."""
NOT_PLANNED = "not planned yet"
"""A group's `set_points` between its two steps."""


class Simulator(mosaik_api_v3.Simulator):
    """Started with the keys of `[time]`, and `seed`.

    Every model also takes `prepared`, by which a scenario run hands over what it has already read and checked.
    """

    def __init__(self, models: Mapping[str, Any]) -> None:
        super().__init__({"type": "time-based", "models": dict(models)})

    def init(self, sid: str, time_resolution: float = 1.0, seed: int = 0, **time: Any) -> Any:
        """Called by mosaik's `world.start`, with its keywords.

        Args:
            sid: The simulator's name in the world.
            time_resolution: The length of one of the world's ticks, in seconds.
            seed: Fixes all that is drawn at random.
            **time: The keys of `[time]`: `start` and `timezone`, and `duration`, `step` and `horizon` with their units,
                as in "15min".
        """
        self.sid = sid
        self.seed = seed
        self.time_resolution = time_resolution
        if means_now(time.get("start")):
            raise InputError(f'{sid}: start: "now" would differ from simulator to simulator. Give all the same time.')
        self.time = TimeTable.parse(time, f"{sid}: ")
        self.step_every(self.time.step)
        return self.meta

    def step_every(self, step_s: int) -> None:
        self.timeline = self.time.timeline(step_s)
        self.ticks = round(step_s / self.time_resolution)
        if abs(self.ticks * self.time_resolution - step_s) > 1e-9 * step_s:
            raise InputError(
                f"{self.sid}: a step of {step_s} s is not a whole number of the world's ticks of "
                f"{self.time_resolution:g} s. Change step or time_resolution."
            )

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        if time // self.ticks >= self.timeline.steps:
            raise InputError(
                f"{self.sid}: the world runs past the end of the study. Lengthen duration, or lower until."
            )
        self.advance(time // self.ticks, inputs)
        return time + self.ticks

    def advance(self, step: int, inputs: Inputs) -> None:
        """Live through one interval."""

    def get_data(self, outputs: Any) -> Any:
        return {entity: {name: self.output(entity, name) for name in names} for entity, names in outputs.items()}

    def output(self, entity: str, attribute: str) -> Any:
        raise InputError(f"{self.sid}: {entity} has no output {attribute}.")

    def only_one(self, num: int, model: str, exists: bool) -> None:
        if num != 1 or exists:
            raise InputError(f"{self.sid}: it holds one {model}. Start another simulator for each further one.")


def model(params: Iterable[str], inputs: Iterable[str] = (), outputs: Iterable[str] = ()) -> dict[str, Any]:
    """The description of a model that users create. In a paced run, each waits for its `clock`."""
    attributes = list(dict.fromkeys([*inputs, *outputs, "clock"]))
    return {"public": True, "params": [*params, "prepared"], "attrs": attributes}


def child_model(attributes: Iterable[str]) -> dict[str, Any]:
    return {"public": False, "params": [], "attrs": list(attributes)}


def open_grid(grid: Any, seed: int) -> tuple[Grid, GridTable]:
    """From the parameter `grid`: a source, or the keys of `[grid]`. In process, a source may be a pandapower net."""
    keys = dict(grid) if isinstance(grid, Mapping) and "bus" not in grid else {"source": grid}
    if grid is None or isinstance(keys.get("source"), Mapping | Grid):
        if grid is None:
            raise InputError('grid is missing. Give its source, as in grid="simbench:1-LV-rural2--0-sw".')
        table = GridTable.parse(keys | {"source": "net"}, "grid")
        return load_as_asked(table, seed, keys["source"]), table
    table = GridTable.parse(keys, "grid")
    return load_as_asked(table, seed), table


def received(inputs: Inputs, entity: str, attribute: str) -> dict[str, Any]:
    """The values at one input, by source. A source that has nothing to say is left out."""
    return {source: value for source, value in inputs.get(entity, {}).get(attribute, {}).items() if value is not None}
