"""A region's side of the blend: the dispatches that it has offered, which never leave it."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from controllers.methods.release_and_fix.unit_subproblem import Plants
from grid_models.arrays import Floats


class DispatchOffer(NamedTuple):
    cost: float
    rows: Floats
    """`(totals + lines, slots)`: the region's totals, and its part of the watched lines' flows."""


class Offers:
    def __init__(self, plants: Plants | None, totals: int, factors: Floats, idle_mw: Floats, price: Floats) -> None:
        """`factors`, `(lines, nodes with plants)`, turn outputs into flows. `idle_mw` is what the demand makes flow.

        `price` is that of the plants' quantities as ADMM left it.
        """
        self._plants = plants
        self._to_rows = linalg.block_diag(np.eye(totals), factors)
        self._idle = np.vstack([np.zeros((totals, idle_mw.shape[1])), idle_mw])
        self._price = price
        self._made = [plants.x] if plants else []
        self._released: tuple[Floats, Floats | None]

    def present(self) -> DispatchOffer:
        if self._plants is None:
            return DispatchOffer(0.0, self._idle)
        return DispatchOffer(self._plants.cost(), self._to_rows @ self._plants.quantities + self._idle)

    def take(self, weights: Floats) -> None:
        if self._plants is not None:
            self._plants.x = weights @ np.array(self._made) / weights.sum()

    def propose(self, weights: Floats, price: Floats, share: float, pull: float) -> DispatchOffer:
        """The best dispatch near the blend, once its prices have moved by `share` towards these prices of the rows."""
        plants = self._plants
        assert plants is not None
        self.take(weights)
        blend = plants.x
        self._price = self._price + share * (self._to_rows.T @ price - self._price)
        plants.aim(self._price, plants.quantities, np.full(len(plants.size), pull))
        plants.solve(fixed=True)
        self._made.append(plants.x)
        offer = self.present()
        plants.x = blend
        return offer

    def try_switch(
        self, aim: tuple[Floats, Floats], price: Floats, needed: Floats, tolerance: float, seconds: float
    ) -> tuple[float, Floats]:
        """Seek binaries with which its rows are worth `needed` more at `price`: their gain, and their part of `needed`.

        `needed` is `(slots,)`. All else is valued at `aim`, ADMM's prices and penalties, so that little else changes.
        """
        plants = self._plants
        slots = np.flatnonzero(needed)
        relief = np.zeros(len(needed))
        assert plants is not None
        before = (plants.x, plants.pattern)
        quantities = plants.quantities
        terms = ((self._to_rows.T @ price) * np.eye(plants.slots)[slots, None, :]).reshape(len(slots), -1)
        plants.aim(aim[0], quantities, aim[1])
        gain, relief[slots] = plants.release_for(terms, terms @ quantities.ravel() + needed[slots], tolerance, seconds)
        self._released = (plants.x, plants.pattern)
        plants.x, plants.pattern = before
        return gain, relief

    def switch(self) -> DispatchOffer:
        """Keep the binaries that it has tried. Earlier offers get no weight from now on."""
        assert self._plants is not None
        self._plants.x, self._plants.pattern = self._released
        self._made.append(self._plants.x)
        return self.present()
