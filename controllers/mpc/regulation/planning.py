"""Choosing the positions together with the devices.

The devices are planned for a course. Their plan's prices on the limits say what a step of each tap changer is worth in
each slot, and dynamic programming proposes the cheapest course at those prices. It is kept if the devices, planned
again, confirm the gain. This is a local search: it proves no optimum.
"""

import time
from dataclasses import dataclass

import numpy as np

from controllers.mpc.regulation.attempt import Attempt, Planner
from controllers.mpc.regulation.courses import MoveBudget, cheapest_course
from controllers.mpc.regulation.tapped_grid import NEGLIGIBLE, UNITS, TappedGrid, change, stepped
from grid_models.arrays import Complexes, Floats

MOST_PROPOSALS = 6
FARTHEST = 4
"""The steps by which one proposal may differ from the course before it."""
VIOLATION_FACTOR = 10.0
"""The least excess that counts costs this many times all the moves and gains that a course could have."""
DEPTHS = ((0.5, 1e2), (1.0, 1e4))
"""An excess beyond this share of its safety margin weighs this much more.

Margins can be too wide for any position to keep. Those of many buses must then not outweigh the limit itself at one.
"""


@dataclass(frozen=True)
class Candidate:
    course: Floats
    attempt: Attempt
    excess: Floats
    """`(rows, slots)`: the plan's values along the course, less their limits."""
    violation: float
    """The weighted sum of the excesses that count."""


class PositionSearch:
    """One step's search. `groups` holds the actuators that move together, and `move_cost` is in currency per step."""

    def __init__(self, grid: TappedGrid, groups: list[list[int]], budget: MoveBudget, move_cost: float) -> None:
        self.grid = grid
        self.groups = groups
        self.budget = budget
        self.move_cost = move_cost

    def plan(self, planner: Planner, course: Floats, expected_kva: Complexes, deadline: float) -> Candidate:
        """From the last step's `course`, and a guess at the devices' powers."""
        best = self._candidate(planner, self.budget.clipped(self.grid.start, course), expected_kva, None)
        trusts_prices = True
        for _ in range(MOST_PROPOSALS):
            if not best.attempt.finished or time.monotonic() >= deadline:
                break
            proposal = self._propose(best, trusts_prices)
            if (proposal == best.course).all():
                break
            candidate = self._candidate(planner, proposal, best.attempt.device_kva, best.attempt)
            if candidate.attempt.finished and self._better(candidate, best):
                best = candidate
            elif trusts_prices:
                # The gain was overrated. What remains is to mend violations, and to drop moves that serve nothing.
                trusts_prices = False
            else:
                break
        return best

    def _candidate(self, planner: Planner, course: Floats, device_kva: Complexes, last: Attempt | None) -> Candidate:
        grid = self.grid
        margins = grid.along(course, device_kva)[1] if (course != course[0]).any() else np.zeros_like(grid.ceilings)
        attempt = planner(grid.forecast(course[0], margins), last)
        # By the margins that the plan was made for: what its own powers change in them is no fault of the course.
        values = grid.values(grid.flow(course[0], attempt.device_kva)) + margins
        excess = values - grid.ceilings
        violation = sum(weight * np.maximum(part - NEGLIGIBLE, 0.0).sum() for part, weight in self._by_depth(excess))
        return Candidate(course, attempt, excess, float(violation))

    def _by_depth(self, excess: Floats) -> list[tuple[Floats, float]]:
        """The excess over the tightened limits, and over each of `DEPTHS`, with their weights."""
        margins = self.grid.safety_margins
        deeper = DEPTHS if margins.any() else ()
        return [(excess, 1.0), *((excess - share * margins, weight) for share, weight in deeper)]

    def _step_cost(self, attempt: Attempt) -> float:
        """In units of the objective. Where that is not money, a move must gain what a kW costs for one slot."""
        if attempt.problem is None:
            return 1.0
        level = attempt.problem.price_level
        money = attempt.problem.objective.money
        return max(self.move_cost * money, 1e-3 * level) if money else level

    def _better(self, new: Candidate, old: Candidate) -> bool:
        if abs(new.violation - old.violation) > NEGLIGIBLE + 1e-3 * old.violation:
            return new.violation < old.violation
        added = self._moves(new.course) - self._moves(old.course)
        if added < 0 and not old.attempt.prices()[2].any() and not new.attempt.prices()[2].any():
            return True  # The limits cost nothing either way, so the two costs differ only within their gaps.
        return new.attempt.cost + added * self._step_cost(old.attempt) < old.attempt.cost

    def _moves(self, course: Floats) -> float:
        return float(np.abs(np.diff(course, axis=0, prepend=[self.grid.start])).sum())

    def _propose(self, best: Candidate, trusts_prices: bool) -> Floats:
        """The course of each group in turn, with the devices' powers and the other groups held."""
        grid = self.grid
        course = best.course.copy()
        kind, element, multipliers = best.attempt.prices()
        if not (multipliers.any() or best.violation or self._moves(course)):
            return course
        priced_rows = grid.first_row[kind] + element
        prices = multipliers * np.array(UNITS)[kind, None]
        row_kind = np.searchsorted(grid.first_row, np.arange(len(best.excess)), side="right") - 1
        excess = best.excess.copy()
        device_kva = best.attempt.device_kva
        here = grid.values(grid.flow(best.course[0], device_kva))
        for group in self.groups:
            least = max(grid.controls.actuators[at].least - grid.start[at] for at in group)
            most = min(grid.controls.actuators[at].most - grid.start[at] for at in group)
            offsets = np.arange(np.ceil(least), np.floor(most) + 1)
            present = course[:, group[0]] - grid.start[group[0]]
            if len(offsets) < 2:
                continue
            step = 1.0 if present[0] < offsets[-1] else -1.0
            slope = step * change(grid.values(grid.flow(stepped(best.course[0], group, step), device_kva)), here)
            steps = offsets - present[:, None]
            # A price holds only until its limit ceases to bind, so no more than one step's gain is believed.
            per_step = (prices * slope[priced_rows]).sum(axis=0)[:, None]
            cost = np.maximum(per_step * steps, -np.abs(per_step) * trusts_prices)
            step_cost = len(group) * self._step_cost(best.attempt)
            # Where a limit has a price and is kept, the devices will make way at that price.
            yielding = np.array([prices[kind == each].any(axis=0) for each in range(len(grid.first_row))])
            yielding &= np.maximum.reduceat(excess, grid.first_row) <= NEGLIGIBLE
            slack = np.where(yielding[row_kind], np.abs(slope), 0.0)
            violation = sum(weight * _violations(part, slope, steps, slack) for part, weight in self._by_depth(excess))
            worth = VIOLATION_FACTOR * (np.abs(per_step).sum() + 2 * FARTHEST * step_cost)
            cost = np.where(np.abs(steps) <= FARTHEST, cost + worth * violation, np.inf)
            chosen = offsets[cheapest_course(cost, int(np.argmin(np.abs(offsets))), step_cost, self.budget.of(group))]
            excess += slope * (chosen - present)
            course[:, group] = np.take(grid.start, group) + chosen[:, None]
        return course


def _violations(excess: Floats, slope: Floats, steps: Floats, slack: Floats) -> Floats:
    """`(slots, positions)`: the sum of all excesses beyond `slack` after `steps`, if those are at most `FARTHEST`."""
    reach = FARTHEST * np.abs(slope)
    rows, slots = np.nonzero((excess + reach > NEGLIGIBLE) & (reach > NEGLIGIBLE))
    over = excess[rows, slots] - slack[rows, slots] - NEGLIGIBLE
    by_step = [
        np.bincount(slots, np.maximum(over + step * slope[rows, slots], 0.0), len(steps))
        for step in range(-FARTHEST, FARTHEST + 1)
    ]
    index = np.clip(np.rint(steps), -FARTHEST, FARTHEST).astype(np.int64) + FARTHEST
    return np.take_along_axis(np.column_stack(by_step), index, axis=1)
