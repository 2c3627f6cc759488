"""The corners of the sites' envelopes, and the one that is worst for a linear function."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from grid_models.arrays import Complexes, Floats, Ints


@dataclass(frozen=True, eq=False)
class Corners:
    """An *outlet* is a place where a site draws. Arrays are `(outlets,)`, ordered by site; each site has one.

    At a corner, each site's meter is at one of its two limits. Its own loads stay as forecast, the difference flows at
    one of its outlets, and its reactive power is at one end of its range. A corner is `(sites,)` of codes:
    4 outlet + 2 exporting + capacitive.
    """

    site: Ints
    spread: sparse.csr_array
    """`(outlets, terminals)`: the share of its power that flows at each terminal."""
    own_kw: Floats
    kvar_per_kw: float
    """How far a site's reactive power may stray from its forecast, per kW that pass its meter."""

    @cached_property
    def _first(self) -> Ints:
        return np.flatnonzero(np.diff(self.site, prepend=-1))

    @cached_property
    def site_kw(self) -> Floats:
        """`(sites,)`: what the own loads draw."""
        return np.add.reduceat(self.own_kw, self._first)

    @property
    def alike(self) -> Ints:
        """`(2, sites)`: the corners at which all import, and at which all export."""
        return 4 * self._first + np.array([[0], [2]])

    def worst(self, slopes: Floats, widths: Floats) -> Ints:
        """`(rows, sites)`: where each function is greatest. `slopes` are `(rows, 2, outlets)`, per kW and per kvar."""
        gains = self._gains(slopes, widths)
        gain = np.maximum(*gains)
        outlet = np.broadcast_to(np.arange(len(self.site)), gain.shape)
        code = 4 * outlet + 2 * (gains[1] > gains[0]) + ((slopes[:, 1] < 0) & (self.kvar_per_kw > 0))
        if len(self.site) == len(self._first):
            return code
        is_best = gain == np.maximum.reduceat(gain, self._first, axis=1)[:, self.site]
        return np.minimum.reduceat(np.where(is_best, code, 4 * len(self.site)), self._first, axis=1)

    def greatest(self, slopes: Floats, widths: Floats) -> Floats:
        """`(rows,)`: each function at its `worst` corner, less its value with no active power at any site."""
        gain = np.maximum(*self._gains(slopes, widths))
        if len(self.site) > len(self._first):
            gain = np.maximum.reduceat(gain, self._first, axis=1)
        return gain.sum(axis=1) + slopes[:, 0] @ self.own_kw

    def _gains(self, slopes: Floats, widths: Floats) -> tuple[Floats, Floats]:
        imports, exports = widths[:, self.site]
        own_kw = self.site_kw[self.site]
        importing = slopes[:, 0] * (imports - own_kw)
        exporting = slopes[:, 0] * (-exports - own_kw)
        if not self.kvar_per_kw:
            return importing, exporting
        reactive = self.kvar_per_kw * abs(slopes[:, 1])
        return importing + reactive * imports, exporting + reactive * exports

    def powers(self, corners: Ints, widths: Floats) -> Complexes:
        """`(outlets, corners)`, in kVA. The forecast reactive power is not in it."""
        outlet, exporting, per_kw = self._decoded(corners)
        kva = np.repeat(self.own_kw[:, None] + 0j, len(corners), axis=1)
        width = np.take_along_axis(widths, exporting, axis=0)
        kva[outlet, np.arange(len(corners))[:, None]] += per_kw * width - self.site_kw
        return kva

    def by_width(self, slopes: Floats, corners: Ints) -> Floats:
        """`(rows, 2, sites)`: how each function grows with the widths, at the row's own corner."""
        outlet, exporting, per_kw = self._decoded(corners)
        by_kw, by_kvar = (np.take_along_axis(slopes[:, part], outlet, axis=1) for part in (0, 1))
        growth = np.maximum(by_kw * per_kw.real + by_kvar * per_kw.imag, 0.0)
        return np.stack([growth * (1 - exporting), growth * exporting], axis=1)

    def beside(self, corner: Ints) -> Ints:
        """`(corners, sites)`: those that differ from `corner` at one site at most."""
        codes = np.arange(0, 4 * len(self.site), 1 if self.kvar_per_kw else 2)
        corners = np.tile(corner, (len(codes), 1))
        corners[np.arange(len(codes)), self.site[codes >> 2]] = codes
        return corners

    def _decoded(self, corners: Ints) -> tuple[Ints, Ints, Complexes]:
        exporting = corners >> 1 & 1
        return corners >> 2, exporting, 1 - 2 * exporting + 1j * self.kvar_per_kw * (1 - 2 * (corners & 1))
