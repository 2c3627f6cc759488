"""The peak that buildings should stay below once a power cap has ended."""

from collections.abc import Sequence

import numpy as np

from controllers.fleets.switched import SwitchedFleet
from controllers.formulation.problem import Problem
from grid_models.arrays import Floats
from grid_models.state import State

RECOVERY_H = 4.0
"""How long after a cap the ceiling holds. The summary's `rebound_peak_kw` looks at the same hours."""


class Rebound:
    """Remembers the devices' highest total before the first cap, and how long ago the latest cap ended."""

    def __init__(self) -> None:
        self._peak_kw = -np.inf
        self._since_cap = np.inf

    def state(self) -> State:
        return {"peak_kw": self._peak_kw, "since_cap": self._since_cap}

    def restore(self, state: State) -> None:
        self._peak_kw = state["peak_kw"]
        self._since_cap = state["since_cap"]

    def ceiling_kw(self, problem: Problem, relaxed: Sequence[Floats]) -> Floats:
        """`(slots,)`: that peak in the hours after each cap, and infinite in all others.

        Until the cap has begun, what the `relaxed` plan draws on the way there counts towards the peak.
        """
        ceiling_kw = np.full(problem.slots, np.inf)
        if problem.grid_forecast is None or not any(
            isinstance(fleet, SwitchedFleet) and fleet.in_buildings for fleet in problem.fleets
        ):
            return ceiling_kw
        capped = np.isfinite(problem.grid_forecast.cap_kw)
        slot = np.arange(problem.slots)
        peak_kw = self._peak_kw
        if np.isinf(self._since_cap) and capped.any():
            peak_kw = _total_kw(relaxed)[: capped.argmax()].max(initial=peak_kw)
        since_cap = slot - np.maximum.accumulate(np.where(capped, slot, -1 - self._since_cap))
        recovering = ~capped & (since_cap * problem.grid_forecast.window.hours <= RECOVERY_H)
        ceiling_kw[recovering & (peak_kw > np.maximum(problem.grid_forecast.floor_kw, 0.0))] = peak_kw
        return ceiling_kw

    def record(self, problem: Problem, schedules: Sequence[Floats]) -> None:
        """Take note of the first slot of a step's plan."""
        capped = problem.grid_forecast is not None and np.isfinite(problem.grid_forecast.cap_kw[0])
        self._since_cap = 0.0 if capped else self._since_cap + 1
        if np.isinf(self._since_cap):
            self._peak_kw = max(self._peak_kw, _total_kw(schedules)[0])


def _total_kw(schedules: Sequence[Floats]) -> Floats:
    return np.sum([x[:, 0].sum(axis=0) for x in schedules], axis=0)
