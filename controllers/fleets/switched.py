"""What devices that switch on and off offer to the rounding, beyond their convex relaxation."""

from abc import abstractmethod

import numpy as np

from controllers.fleets.fleet import Fleet
from grid_models.arrays import Bools, Floats, Ints


class SwitchedFleet(Fleet):
    """`safe` and `uncontrolled` must be schedules that the devices can follow, and `cost` must be exact for such."""

    discrete = True

    def levels_kw(self) -> Floats:
        """`(devices, levels)`, rising: the powers at which each device wants to be quoted a charge."""
        return self.rating_kw[:, None] * np.array([0.0, 1.0])

    @abstractmethod
    def switch(self, index: Ints, charges: Floats, shortfall_penalty: float) -> tuple[Floats, Floats]:
        """For the devices `index`, the schedules that they can really follow at the least own cost plus charges.

        `charges`, `(k, levels, slots)`, is what a slot costs at each level; between levels it runs straight. Returns
        the powers, `(k, slots)`, and each device's own cost, `(k,)`, as `cost` counts it but for `depart_from`.
        """

    def depart_from(self, relaxed: Floats) -> None:
        """Before switching, each device may put a further price on missing a need that its `relaxed` schedule meets."""

    def committed(self, schedule: Floats) -> Fleet | None:
        """The same devices as a convex fleet, with their switches set as in `schedule`. None if no choice is left."""
        return None

    def must_run(self) -> Bools:
        """`(devices,)`: those that cannot be off in the first slot."""
        return np.zeros(len(self), bool)

    def urgency(self) -> Floats:
        """`(devices,)`: the lowest are the first to be switched off by `cut_back`."""
        return np.zeros(len(self))

    def best_switched_response(self, prices: Floats, shortfall_penalty: float) -> Floats:
        """`best_response`, among the schedules that the devices can follow."""
        schedule = self.idle()
        charges = self.levels_kw()[:, :, None] * prices[0, self.node][:, None]
        schedule[:, 0] = self.switch(np.arange(len(self)), charges, shortfall_penalty)[0]
        return schedule

    def cut_back(self, schedule: Floats, share: Floats) -> None:
        """Switch off whole devices, until as much is cut as the shares ask of all together."""
        p_kw = np.abs(schedule[:, 0, 0])
        able = np.flatnonzero((share < 1) & (p_kw > 0) & ~self.must_run())
        able = able[np.lexsort((self.urgency()[able], share[able]))]
        cut_before_kw = np.cumsum(p_kw[able]) - p_kw[able]
        schedule[able[cut_before_kw < (1 - share) @ p_kw], :, 0] = 0.0
