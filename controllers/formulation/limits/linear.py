"""Shared limits as rows of a linear model over the totals."""

from copy import copy
from typing import Self

import numpy as np

from controllers.formulation.limits.block_matrix import RowGroups
from grid_models.arrays import Bools, Floats

RELIEF_SLACK = 0.005
"""The share of the best relief that an eased bound gives back. At the very edge of what the devices can do, the
multipliers would have no bound, and an iteration would not end."""
GIVING_WAY = 3.0
"""The factor by which the first slot's share grows each time that a slow method finds its bounds out of reach."""
INTERIOR = 0.5
"""In tolerances: for the same reason, the room that a bound leaves around a plan that is known to be possible."""
REFERENCE_INTERIOR = 0.25
"""The share of that room around the first stage's plan, which has left some itself: see `Limits.inner_bound`."""


class Limits:
    """`matrix @ totals <= bound`, in every slot.

    Idle devices may already break a limit. `ease` then moves its bound to what the devices can reach, after which
    `hold` checks all bounds. For a method that does not call it, a negative bound is soft: see
    `Problem.excess_prices`.
    """

    compliance: Floats | None = None
    """`(rows,)`, if some rows are penalties: exceeding one by `v` costs `v^2 / (2 compliance)`. Zero is a hard row."""
    first_slack = RELIEF_SLACK
    """The share of the best relief that the first slot's bounds give back. As it grows, it eats into margins too."""
    _groups: RowGroups | None = None
    _idle: Floats | None = None
    _reference: Floats | None = None
    _margin: Floats | float = 0.0
    """`(rows, slots)`: the part of each bound's tightness that is only caution. It uses up room, but asks no relief."""
    _least_reachable: Floats | float = -np.inf
    """`(rows, slots)`: the least that the devices' ratings allow each row to be, if that is known."""

    def __init__(self, matrix: Floats, bound: Floats, tolerance: Floats) -> None:
        self.matrix = matrix
        """`(rows, ports)`. Replaced, never changed in place, so that a method can tell when to factorise again."""
        self.tolerance = tolerance
        """`(rows, slots)` or `(rows, 1)`: an excess this small counts as none."""
        self.multipliers = np.zeros_like(bound)
        """`(rows, slots)`: a method may keep its prices here, to find them again at the next step."""
        self._require(bound)

    @classmethod
    def none(cls, ports: int, slots: int) -> "Limits":
        return cls(np.zeros((0, ports)), np.zeros((0, slots)), np.zeros((0, 1)))

    def copy(self) -> Self:
        """A copy that a method can correct and price without changing these limits. The grid is shared."""
        twin = copy(self)
        twin.bound = self.bound.copy()
        twin.tolerance = self.tolerance.copy()
        twin.multipliers = self.multipliers.copy()
        return twin

    @property
    def groups(self) -> RowGroups:
        """The matrix, for products."""
        if self._groups is None or self._groups.matrix is not self.matrix:
            self._groups = RowGroups(self.matrix)
        return self._groups

    @property
    def eased(self) -> bool:
        return self._idle is not None

    def excess(self, totals: Floats) -> Floats:
        """`(rows, slots)`, negative where there is room."""
        return self.groups.times(totals) - self.bound

    def hard_excess(self, totals: Floats) -> Floats:
        """`excess`, with zeros in the rows that are penalties."""
        excess = self.excess(totals)
        if self.compliance is not None:
            excess[self.compliance > 0] = 0.0
        return excess

    def hold(self, totals: Floats) -> bool:
        """Whether the hard bounds hold."""
        broken = self.excess(totals) > self.tolerance
        return not (broken if self.eased else broken & ~self.soft).any()

    def worse_than_idle(self, totals: Floats) -> Bools:
        """`(slots,)`: those in which a limit is broken, and further than by idle devices."""
        allowed = np.maximum(self.bound, self.required + self.idle_excess)
        return np.count_nonzero(self.groups.times(totals) - allowed > self.tolerance, axis=0) > 0

    def correct(self, totals: Floats) -> bool:
        """Make the rows exact at `totals`, adding any that they break. False if they could not be made exact.

        A method has finished when its plan is good enough for the rows as corrected at that plan. New rows are
        appended, so existing ones keep their places. Fixed rows, as here, are exact already.
        """
        return True

    def ease(self, idle: Floats, reference: Floats | None = None) -> None:
        """Move each bound that the totals `idle` break to where they leave its row, so that it is made no worse.

        `reference` are totals that the devices can reach and that break those bounds less. The bounds then ask for
        nearly all of that relief. Both hold through later corrections.
        """
        self._idle = idle
        self._reference = reference
        self.first_slack = RELIEF_SLACK
        self._require(self._room_left, self._guard)

    def refine(self) -> None:
        """From now on corrections make a closer model, at more cost. A method asks if it is slow or sensitive."""

    def keep_slopes(self) -> None:
        """Stop priced rows from following the plan, since the multipliers of now must prove a bound later."""

    def give_way(self, totals: Floats) -> None:
        """If `totals` break a soft bound of the first slot, the next correction asks less relief and caution there.

        A method calls it once it has had time to meet those bounds.
        """
        if self.eased and (self.soft & (self.excess(totals) > self.tolerance))[:, 0].any():
            self.first_slack = min(GIVING_WAY * self.first_slack, 1.0)

    def second_difference(self, totals: Floats, move: Floats) -> Floats:
        """`(rows, slots)`: by how much what each row stands for bends, between `totals - move` and `totals + move`."""
        return np.zeros(self.bound.shape)

    def inner_bound(self) -> Floats:
        """Once eased: the bounds, less half of their `INTERIOR`. A plan that keeps these lies strictly within them."""
        assert self._idle is not None
        half = self._interior() / 2
        return np.maximum(self.bound - half, np.minimum(self.bound, self._times(self._idle) + half))

    def relievable(self) -> Bools:
        """`(rows, slots)`, once eased: the bounds that idle devices break, and that their ratings let them relieve."""
        assert self._idle is not None
        broken = self.idle_excess > self.tolerance
        if not broken.any():
            return broken
        return broken & (self._times(self._idle) - self._least_reachable > self.tolerance)

    def _uses(self) -> tuple[Floats, Floats | None]:
        """The rows' values at the idle and at the reference totals."""
        assert self._idle is not None
        return self._times(self._idle), None if self._reference is None else self._times(self._reference)

    def _times(self, totals: Floats) -> Floats:
        """Idle totals are mostly zero, and then need no product."""
        return self.groups.times(totals) if totals.any() else np.zeros((len(self.matrix), totals.shape[1]))

    def _require(self, room: Floats, guard: Floats | float = 0.0) -> None:
        """Set the bounds for limits that leave the rows `room`. They keep `guard` inside it, where idle devices can."""
        self._room_left = room
        self._guard = guard
        if self._idle is None:
            required = self.required = np.where(room >= 0, np.maximum(room - guard, 0.0), room - guard)
            """`(rows, slots)`: the bounds that the limits ask for, infinite where a row does not apply."""
            self.bound = np.maximum(required, self._least_reachable)
            """`(rows, slots)`: the bounds that a method plans with."""
            self.idle_excess = np.maximum(-required, 0.0)
            """`(rows, slots)`: by how much idle devices exceed the required bounds."""
            self.soft = self.bound < 0
            """`(rows, slots)`: the bounds that no plan is known to meet. Their multipliers have a ceiling."""
            return
        self._ease_bounds(room, guard)
        self._let_in(self._times(self._idle if self._reference is None else self._reference))

    def _ease_bounds(self, room: Floats, guard: Floats | float) -> None:
        idle_use, reference_use = self._uses()
        limit = room + self._margin
        required = self.required = np.maximum(room - guard, np.where(idle_use <= limit, idle_use, limit - guard))
        easing = self.idle_excess = np.maximum(idle_use - required, 0.0)
        bound = required + easing
        if reference_use is not None:
            left = np.maximum(reference_use - required, 0.0)
            slack = np.minimum(left, np.maximum(RELIEF_SLACK * (easing - left), self.tolerance))
            slack[:, 0] += (self.first_slack - RELIEF_SLACK) * np.maximum(easing - left, 0.0)[:, 0]
            # Many plans leave the least violation. They differ only in the other rows, which must not follow any one.
            bound = np.maximum(bound, idle_use + self._interior())
            bound = np.where(self.relievable(), np.minimum(bound, required + left + slack), bound)
        self.bound = np.maximum(bound, self._least_reachable)

    def _interior(self) -> Floats:
        """`(rows, slots)`: `INTERIOR` in the rows' units. The first slot is acted on, and has a tenth of it."""
        interior = INTERIOR * np.broadcast_to(self.tolerance, self.required.shape)
        interior[:, 0] *= 0.1
        return interior

    def _let_in(self, known: Floats) -> None:
        """Widen the bounds around the rows' values at a plan that is `known` to be possible.

        Far from the plan, a row's linear model can shut out totals that the grid itself would take. Later slots let
        them in, so that the problem has a solution. The first must be exact, and its bound becomes soft instead.
        """
        tolerance = np.broadcast_to(self.tolerance, known.shape)
        inside = known + self._interior() * (1.0 if self._reference is None else REFERENCE_INTERIOR)
        caution = np.broadcast_to(np.maximum(self._margin, 0.0), known.shape)[:, 0]
        widest = self.bound[:, 0] + INTERIOR * tolerance[:, 0] + (self.first_slack - RELIEF_SLACK) * caution
        inside[:, 0] = np.minimum(inside[:, 0], widest)
        self.bound = np.maximum(self.bound, inside)
        self.soft = known > self.bound
