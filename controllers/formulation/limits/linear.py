"""Shared limits as rows of a linear model over the totals."""

from copy import copy
from typing import Self

import numpy as np

from controllers.formulation.limits.block_matrix import RowGroups
from grid_models.arrays import Floats


class Limits:
    """`matrix @ totals <= bound`, in every slot.

    A negative bound is one that idle devices already break. It is soft: exceeding it costs `Problem.excess_prices`.
    All other bounds are hard.
    """

    _groups: RowGroups | None = None

    def __init__(self, matrix: Floats, bound: Floats, tolerance: Floats) -> None:
        self.matrix = matrix
        """`(rows, ports)`. Replaced, never changed in place, so that a method can tell when to factorise again."""
        self.bound = bound
        """`(rows, slots)`, infinite where a row does not apply."""
        self.tolerance = tolerance
        """`(rows, slots)` or `(rows, 1)`: an excess this small counts as none."""
        self.multipliers = np.zeros_like(bound)
        """`(rows, slots)`: a method may keep its prices here, to find them again at the next step."""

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

    def excess(self, totals: Floats) -> Floats:
        """`(rows, slots)`, negative where there is room."""
        return self.groups.times(totals) - self.bound

    def hold(self, totals: Floats) -> bool:
        """Whether the hard rows hold."""
        return not ((self.excess(totals) > self.tolerance) & (self.bound >= 0)).any()

    def correct(self, totals: Floats) -> bool:
        """Make the rows exact at `totals`, adding any that they break. False if they could not be made exact.

        A method has finished when its plan is good enough for the rows as corrected at that plan. New rows are
        appended, so existing ones keep their places. Fixed rows, as here, are exact already.
        """
        return True
