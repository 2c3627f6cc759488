"""Limits that hold in each of the grid's intervals within a longer slot of the controller."""

from typing import Any

import numpy as np

from controllers.formulation.limits.ac import FLOW_TOLERANCE, AcLimits, bus_powers
from controllers.formulation.limits.sensitivities import limited
from grid_models.arrays import Floats


class IntraStepLimits(AcLimits):
    """Each limit is tightened by the most that `GridForecast.intra_step_kva` moves its value from the slot's mean.

    That is exact for the first slot. Later ones keep the first distance found, and are made exact when they come.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._steady = [ceiling.copy() for ceiling in self._ceilings]
        self._slots = slice(None)

    def ease(self, idle: Floats, reference: Floats | None = None) -> None:
        if reference is None:
            self._tighten(idle)
        slots = self._slots
        super().ease(idle, reference)
        self._slots = slots

    def correct(self, totals: Floats) -> bool:
        self._tighten(totals)
        self._slots = slice(1)
        return super().correct(totals)

    def _tighten(self, totals: Floats) -> None:
        assert self.grid_forecast.intra_step_kva is not None
        background_kva = self.grid_forecast.background_kva[:, :1] + np.pad(
            self.grid_forecast.intra_step_kva, ((0, 0), (1, 0))
        )
        device_kva = bus_powers(self.grid_forecast, totals[:, :1]).repeat(background_kva.shape[1], axis=1)
        flow = self.network.solve(background_kva, device_kva, None, FLOW_TOLERANCE)
        for kind, (ceiling, steady) in enumerate(zip(self._ceilings, self._steady, strict=True)):
            value = limited(flow, kind)
            swing = np.fmax.reduce(value - value[:, :1], axis=1, initial=0.0)
            ceiling[:, self._slots] = steady[:, self._slots] - swing[:, None]
