"""The sites' meters: a convex cost of what passes each one, inside the limits of its connection."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from controllers.formulation.sites.connections import SIDES, ConnectionLimits
from controllers.formulation.sites.meter_kernels import add_ports, cut_to_best_peaks, worst_excess
from grid_models.arrays import Bools, Floats, Ints

RELIEF_UNIT_KW = 0.03
RELIEF_UNIT_SHARE = 3e-3
"""In the search for the least violation, an excess of the larger of these weighs as much as one tolerance of any row.
The share is of the largest power at a meter that can be relieved. Without it, large sites would outweigh the grid."""


@dataclass(frozen=True, eq=False)
class SiteMeters:
    """The part of the objective that `Objective.price`, which holds the import prices, leaves out.

    With n the kW that pass a meter, that is `spread . max(-n, 0) + demand_charge max(max(n) - peak_kw, 0)`, and what
    the site's own load pays at the import price. Arrays are `(meters, slots)` unless they say otherwise. Only sites
    with devices have a meter here.
    """

    site: Ints
    """`(meters,)`: the position of each in `SiteForecast`."""
    gather: sp.csr_array
    """`(meters, ports)`: sums the kW of a site's nodes."""
    own_kw: Floats
    own_cost: float
    spread: Floats
    """The import price less the export price, per kW and slot. It is never negative."""
    demand_charge: Floats
    peak_kw: Floats
    """`(meters,)`: as in `SiteForecast`, and so is `period`."""
    period: Ints
    limits: ConnectionLimits
    prices: Floats
    """What each meter adds to the price at its nodes: the multiplier of its balance. A method keeps them here."""
    aim_kw: Floats | None = None
    weight: float = 0.0
    """In the search for the least violation, passing `aim_kw`, `(2, meters, slots)`, by v costs `weight v^2 / 2`."""

    def net_kw(self, totals: Floats) -> Floats:
        """What passes the meters, positive for import."""
        net_kw = self.own_kw.copy()
        add_ports(self.gather.indptr, self.gather.indices, np.ascontiguousarray(totals, float), net_kw)
        return net_kw

    def add_prices(self, prices: Floats, adder: Floats) -> None:
        """Add the meters' `prices` to those of their ports in `adder`."""
        adder[self.gather.indices] += prices.repeat(np.diff(self.gather.indptr), axis=0)

    def value(self, totals: Floats) -> float:
        net_kw = self.net_kw(totals)
        charges = sum(
            float(self.demand_charge @ (np.where(within, net_kw, 0.0).max(axis=1) - free_kw).clip(0.0))
            for within, free_kw in self._periods
        )
        return self.own_cost + float(self._slot_costs(net_kw).sum()) + charges

    def peaks_kw(self, totals: Floats) -> Floats:
        """The peak that is charged for each slot's billing period. Zero where there is no charge."""
        net_kw = self.net_kw(totals)
        peaks_kw = np.zeros_like(net_kw)
        for within, free_kw in self._periods:
            peaks_kw += within * np.maximum((within * net_kw).max(axis=1), free_kw)[:, None]
        return peaks_kw

    def worst_excess(self, totals: Floats) -> float:
        """Over the bounds of the connections, in their tolerances."""
        if not self.limits.any:
            return 0.0
        return worst_excess(self.net_kw(totals), self.limits.bound, self.limits.tolerance)

    def hold(self, totals: Floats) -> bool:
        return self.worst_excess(totals) <= 1

    def conjugate(self, prices: Floats, totals: Floats, power_bounds: tuple[Floats, Floats]) -> float:
        """The most that the devices could pay at `prices`, less `value`: what the dual function subtracts.

        As in `duality.dual_constant`, no bound is taken tighter than `totals` leave it.
        """
        net_kw = self.net_kw(totals)
        least, most = map(self.net_kw, power_bounds)
        upper = np.maximum(np.minimum(self.limits.bound[0], most), net_kw)
        lower = np.minimum(np.maximum(-self.limits.bound[1], least), net_kw)
        charges = cut_to_best_peaks(prices, lower, upper, self.demand_charge, self.peak_kw, self.period)
        rising = prices > 0
        if self.aim_kw is None:
            best = np.where(rising, upper, np.where(prices + self.spread < 0, lower, 0.0))
        else:
            best = np.where(rising, self.aim_kw[0], -self.aim_kw[1]) + prices / self.weight
            best = np.where(prices == 0, np.clip(0.0, -self.aim_kw[1], self.aim_kw[0]), best)
        best = np.minimum(np.maximum(best, lower), upper)
        return float((prices * (best - self.own_kw) - self._slot_costs(best)).sum()) - charges - self.own_cost

    def mispricing(self, prices: Floats, totals: Floats, power_bounds: tuple[Floats, Floats]) -> float:
        """The meters' part of the duality gap. It is zero if `prices` are their marginal costs at `totals`."""
        paid = float(np.vdot(prices, self.net_kw(totals) - self.own_kw))
        return self.value(totals) + self.conjugate(prices, totals, power_bounds) - paid

    def convex_model(self, device_kw: Any) -> tuple[Any, list[Any]]:
        """`value` in cvxpy and its constraints, from an expression for `gather @ totals`."""
        import cvxpy as cp

        net_kw = self.own_kw + device_kw
        cost: Any = cp.Constant(self.own_cost)
        rules = []
        for side, bound in zip((1, -1), self.limits.bound, strict=True):
            if (where := np.isfinite(bound)).any():
                rules.append(side * net_kw[where] <= bound[where])
        if (where := self.spread > 0).any():
            cost += self.spread[where] @ cp.neg(net_kw[where])
        for within, free_kw in self._periods:
            charged = np.flatnonzero(within.any(axis=1))
            rise_kw = cp.Variable(len(charged), nonneg=True)
            meter = np.nonzero(within[charged])[0]
            rules.append(net_kw[within] <= free_kw[charged][meter] + rise_kw[meter])
            cost += self.demand_charge[charged] @ rise_kw
        for side, aim_kw in zip((1, -1), () if self.aim_kw is None else self.aim_kw, strict=False):
            if (where := np.isfinite(aim_kw)).any():
                cost += 0.5 * self.weight * cp.sum_squares(cp.pos(side * net_kw[where] - aim_kw[where]))
        return cost, rules

    def with_fixed(self, fixed: Floats) -> Self:
        """The meters of the remaining devices, when others keep to the totals `fixed`."""
        own_kw = self.net_kw(fixed)
        limits = ConnectionLimits(self.limits.limit_kw, own_kw)
        return replace(self, own_kw=own_kw, limits=limits, prices=self.prices.copy())

    def ease(self, idle: Floats, reference: Floats | None = None) -> None:
        """See `Limits.ease`."""
        self.limits.ease(self.net_kw(idle), None if reference is None else self.net_kw(reference))

    def relievable(self, idle: Floats, power_bounds: tuple[Floats, Floats]) -> Bools:
        """`(2, meters, slots)`: the limits that idle devices break, and that their ratings let them relieve."""
        tolerance = self.limits.tolerance
        broken = self.limits.idle_excess > tolerance
        if not broken.any():
            return broken
        return broken & (SIDES * np.stack([self.gather @ (idle - edge) for edge in power_bounds]) > tolerance)

    def relief_unit_kw(self, relievable: Bools) -> float:
        """See `RELIEF_UNIT_KW`."""
        idle_kw = (self.limits.required + self.limits.idle_excess)[relievable]
        return max(RELIEF_UNIT_KW, RELIEF_UNIT_SHARE * float(idle_kw.max(initial=0.0)))

    def for_relief(self, aim_kw: Floats, weight: float) -> Self:
        """The same limits with no bills, and with a penalty on passing `aim_kw`."""
        return replace(
            self,
            own_cost=0.0,
            spread=np.zeros_like(self.spread),
            demand_charge=np.zeros_like(self.demand_charge),
            prices=np.zeros_like(self.prices),
            aim_kw=aim_kw,
            weight=weight,
        )

    def _slot_costs(self, net_kw: Floats) -> Floats:
        if self.aim_kw is None:
            return self.spread * np.maximum(-net_kw, 0.0)
        return 0.5 * self.weight * np.square(np.maximum(SIDES * net_kw - self.aim_kw, 0.0)).sum(axis=0)

    @cached_property
    def _periods(self) -> list[tuple[Bools, Floats]]:
        """For each billing period, the slots under a demand charge, and the peaks that are already paid for."""
        charged = self.demand_charge[:, None] > 0
        return [
            ((self.period == period) & charged, self.peak_kw * (period == 0))
            for period in np.unique(self.period[charged[:, 0]])
        ]
