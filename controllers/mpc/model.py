"""The controller's own copy of the world."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from controllers.mpc.settings import ControlTable
from grid_models.arrays import Floats
from grid_models.background import Background
from grid_models.operating_limits import OperatingLimits
from grid_models.power_flow import Network
from grid_models.tables.events import Event, power_bounds
from grid_models.tables.time import TimeTable
from grid_models.timeline import Timeline


@dataclass(frozen=True)
class ControllerModel:
    """Series cover `timeline` and `slots` steps more."""

    timeline: Timeline
    slots: int
    network: Callable[[frozenset[int]], Network]
    """The grid with the given lines switched out."""
    operating_limits: OperatingLimits
    background: Background
    price_per_mwh: Floats
    floor_kw: Floats
    cap_kw: Floats
    lag_s: int
    """See `Window.lag_s`."""
    seed: int
    detail: Background | None = None
    """The background by the grid's own intervals, if they are shorter than the controller's."""


def controller_model(
    time: TimeTable,
    settings: ControlTable,
    network: Callable[[frozenset[int]], Network],
    operating_limits: OperatingLimits,
    background: Background,
    price_per_mwh: Floats,
    events: Sequence[Event],
    seed: int,
    detail: Background | None = None,
) -> ControllerModel:
    """Of the events, only those that are announced get in. `detail` is `background` in steps of `time.step`."""
    timeline = time.timeline(settings.step)
    slots = settings.slots(time)
    floor_kw, cap_kw = power_bounds(events, timeline.extended(slots))
    lag_s = time.step if timeline.step_s != time.step else 0
    detail = detail if timeline.step_s > time.step else None
    return ControllerModel(
        timeline, slots, network, operating_limits, background, price_per_mwh, floor_kw, cap_kw, lag_s, seed, detail
    )
