"""Limits that hold in each of the grid's intervals within a longer slot of the controller."""

from typing import Any

import numpy as np

from controllers.limits.ac import FLOW_TOLERANCE, AcLimits, bus_powers
from grid_models.arrays import Floats


class SwingingLimits(AcLimits):
    """Each bus and branch keeps clear of its limit by as much as `Outlook.swing_kva` takes it past the slot's mean.

    That is exact for the first slot. Later ones keep the first distance found, and are made exact when they come.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._steady = [ceiling.copy() for ceiling in self._ceilings]
        self._slots = slice(None)

    def correct(self, totals: Floats) -> bool:
        assert self.outlook.swing_kva is not None
        own_kva = self.outlook.own_kva[:, :1] + np.pad(self.outlook.swing_kva, ((0, 0), (1, 0)))
        device_kva = bus_powers(self.outlook, totals[:, :1]).repeat(own_kva.shape[1], axis=1)
        flow = self.network.solve(own_kva, device_kva, None, FLOW_TOLERANCE)
        watched = (-flow.vm_pu, flow.vm_pu, np.abs(flow.current))
        for ceiling, steady, value in zip(self._ceilings, self._steady, watched, strict=True):
            swing = np.fmax.reduce(value - value[:, :1], axis=1, initial=0.0)
            ceiling[:, self._slots] = steady[:, self._slots] - swing[:, None]
        self._slots = slice(1)
        return super().correct(totals)
