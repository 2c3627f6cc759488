"""What each vehicle knows and keeps to itself: its stay, its charger and its need."""

from typing import cast

import numpy as np

from controllers.fleets.vehicles.charging import EvFleet
from controllers.fleets.vehicles.charging_kernels import nearest_schedules
from controllers.formulation.problem import Problem
from grid_models.arrays import Floats, Ints


class Owners:
    """A problem's vehicles, fleet after fleet. Row `i` of a result depends only on vehicle `i` and its own input.

    Schedules and prices are `(vehicles, slots)`, in kW and in the objective's units per kW and slot.
    """

    def __init__(self, problem: Problem) -> None:
        fleets = cast(list[EvFleet], problem.fleets)
        self.upper_kw, self.need, self._lost, self._steepness = (
            np.concatenate([getattr(fleet, name) for fleet in fleets])
            for name in ("upper_kw", "need", "lost", "steepness")
        )
        self.tariff = problem.objective.price[np.concatenate([fleet.node for fleet in fleets])]
        self._need_price = problem.shortfall_penalty
        self._energy_value = np.zeros(len(self.need))
        self._ends = np.cumsum([len(fleet) for fleet in fleets])[:-1]

    def __len__(self) -> int:
        return len(self.need)

    def respond(self, who: Ints, prices: Floats, step: Floats | float) -> Floats:
        """For the vehicles `who`, the minimisers of `missed_cost + prices . x + |x|^2 / (2 step)`."""
        schedules = np.zeros((len(who), 1, self.upper_kw.shape[1]))
        value = self._energy_value[who]
        nearest_schedules(
            np.zeros_like(schedules),
            np.ascontiguousarray(prices),
            np.full(len(who), step, float),
            self._need_price,
            self.upper_kw[who],
            np.arange(len(who)),
            self.need[who],
            self._steepness[who],
            value,
            schedules,
        )
        self._energy_value[who] = value
        return schedules[:, 0]

    def cost(self, who: Ints, schedules: Floats) -> Floats:
        """What each of `who` pays at the tariff, plus the price of the energy that it misses."""
        lost = self._lost[who]
        short = np.maximum(self.need[who] - schedules.sum(axis=1), lost)
        missed = (short - lost) * (1 + 0.5 * self._steepness[who] * (short + lost))
        return (self.tariff[who] * schedules).sum(axis=1) + self._need_price * missed

    def by_fleet(self, schedules: Floats) -> list[Floats]:
        return np.split(np.clip(schedules, 0.0, self.upper_kw)[:, None, :], self._ends)
