"""The one place where a controller is built from a scenario's tables."""

from collections.abc import Mapping, Sequence

from controllers.communication.settings import CommunicationTable
from controllers.mpc.controller import RecedingHorizon
from controllers.mpc.model import ControllerModel
from controllers.mpc.settings import ControlTable
from grid_models.errors import Problems
from grid_models.grids import Grid
from grid_models.operating_limits import OperatingLimits
from grid_models.tables.events import EventTable, place_events, power_bounds
from grid_models.tables.grid import LoadTable
from grid_models.tables.series import PriceTable
from grid_models.tables.time import TimeTable


def build_controller(
    grid: Grid,
    operating_limits: OperatingLimits,
    *,
    time: TimeTable,
    control: ControlTable,
    load: LoadTable,
    price: PriceTable,
    events: Sequence[EventTable],
    communication: CommunicationTable,
    seed: int,
    without: Mapping[str, Sequence[int]] | None,
    notes: list[str],
) -> RecedingHorizon:
    """Read the controller's series, and give it a model and a channel. Raises one `InputError` with every fault.

    `without` holds the labels of the grid's elements that controlled devices stand in for, by pandapower table. What
    had to be assumed is appended to `notes`. Of the events, the controller learns only those that are announced.
    """
    problems = Problems()
    timeline = time.timeline(control.step)
    slots = 0
    with problems.collect():
        slots = control.slots(time)
    with problems.collect("price: "):
        price_per_mwh = price.prices(timeline, slots, notes)
    with problems.collect():
        placed = place_events(events, time, grid, notes)
    with problems.collect("load: "):
        background = load.background(grid, timeline, slots, notes, without)
        detail = load.background(grid, time.timeline(), 0, [], without) if timeline.step_s > time.step else None
    with problems.collect():
        channel = communication.channel(grid.network().buses, time, seed)
    problems.raise_any()
    floor_kw, cap_kw = power_bounds(placed, timeline.extended(slots))
    model = ControllerModel(
        timeline=timeline,
        slots=slots,
        network=grid.network,
        operating_limits=operating_limits,
        background=background,
        price_per_mwh=price_per_mwh,
        floor_kw=floor_kw,
        cap_kw=cap_kw,
        lag_s=time.step if timeline.step_s != time.step else 0,
        seed=seed,
        detail=detail,
    )
    return RecedingHorizon(model, control, channel)
