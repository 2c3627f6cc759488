"""Convex piecewise-linear prices on an agent's amounts, and their place in its HiGHS models."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from controllers.milp.highs import HighsModel
from grid_models.arrays import Floats, Ints


class Curve(NamedTuple):
    kinks: Floats
    """`(amounts, k)`, rising."""
    slopes: Floats
    """`(amounts, k + 1)`, rising."""

    def value(self, amount: Floats) -> float:
        """Up to a constant."""
        beyond = np.maximum(amount[:, None] - self.kinks, 0.0)
        return float(self.slopes[:, 0] @ amount + np.vdot(np.diff(self.slopes), beyond))


class Allocation:
    """The cost of `eta` in (20) and (22), `sum(price * max(sign * amount - limit, 0))`, as a curve.

    An agent's programme then needs one row for each slot, however many scenarios there are.
    """

    def __init__(self, sign: Floats, limit: Floats, price: Floats) -> None:
        self.sign = sign
        self.price = price
        self._order = np.arange(len(sign))[:, None], np.argsort(sign * limit, axis=1)
        falling = -(price * (sign < 0)).sum(axis=1, keepdims=True)
        self.curve = Curve((sign * limit)[self._order], np.hstack([falling, price[self._order]]).cumsum(axis=1))

    def multipliers(self, slope: Floats) -> Floats:
        """Those of the rows, from the curve's slope at the optimum, `(amounts,)`."""
        passed = np.empty_like(self.price)
        passed[self._order] = np.clip(slope[:, None] - self.curve.slopes[:, :-1], 0.0, self.price[self._order])
        return np.where(self.sign > 0, passed, self.price - passed)


class CurveColumns:
    """Columns, one for each piece of a curve, that add up to the amounts in `rows` of a model."""

    def __init__(self, model: HighsModel, rows: Ints, kinks: int) -> None:
        count = len(rows) * (kinks + 1)
        entries = sparse.csr_array((-np.ones(count), rows.repeat(kinks + 1), np.arange(count + 1)))
        self.model = model
        self.rows = rows
        self.columns = model.add_columns(np.zeros(count), 0.0, 0.0, entries=entries).astype(np.int32)
        self._lower, self._upper = np.zeros((2, len(rows), kinks + 1))
        self._lower[:, 0] = -np.inf
        self._upper[:, -1] = np.inf

    def set(self, curve: Curve) -> None:
        self._upper[:, 0] = curve.kinks[:, 0]
        self._upper[:, 1:-1] = np.diff(curve.kinks)
        # Straight to HiGHS, since this runs for every agent in every iteration.
        highs = self.model.highs
        count = len(self.columns)
        highs.changeColsBounds(count, self.columns, self._lower.ravel(), self._upper.ravel())
        highs.changeColsCost(count, self.columns, curve.slopes.ravel())

    def slope(self) -> Floats:
        """After a linear solve: that of the curve at the optimum."""
        return self.model.row_prices()[self.rows]
