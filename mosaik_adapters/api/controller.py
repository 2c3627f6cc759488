"""The one controller behind scenario runs, mosaik, and users' own loops."""

import math
from collections.abc import Mapping
from typing import Self

from controllers.mpc.controller import RecedingHorizon
from controllers.mpc.estimation import Measurement
from controllers.mpc.report import StepReport
from grid_models.grids import Grid
from grid_models.messages.set_points import FleetSetPoints
from grid_models.messages.states.fleet import FleetState


class GridController:
    """Plans for devices on a grid, one step at a time."""

    @classmethod
    def around(cls, grid: Grid, horizon: RecedingHorizon) -> Self:
        """For Gridloop's own adapters: the controller of a loop that `build_horizon` has made on `grid`."""
        controller = cls.__new__(cls)
        controller._attach(grid, horizon)
        return controller

    def _attach(self, grid: Grid, horizon: RecedingHorizon) -> None:
        self.grid = grid
        self.horizon = horizon

    def step_fleets(
        self, step: int, fleets: Mapping[str, FleetState], measurement: Measurement, deadline: float = math.inf
    ) -> tuple[dict[str, FleetSetPoints], StepReport]:
        """For Gridloop's own adapters: a step with whole fleets as arrays. See `RecedingHorizon.step`."""
        return self.horizon.step(step, fleets, measurement, deadline)

    def close(self) -> None:
        """Release the method's threads and workers."""
        self.horizon.method.close()
