"""The forecast of the grid, split into the sites' active power and all the rest."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from controllers.formulation.envelopes.corners import Corners
from grid_models.arrays import Bools, Complexes, Floats, Ints
from grid_models.sites.sites import Sites


@dataclass(frozen=True)
class SiteOutlook:
    corners: Corners
    """Of the first slot."""
    background_kva: Complexes
    fixed_kva: Complexes
    """`(terminals, slots)`: all but the sites' active power. The second does not depend on the voltage."""
    own_kw: Floats
    """`(sites, slots)`."""

    @classmethod
    def of(
        cls,
        sites: Sites,
        device_terminals: Mapping[int, set[int]],
        background_kva: Complexes,
        own_kva: Complexes,
        outside_kva: Complexes,
        kvar_per_kw: float,
    ) -> Self:
        """`own_kva` is the part of `background_kva` for each row of `sites.own`. `device_terminals` are by site."""
        own = sites.own
        background_kva = background_kva.copy()
        np.subtract.at(background_kva, own.terminal, own_kva)
        fixed_kva = np.repeat(outside_kva[:, None], own_kva.shape[1], axis=1)
        np.add.at(fixed_kva, own.terminal, 1j * own_kva.imag)
        own_kw = np.zeros((len(sites), own_kva.shape[1]))
        np.add.at(own_kw, own.site, own_kva.real)
        corners = _corners(sites, device_terminals, own_kva[:, 0].real, len(background_kva), kvar_per_kw)
        # Where the elements of one outlet differ in sign, what flows between them stays.
        circling_kw = np.bincount(own.terminal, own_kva[:, 0].real, len(fixed_kva)) - corners.own_kw @ corners.spread
        return cls(corners, background_kva, fixed_kva + circling_kw[:, None], own_kw)

    def supplied(self, terminals: Bools) -> Bools:
        """`(sites,)`: those with an outlet at one of the supplied `terminals`."""
        return np.bincount(self.corners.site, self.corners.spread @ terminals.astype(float)) > 0


def _corners(
    sites: Sites, device_terminals: Mapping[int, set[int]], row_kw: Floats, terminals: int, kvar_per_kw: float
) -> Corners:
    """A site's own loads are one outlet, its own generators another, and so is each terminal that has its devices."""
    own = sites.own
    groups: list[dict[bool, list[int]]] = [{} for _ in range(len(sites))]
    for row, (site, generates) in enumerate(zip(own.site.tolist(), own.generates.tolist(), strict=True)):
        groups[site].setdefault(generates, []).append(row)
    outlets: list[tuple[int, Ints, Floats, float]] = []
    for site, by_kind in enumerate(groups):
        single_kw = dict.fromkeys(sorted(device_terminals.get(site, ())), 0.0)
        count = len(outlets)
        for rows in by_kind.values():
            at = own.terminal[rows]
            if (at == at[0]).all():
                single_kw[int(at[0])] = single_kw.get(int(at[0]), 0.0) + row_kw[rows].sum()
            else:
                size_kw = abs(row_kw[rows]) + 1e-9
                outlets.append((site, at, size_kw / size_kw.sum(), row_kw[rows].sum()))
        outlets += [(site, np.array([terminal]), np.ones(1), kw) for terminal, kw in single_kw.items()]
        if len(outlets) == count:
            # It has no element, and its devices have yet to come. Its bus may be known.
            known = sites.terminals[site][:1]
            outlets.append((site, known if len(known) else np.zeros(1, np.int64), np.full(1, float(len(known))), 0.0))
    site_of, places, shares, own_kw = zip(*outlets, strict=True)
    first = np.cumsum([0, *map(len, places)])
    spread = sparse.csr_array((np.concatenate(shares), np.concatenate(places), first), (len(outlets), terminals))
    return Corners(np.array(site_of), spread, np.array(own_kw, float), kvar_per_kw)
