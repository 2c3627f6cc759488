"""The cheapest course of one tap changer, under a cost for each step and a limit on the steps of each day."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from grid_models.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class MoveBudget:
    per_day: int
    used: Floats
    """`(actuators,)`: the steps made so far on the day of the first slot."""
    new_day: Bools
    """`(slots,)`: where a later day begins."""

    def of(self, group: Sequence[int]) -> Self:
        return replace(self, used=self.used[list(group)])

    def clipped(self, start: Sequence[float], course: Floats) -> Floats:
        """`course` as far as the budget lets it be followed from `start`, in whole steps."""
        left = np.floor(np.maximum(self.per_day - self.used, 0.0))
        positions = np.array(start, float)
        followed = np.empty_like(course)
        for slot, wanted in enumerate(course):
            if self.new_day[slot]:
                left[:] = self.per_day
            move = np.clip(np.trunc(wanted - positions), -left, left)
            left -= np.abs(move)
            followed[slot] = positions = positions + move
        return followed


def cheapest_course(cost: Floats, start: int, step_cost: float, budget: MoveBudget) -> Ints:
    """`(slots,)`: the columns of `cost` `(slots, positions)` to be in, coming from `start`. Ties put a move off.

    The state of the dynamic programme is the position and the steps that are left for the day.
    """
    slots, positions = cost.shape
    most = min(budget.per_day, slots * (positions - 1))
    distance = np.abs(np.arange(positions)[:, None] - np.arange(positions))
    # By the position before a move, the one after it, and the steps left before it.
    left_after = np.arange(most + 1) - distance[:, :, None]
    moving = np.where(left_after >= 0, step_cost * distance[:, :, None], np.inf)
    left_after = np.maximum(left_after, 0)
    columns = np.arange(positions)[None, :, None]
    ahead = np.zeros((positions, most + 1))
    choices = np.empty((slots, positions, most + 1), np.int64)
    for slot in reversed(range(slots)):
        # A hair more for each earlier slot breaks the ties.
        total = moving * (1 + 1e-6 * (slots - slot)) + (cost[slot, :, None] + ahead)[columns, left_after]
        choices[slot] = total.argmin(axis=1)
        ahead = total.min(axis=1)
        if budget.new_day[slot]:
            ahead[:] = ahead[:, -1:]
    left = int(np.clip(budget.per_day - np.ceil(budget.used.max()), 0, most))
    course = np.empty(slots, np.int64)
    position = start
    for slot in range(slots):
        left = most if budget.new_day[slot] else left
        course[slot] = choices[slot, position, left]
        left -= abs(course[slot] - position)
        position = course[slot]
    return course
