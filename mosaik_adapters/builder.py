"""The one place where a control loop is built from a scenario's tables."""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated

from pydantic import BeforeValidator, Field

from controllers.communication.settings import CommunicationTable
from controllers.methods.registry import METHODS
from controllers.mpc.controller import RecedingHorizon
from controllers.mpc.model import ControllerModel
from controllers.mpc.settings import ControlTable
from grid_models.errors import InputError, Problems
from grid_models.grids import Grid
from grid_models.grids.saved_circuit import SAVED_CIRCUIT
from grid_models.rolling import Rolling
from grid_models.tables.events import EventTable, place_events
from grid_models.tables.grid import GridTable, LoadTable
from grid_models.tables.series import PriceTable
from grid_models.tables.table import Table, Whole
from grid_models.tables.time import TimeTable

FORMAT = 1

# One table written as [ev] means the same as [[ev]].
Listed = BeforeValidator(lambda value: [value] if isinstance(value, Mapping) else value)


class ControllerTables(Table):
    """The tables of a scenario that a controller is built from."""

    format: Whole = FORMAT
    seed: Annotated[Whole, Field(ge=0)] = 0
    time: TimeTable = Field(default_factory=TimeTable)
    grid: GridTable
    load: LoadTable = Field(default_factory=LoadTable)
    price: PriceTable = Field(default_factory=PriceTable)
    control: ControlTable = Field(default_factory=ControlTable)
    communication: CommunicationTable = Field(default_factory=CommunicationTable)
    event: Annotated[list[EventTable], Listed] = Field(default_factory=list)


def planning_grid(grid: Grid, control: ControlTable, notes: list[str]) -> Grid:
    """The grid that the controller plans on, for a plant on `grid`. If it is another, `notes` says why."""
    if not grid.unbalanced:
        if control.model.unbalanced:
            raise InputError("control.model.unbalanced: the plant is balanced. Set grid.unbalanced = true instead.")
        return grid
    method = METHODS.get(control.method)
    needs = None
    if method is not None and method.balanced_only:
        needs = f"The method {control.method}"
    elif "losses" in control.objective:
        needs = f"The objective '{control.objective}'"
    if needs and control.model.unbalanced:
        raise InputError(f"control.model.unbalanced: {needs} needs a balanced model. Remove the key.")
    if not needs and control.model.unbalanced is not False:
        return grid
    why = f"{needs} needs a balanced model" if needs else "control.model.unbalanced is false"
    notes.append(f"{why}, so the controller plans on the balanced equivalent. The results are of the unbalanced grid.")
    return grid.as_balanced()


def build_horizon(
    grid: Grid, tables: ControllerTables, without: Mapping[str, Sequence[int]] | None, notes: list[str], ends: bool
) -> RecedingHorizon:
    """Read the controller's series, and give it a model and a channel. Raises one `InputError` with every fault.

    `without` holds the labels of the grid's elements that controlled devices stand in for, by pandapower table. What
    had to be assumed is appended to `notes`. If the run `ends` after `time.duration`, the series must cover all of it.
    Of the events, the controller learns only those that are announced.
    """
    problems = Problems()
    time = tables.time
    timeline = time.timeline(tables.control.step)
    slots = 0
    with problems.collect():
        slots = tables.control.slots(time)
    with problems.collect("price: "):
        prices = Rolling(tables.price.playback(timeline), timeline, slots)
        if ends:
            prices.check(timeline, notes)
    with problems.collect():
        events = place_events(tables.event, time, grid, notes if ends else [])
    with problems.collect("load: "):
        background = Rolling(tables.load.playback(grid, timeline, without), timeline, slots)
        if ends:
            background.check(timeline, notes)
    with problems.collect():
        channel = tables.communication.channel(grid.network().buses, time, tables.seed)
    problems.raise_any()
    detail = None
    if timeline.step_s > time.step:
        detail = Rolling(background.play, time.timeline(), timeline.step_s // time.step + 1)
    mode = tables.grid.control_mode
    # The balanced equivalent of an OpenDSS feeder has one tap changer for a whole bank of the plant's.
    same_actuators = grid.unbalanced == tables.grid.unbalanced or SAVED_CIRCUIT not in grid.net
    if mode == "planned" and not same_actuators:
        mode = "local"
        notes.append("A balanced model cannot plan the regulators of single phases, so their local controls act.")
    model = ControllerModel(
        start=timeline.start,
        step_s=timeline.step_s,
        slots=slots,
        network=grid.network,
        operating_limits=tables.grid.operating_limits,
        background=background,
        prices=prices,
        events=[event for event in events if event.announced],
        lag_s=time.step if timeline.step_s != time.step else 0,
        seed=tables.seed,
        detail=detail,
        duration_s=time.duration if ends else math.inf,
        controls=grid.controls,
        control_mode=mode,
        measures_positions=same_actuators,
        tap_move_cost=tables.grid.tap_move_cost,
        max_tap_moves_per_day=tables.grid.max_tap_moves_per_day,
    )
    horizon = RecedingHorizon(model, tables.control, channel)
    if model.control_mode == "planned" and not horizon.spec.ac_checked:
        notes.append(
            f"{tables.control.method} does not check the grid's limits, so it plans no taps. Local controls act."
        )
    return horizon
