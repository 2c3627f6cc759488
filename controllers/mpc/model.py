"""What the controller knows of the world before it measures anything."""

from collections.abc import Callable
from dataclasses import dataclass

from grid_models.arrays import Floats
from grid_models.background import Background
from grid_models.operating_limits import OperatingLimits
from grid_models.power_flow import Network
from grid_models.timeline import Timeline


@dataclass(frozen=True)
class ControllerModel:
    """The grid, its limits, and the series of a study. The series cover `timeline` and `slots` steps more."""

    timeline: Timeline
    """The controller's steps."""
    slots: int
    """The length of the horizon, in those steps."""
    network: Callable[[frozenset[int]], Network]
    """The grid with the given lines switched out."""
    operating_limits: OperatingLimits
    background: Background
    """The profiles of all loads and generation that are not controlled."""
    price_per_mwh: Floats
    floor_kw: Floats
    cap_kw: Floats
    """The announced bounds on the sum of all controlled devices, infinite where there is none."""
    lag_s: int
    """See `Window.lag_s`."""
    seed: int
    detail: Background | None = None
    """The background by the grid's intervals, if they are shorter than the controller's steps."""
