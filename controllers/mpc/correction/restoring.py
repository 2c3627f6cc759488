"""Moving the powers of one slot until its AC power flow keeps the limits."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from controllers.formulation.limits.residual import ResidualLimits
from controllers.formulation.problem import Problem
from controllers.mpc.correction.least_change import least_change
from controllers.mpc.safety_filter import enforce_first_slot
from grid_models.arrays import Floats

MOST_PASSES = 8
TO_THE_LIMIT = 2.0
"""In tolerances: the distance from a row's bound to the limit itself. A correction starts only beyond that."""
DEADBAND = 0.05
"""A correction that still keeps the limits stays until the one that is needed is smaller by this share."""


class Restoration:
    """For a `problem` of one slot, whose devices would draw `wanted`. `boxes` are their `Fleet.correction_bounds`."""

    def __init__(self, problem: Problem, wanted: Sequence[Floats], boxes: Sequence[Floats]) -> None:
        self.problem = problem
        self.wanted = wanted
        self.schedules = [x.copy() for x in wanted]
        self._boxes = boxes
        self._free = [at for at, fleet in enumerate(problem.fleets) if fleet.adjustable and not fleet.discrete]

    def run(self, standing: Sequence[Floats]) -> bool:
        """Correct `schedules`, and say whether the limits then hold. `standing` is what the devices follow now."""
        if self._holds(TO_THE_LIMIT):
            return True
        holds = self._adjust() or self._cut_back(standing)
        needed = self.schedules
        if 0 < (1 - DEADBAND) * self._size(standing) <= self._size(needed):
            self.schedules = [x.copy() for x in standing]
            if self._holds(TO_THE_LIMIT):
                return True
            self.schedules = needed
        return holds

    def _size(self, schedules: Sequence[Floats]) -> float:
        return float(sum(np.abs(x - y).sum() for x, y in zip(schedules, self.wanted, strict=True)))

    def _cut_back(self, standing: Sequence[Floats]) -> bool:
        """The devices that cannot be adjusted give up what the others could not."""
        fleets = self.problem.fleets
        others = [at for at in range(len(fleets)) if at not in self._free]
        if not others:
            return False
        for at in others:
            if fleets[at].discrete:
                # Those that were switched off stay off, or the devices would take turns at every correction.
                lower = np.abs(standing[at]) < np.abs(self.wanted[at])
                self.schedules[at][lower] = standing[at][lower]
        adjusted = [x if at in self._free else 0 * x for at, x in enumerate(self.schedules)]
        rest = ResidualLimits(self.problem.limits, self.problem.totals(adjusted))
        enforce_first_slot(
            replace(self.problem, fleets=[fleets[at] for at in others], limits=rest),
            [self.schedules[at] for at in others],
        )
        return self._adjust() or self._holds(TO_THE_LIMIT)

    def _holds(self, tolerances: float) -> bool:
        """It also makes the rows exact at the present powers."""
        limits = self.problem.limits
        totals = self.problem.totals(self.schedules)
        exact = limits.correct(totals)
        return exact and not (limits.matrix @ totals - limits.required > tolerances * limits.tolerance).any()

    def _adjust(self) -> bool:
        """Alternate between the least change within the rows, and correcting the rows at it."""
        if not self._free:
            return False
        problem = self.problem
        limits = problem.limits
        fleets = [problem.fleets[at] for at in self._free]
        port = np.concatenate([(f.node[:, None] + problem.nodes * np.arange(f.components)).ravel() for f in fleets])
        rating = np.concatenate([fleet.rating_kw.repeat(fleet.components) for fleet in fleets])
        wanted = np.concatenate([self.wanted[at].ravel() for at in self._free])
        low, high = np.hstack([self._boxes[at].reshape(2, -1) for at in self._free])
        fixed = problem.totals([0 * x if at in self._free else x for at, x in enumerate(self.schedules)])[:, 0]
        ends = np.cumsum([self.wanted[at].size for at in self._free])[:-1]
        last = np.full(len(wanted), np.inf)
        for _ in range(MOST_PASSES):
            bound = limits.required[:, 0] - limits.matrix @ fixed
            powers = least_change(wanted, rating, low, high, limits.matrix[:, port], bound)
            for at, part in zip(self._free, np.split(powers, ends), strict=True):
                self.schedules[at] = part.reshape(self.wanted[at].shape)
            holds = self._holds(1.0)
            # Rows that were made exact elsewhere may have asked for too much, so go on until the powers stand still.
            if np.abs(powers - last).sum() <= 0.01 * np.abs(powers - wanted).sum():
                break
            last = powers
        return holds
