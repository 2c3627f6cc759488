"""What the controller knows of the world before it measures anything."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import pandas as pd

from grid_models.arrays import Floats
from grid_models.background import Background
from grid_models.controls.controls import Controls
from grid_models.controls.modes import ControlMode
from grid_models.operating_limits import OperatingLimits
from grid_models.power_flow import Network, NetworkState
from grid_models.rolling import Rolling
from grid_models.sites.sites import Sites
from grid_models.tables.events import Event


@dataclass(frozen=True)
class ControllerModel:
    """The grid, its limits, and series that are asked for by time and window. It needs no end."""

    start: pd.Timestamp
    """The start of step 0, in the zone of the local clock."""
    step_s: int
    slots: int
    """The length of the horizon, in steps."""
    network: Callable[[NetworkState | frozenset[int]], Network]
    """The grid in a state, or with the given lines switched out."""
    operating_limits: OperatingLimits
    background: Rolling[Background]
    """The profiles of all loads and generation that are not controlled."""
    prices: Rolling[Floats]
    """Per MWh."""
    events: Sequence[Event]
    """The announced caps and floors on the sum of all controlled devices."""
    lag_s: int
    """See `Window.lag_s`."""
    seed: int
    detail: Rolling[Background] | None = None
    """The background by the grid's intervals, if they are shorter than the controller's steps."""
    duration_s: float = math.inf
    """The length of the run, if it is known. Intervals after it need not hold."""
    controls: Controls = field(default_factory=Controls)
    control_mode: ControlMode = "frozen"
    tap_move_cost: float = 0.0
    max_tap_moves_per_day: int = 0
    """The grid's tap changers and capacitors, and the keys of `[grid]` that say how they move."""
    measures_positions: bool = True
    """False if the plant has other tap changers than `controls`, whose positions then say nothing of the model's."""
    sites: Sites | None = None
    """The customers' meters and tariffs, if the scenario has any."""
    learns_margins: bool = True
    """False for a loop that answers a forecast's error at once, and so need keep no room for the next one."""

    def time_s(self, step: int) -> float:
        """The start of a step, in seconds since 1970 UTC."""
        return self.start.timestamp() + step * self.step_s
