"""Moving the powers of one slot until its AC power flow keeps the limits."""

from collections.abc import Sequence

import numpy as np

from controllers.fleets.switched import SwitchedFleet
from controllers.formulation.problem import Problem
from controllers.formulation.sites.connections import SIDES
from controllers.mpc.correction.least_change import least_change
from controllers.mpc.safety_filter import enforce_beside
from grid_models.arrays import Floats

MOST_PASSES = 8
TO_THE_LIMIT = 2.0
"""In tolerances: the distance from a row's bound to the limit itself. A correction starts only beyond that."""
SITE_TOLERANCE_KW = 4e-4
"""Twice this is still less than the results count."""
DEADBAND = 0.05
"""A correction that still keeps the limits stays until the one that is needed is smaller by this share."""


class Restoration:
    """For a `problem` of one slot, whose devices would draw `wanted`. `boxes` are their `Fleet.correction_bounds`."""

    def __init__(self, problem: Problem, wanted: Sequence[Floats], boxes: Sequence[Floats]) -> None:
        self.problem = problem
        self.wanted = wanted
        self.schedules = [x.copy() for x in wanted]
        self._boxes = boxes
        self._free = [at for at, fleet in enumerate(problem.fleets) if fleet.adjustable]
        self._site_rows, self._site_room_kw = _site_rows(problem)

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
        """Switch off or cut back devices, for what adjusting could not do. The others then take back any surplus."""
        problem = self.problem
        cut = [at for at, fleet in enumerate(problem.fleets) if fleet.discrete or not fleet.adjustable]
        if not cut:
            return False
        for at in cut:
            if problem.fleets[at].discrete:
                # Those that were switched off stay off, or the devices would take turns at every correction.
                self.schedules[at][standing[at] == 0] = 0.0
        fixed = problem.totals([0 * x if at in cut else x for at, x in enumerate(self.schedules)])
        uncut = [x.copy() for x in self.schedules]
        enforce_beside(problem, [problem.fleets[at] for at in cut], [self.schedules[at] for at in cut], fixed)
        self._leave_on(uncut)
        return self._adjust() or self._holds(TO_THE_LIMIT)

    def _leave_on(self, uncut: Sequence[Floats]) -> None:
        """A cut takes no notice of how little a device moves a limit. Undo it for those that fit, the urgent first."""
        problem = self.problem
        limits = problem.limits
        candidates = sorted(
            (-urgency, at, device)
            for at, fleet in enumerate(problem.fleets)
            if isinstance(fleet, SwitchedFleet)
            for device, urgency in enumerate(fleet.urgency().tolist())
            if uncut[at][device, 0, 0] and not self.schedules[at][device, 0, 0]
        )
        if not candidates or not self._holds(TO_THE_LIMIT):
            return
        matrix = np.vstack([limits.matrix, self._site_rows])
        room = np.append(limits.required[:, 0], self._site_room_kw) - matrix @ problem.totals(self.schedules)[:, 0]
        undone = []
        for _, at, device in candidates:
            fleet = problem.fleets[at]
            push = matrix[:, fleet.node[device] + problem.nodes * np.arange(fleet.components)] @ uncut[at][device, :, 0]
            if (push <= np.maximum(room, 0.0)).all():
                room -= push
                self.schedules[at][device] = uncut[at][device]
                undone.append((at, device))
        # The rows are only tangents.
        while undone and not self._holds(TO_THE_LIMIT):
            at, device = undone.pop()
            self.schedules[at][device] = 0.0

    def _holds(self, tolerances: float) -> bool:
        """It also makes the rows exact at the present powers."""
        limits = self.problem.limits
        totals = self.problem.totals(self.schedules)
        exact = limits.correct(totals)
        if (self._site_rows @ totals[:, 0] - self._site_room_kw > tolerances * SITE_TOLERANCE_KW).any():
            return False
        return exact and not (limits.matrix @ totals - limits.required > tolerances * limits.tolerance).any()

    def _box(self, at: int) -> Floats:
        """Of a fleet. A device that switches stays on or off as it is now, and can only be turned down."""
        fleet = self.problem.fleets[at]
        if not isinstance(fleet, SwitchedFleet):
            return self._boxes[at]
        wanted = self.wanted[at][:, :, 0]
        return np.array([np.minimum(wanted, fleet.minimum_kw()[:, None]), wanted]) * (self.schedules[at][:, :, 0] != 0)

    def _adjust(self) -> bool:
        """Alternate between the least change within the rows, and correcting the rows at it."""
        if not self._free:
            return False
        problem = self.problem
        limits = problem.limits
        fleets = [problem.fleets[at] for at in self._free]
        port = np.concatenate([(f.node[:, None] + problem.nodes * np.arange(f.components)).ravel() for f in fleets])
        rating = np.concatenate([fleet.rating_kw.repeat(fleet.components) for fleet in fleets])
        low, high = np.hstack([self._box(at).reshape(2, -1) for at in self._free])
        wanted = np.clip(np.concatenate([self.wanted[at].ravel() for at in self._free]), low, high)
        fixed = problem.totals([0 * x if at in self._free else x for at, x in enumerate(self.schedules)])[:, 0]
        ends = np.cumsum([self.wanted[at].size for at in self._free])[:-1]
        last = np.full(len(wanted), np.inf)
        for _ in range(MOST_PASSES):
            matrix = np.vstack([limits.matrix, self._site_rows])
            bound = np.append(limits.required[:, 0], self._site_room_kw) - matrix @ fixed
            powers = least_change(wanted, rating, low, high, matrix[:, port], bound)
            for at, part in zip(self._free, np.split(powers, ends), strict=True):
                self.schedules[at] = part.reshape(self.wanted[at].shape)
            holds = self._holds(1.0)
            # Rows that were made exact elsewhere may have asked for too much, so go on until the powers stand still.
            if np.abs(powers - last).sum() <= 0.01 * np.abs(powers - wanted).sum():
                break
            last = powers
        return holds


def _site_rows(problem: Problem) -> tuple[Floats, Floats]:
    """The limits of the sites' connections as `matrix @ totals <= room`, in kW."""
    if (meters := problem.objective.meters) is None:
        return np.zeros((0, problem.ports)), np.zeros(0)
    room_kw = (meters.limits.limit_kw - SIDES * meters.own_kw)[:, :, 0]
    side, meter = np.nonzero(np.isfinite(room_kw))
    return SIDES[side, 0] * meters.gather[meter].toarray(), room_kw[side, meter]
