"""Fleets of on/off devices.

Methods plan for their convex relaxation. `controllers.rounding` then asks each device in turn for its best on/off
schedule, given what each power level would cost the rest of the system.
"""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np

from controllers.fleets.fleet import Fleet
from grid_models.arrays import Bools, Floats, Ints


class SwitchedFleet(Fleet):
    """`safe` and `uncontrolled` must be schedules that the devices can follow, and `cost` must be exact for such."""

    discrete = True
    in_buildings: ClassVar[bool] = False
    """Whether these are the loads of buildings. Under a power cap, rounding then reserves some power for rooms that get
    colder than forecast, and afterwards it limits their rebound."""

    has_switching_model: ClassVar[bool] = False
    """Whether the fleet implements `switching_model`."""

    def levels_kw(self) -> Floats:
        """`(devices, levels)`, rising: the powers at which `switch` needs to know the cost to the system."""
        return self.rating_kw[:, None] * np.array([0.0, 1.0])

    @abstractmethod
    def switch(self, index: Ints, charges: Floats, shortfall_penalty: float) -> tuple[Floats, Floats]:
        """For the devices `index`, the on/off schedules with the least sum of private cost and `charges`.

        `charges`, `(k, levels, slots)`, is what a slot costs at each of `levels_kw`, and is linear between them.
        Returns the powers in kW, `(k, slots)`, and each device's private cost, `(k,)`. That is its share of `cost`,
        plus any penalty that `depart_from` has added.
        """

    def depart_from(self, relaxed: Floats) -> None:
        """Called before rounding. A device may add a penalty on missing a need that its `relaxed` schedule meets."""

    def switching_model(self, power: Any) -> tuple[list[Any], list[Any]]:
        """What `convex_model` leaves out: cvxpy variables that must be zero or one, and their ties to its `power`."""
        raise NotImplementedError(f"{type(self).__name__} has no mixed-integer model")

    def settle(self, p_kw: Floats) -> Floats:
        """`(devices, slots)`: a solution of `switching_model`, rid of the solver's tolerances."""
        return self.rating_kw[:, None] * np.round(p_kw / self.rating_kw[:, None])

    def first_slot_penalty(self, schedule: Floats, shortfall_penalty: float) -> float:
        """What the penalty of `depart_from` comes to in the first slot."""
        return 0.0

    def switched_dual_value(self, prices: Floats, shortfall_penalty: float) -> float:
        """`dual_value` among the schedules that the devices can follow, or a lower bound on that."""
        floor = self.switched_floor(prices, shortfall_penalty, len(self))
        return max(floor, self.dual_value(prices, shortfall_penalty))

    def switched_floor(self, prices: Floats, shortfall_penalty: float, devices: int) -> float:
        """The sum of each device's own bound for `switched_dual_value`, at an effort that suits so many `devices`."""
        return -np.inf

    def minimum_kw(self) -> Floats:
        """`(devices,)`: the least that each draws while it is on."""
        return self.rating_kw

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
        """Switch off whole devices in the first slot, until the fleet has shed as much as `share` asks in total."""
        p_kw = np.abs(schedule[:, 0, 0])
        able = np.flatnonzero((share < 1) & (p_kw > 0) & ~self.must_run())
        able = able[np.lexsort((self.urgency()[able], share[able]))]
        cut_before_kw = np.cumsum(p_kw[able]) - p_kw[able]
        schedule[able[cut_before_kw < (1 - share) @ p_kw], :, 0] = 0.0
