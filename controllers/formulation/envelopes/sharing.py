"""Sharing out what some linear bounds leave of the grid: equally, or for the greatest total."""

from typing import Literal

import numpy as np

from grid_models.arrays import Floats

Sharing = Literal["equal", "total"]
GRID_POINTS = 17
REFINEMENTS = 4


def share(sharing: Sharing, slopes: Floats, room: Floats, needs: Floats, caps: Floats) -> Floats:
    """Widths up to `caps` with `slopes . widths <= room`. `slopes`, `(rows, 2, sites)`, and `room` are at least 0.

    Each site first gets the width that it `needs`, or all get the same part of it.
    """
    needs = np.minimum(needs, caps)
    needed = np.tensordot(slopes, needs)
    floors = needs * np.min(room[needed > room] / needed[needed > room], initial=1.0)
    if not len(room):
        return caps
    return (_equal if sharing == "equal" else _greatest_total)(slopes, room, floors, caps)


class _Levels:
    """One direction, in which all sites have one width, the *level*, as far as their floors and caps allow."""

    def __init__(self, slopes: Floats, floors: Floats, caps: Floats) -> None:
        self._slopes = slopes
        self._floors = floors
        self._caps = caps
        self._kinks = np.unique([0 * caps, floors, caps])
        self._used = self.use(self._kinks)

    def widths(self, levels: Floats) -> Floats:
        """`(sites, levels)`."""
        return np.clip(levels, self._floors[:, None], self._caps[:, None])

    def use(self, levels: Floats) -> Floats:
        """`(rows, levels)`."""
        return self._slopes @ self.widths(levels)

    def highest(self, room: Floats) -> Floats:
        """The highest level that fits into each column of `room`, `(rows, columns)`."""
        kinks = self._kinks
        fitting = (self._used[:, :, None] <= room[:, None] * (1 + 1e-12)).all(axis=0).sum(axis=0)
        below = np.maximum(fitting - 1, 0)
        above = np.minimum(below + 1, len(kinks) - 1)
        rise = self._used[:, above] - self._used[:, below]
        part = np.divide(room - self._used[:, below], rise, out=np.ones_like(rise), where=rise > 0).min(axis=0)
        return kinks[below] + part.clip(0.0, 1.0) * (kinks[above] - kinks[below])


def _equal(slopes: Floats, room: Floats, floors: Floats, caps: Floats) -> Floats:
    """Where import and export use the same room, as across phases, the product of their totals is made greatest."""
    imports, exports = (_Levels(slopes[:, side], floors[side], caps[side]) for side in (0, 1))
    room = room[:, None]
    low = 0.0
    high = imports.highest(room - exports.use(np.zeros(1)))[0]
    for _ in range(REFINEMENTS):
        levels = np.linspace(low, high, GRID_POINTS)
        others = exports.highest(room - imports.use(levels))
        product = (imports.widths(levels).sum(axis=0) + 1e-9) * (exports.widths(others).sum(axis=0) + 1e-9)
        best = int(product.argmax())
        low = levels[max(best - 1, 0)]
        high = levels[min(best + 1, GRID_POINTS - 1)]
    return np.stack([imports.widths(levels)[:, best], exports.widths(others)[:, best]])


def _greatest_total(slopes: Floats, room: Floats, floors: Floats, caps: Floats) -> Floats:
    from scipy.optimize import linprog

    rows = slopes.reshape(len(room), -1)
    left = np.maximum(room - rows @ floors.ravel(), 0.0)
    scale = np.maximum(rows.max(axis=1), 1e-300)
    bounds = np.column_stack([np.zeros(caps.size), (caps - floors).ravel()])
    found = linprog(-np.ones(caps.size), rows / scale[:, None], np.minimum(left / scale, 1e15), bounds=bounds)
    if found.x is None:
        return _equal(slopes, room, floors, caps)
    return np.clip(floors + found.x.reshape(caps.shape), floors, caps)
