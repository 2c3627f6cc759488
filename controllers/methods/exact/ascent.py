"""Subgradient steps on the prices of the shared rows, and on the multipliers that make perceptions agree."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from controllers.methods.exact.rows import Rows
from grid_models.arrays import Floats


@dataclass(frozen=True)
class Relaxed:
    """The blocks' answers to one set of multipliers."""

    value: float
    """No combination that is yet to be explored costs less."""
    prices: Floats
    multipliers: list[Floats]
    """For each block, `(perceiving blocks, its binaries or options)`, with columns that sum to 0."""
    total: Floats
    """Of the contributions."""
    perceptions: list[Floats]
    """In the shapes of `multipliers`."""
    unlisted: list[int | None]
    """The label of each block's best pattern among those not listed."""


class Ascent:
    """A step length that is given is the thesis's constant. Otherwise it is Polyak's, which needs no units."""

    def __init__(self, rows: Rows, prices: Floats, price_step: float | None, consensus_step: float | None) -> None:
        self._rows = rows
        self._price_step = price_step
        self._consensus_step = consensus_step
        self.prices = prices
        self.multipliers: list[Floats] = []
        self._boldness = 0.5

    def climb(
        self,
        relax: Callable[[Floats, list[Floats]], Relaxed],
        steps: int,
        price_steps: int,
        target: Callable[[], float],
    ) -> Iterator[Relaxed]:
        """The prices move in the first `price_steps` only. `target` gives the best cost known."""
        best = None
        for step in range(steps):
            yield (point := relax(self.prices, self.multipliers))
            if best is not None:
                self._boldness = np.clip(self._boldness * (1.3 if point.value > best.value else 0.8), 0.01, 2.0)
            if best is None or point.value > best.value:
                best = point
            if not self._step(point, step < price_steps, target()):
                break
        if best is not None and self._price_step is None:
            self.prices = best.prices
            if self._consensus_step is None:
                self.multipliers = best.multipliers

    def _step(self, point: Relaxed, move_prices: bool, target: float) -> bool:
        """False if there is no direction to go in."""
        rows = self._rows
        excess = (point.total - rows.priced(point.prices, point.total)) * move_prices
        discord = [seen - seen.mean(axis=0) for seen in point.perceptions]
        if (slope := ((excess / rows.scale) ** 2).sum() + sum((part**2).sum() for part in discord)) < 1e-18:
            return False
        rise = target - point.value if target < math.inf else 0.1 * max(abs(point.value), 1.0)
        length = self._boldness * rise / slope
        self.prices = rows.allowed(point.prices + (self._price_step or length / rows.scale**2) * excess)
        pairs = zip(point.multipliers, discord, strict=True)
        self.multipliers = [old + (self._consensus_step or length) * part for old, part in pairs]
        return True
