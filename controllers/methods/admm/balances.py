"""The sites' meters in ADMM. Each is one more agent, which the coordinator plays itself.

A meter takes a proximal step on its bill, inside the limits of its connection. The *balance* says that it passes what
the site's own load and devices draw. The coordinator's projection meets all balances in closed form, and their
multipliers are the meters' prices. See Kraning, Chu, Lavaei and Boyd, Dynamic Network Energy Management via Proximal
Message Passing.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from controllers.formulation.problem import Problem
from controllers.formulation.sites.meters import SiteMeters
from grid_models.arrays import Floats, Ints
from grid_models.compiling import kernel, subroutine

METER_WEIGHT = 1.0
"""A meter's rating, over the sum of those of its site's devices."""


class Balances:
    """Of the meters that can leave their import price: by export, at a limit, or at a peak. The others add nothing.

    As a device's point in `AgentGroup`, a meter's `_point` is reflected and drawn towards an anchor. It has the price
    worked in.
    """

    def __init__(self, problem: Problem, meters: SiteMeters, weight: Floats, totals: Floats) -> None:
        self.meters = meters
        least, most = map(meters.net_kw, problem.power_bounds)
        bound = meters.limits.bound
        aim_kw = np.full(bound.shape, np.inf) if meters.aim_kw is None else meters.aim_kw
        upper, lower = np.minimum(bound, aim_kw)
        bends = (most > upper) | (-least > lower) | ((least < 0) & (meters.spread > 0))
        rating_kw = meters.gather @ weight
        own = self._own = np.flatnonzero((bends.any(axis=1) | (meters.demand_charge > 0)) & (rating_kw > 0))
        self._prices = meters.prices[own]
        meters.prices[:] = 0.0
        meters.prices[own] = self._prices
        self._gather = meters.gather[own]
        self._port_weight = weight
        self._weight = METER_WEIGHT * rating_kw[own]
        self._stiffness = 1 / (rating_kw[own] + self._weight)
        """Times the penalty: by how much a meter's price rises with each kW that its balance is off."""
        self._own_kw = meters.own_kw[own]
        self._terms = (
            meters.spread[own],
            np.ascontiguousarray(bound[:, own]),
            np.ascontiguousarray(aim_kw[:, own]),
            float(meters.weight),
            meters.demand_charge[own],
            meters.peak_kw[own],
            meters.period[own],
        )
        self._net_kw = np.clip(meters.net_kw(totals), -bound[1], bound[0])[own]
        self.residual = 0.0
        """The meters' part of the squared length of the last step."""

    def __len__(self) -> int:
        return len(self._own)

    def restart(self, penalty: float) -> None:
        """Take the meters' powers and prices as points and anchors."""
        self._anchor_kw = self._net_kw.copy()
        self._anchor_prices = self._prices.copy()
        self._anchor = self._net_kw + (self._weight / penalty)[:, None] * self._prices
        self._point = self._anchor.copy()

    def reprice(self, prices: Floats) -> None:
        """`prices` are those of all meters."""
        self._prices = prices[self._own]
        self.meters.prices[self._own] = self._prices

    def moved(self) -> tuple[float, float]:
        """The weighted squares of how far the powers and the prices are from the anchor."""
        powers = np.square(self._net_kw - self._anchor_kw).sum(axis=1) @ (1 / self._weight)
        return float(powers), float(np.square(self._prices - self._anchor_prices).sum(axis=1) @ self._weight)

    def marginal_costs(self, penalty: float) -> Floats:
        """`SiteMeters.prices`, moved to what is the marginal cost of each meter's next step."""
        step_size = self._weight / penalty
        point = self._net_kw + step_size[:, None] * self._prices
        net_kw = np.empty_like(point)
        _meter_steps(point, step_size, *self._terms, net_kw)
        prices = self.meters.prices.copy()
        prices[self._own] = (point - net_kw) / step_size[:, None]
        return prices

    @cached_property
    def diagonal_yielding(self) -> Floats | None:
        """`yielding` as `(ports,)`, if each meter has one port."""
        ports = self._gather.indices
        if len(ports) > len(self):
            return None
        yielding = self._port_weight.copy()
        yielding[ports] *= self._weight * self._stiffness
        return yielding

    @cached_property
    def yielding(self) -> sp.csr_array:
        """`(ports, ports)`, times the penalty: how the projected totals yield to a price while the balances hold."""
        across = self._gather.copy()
        across.data = self._port_weight[across.indices] * np.sqrt(self._stiffness).repeat(np.diff(across.indptr))
        return sp.csr_array(sp.diags_array(self._port_weight, format="csr") - across.T @ across)

    def project(self, point: Floats, penalty: float) -> None:
        """Take the meters' proximal steps, and move the reflected totals `point` so that the balances hold."""
        _meter_steps(self._point, self._weight / penalty, *self._terms, self._net_kw)
        gather = self._gather
        meters = (self._net_kw, self._point, self._own_kw, self._stiffness)
        _balance(gather.indptr, gather.indices, self._port_weight, *meters, penalty, point, self._prices)

    def advance(self, adder: Floats, penalty: float, halpern_weight: float) -> None:
        """Let the meters' prices yield to the price `adder` of the rows, add them to it, and move the points."""
        gather = self._gather
        _reprice(gather.indptr, gather.indices, self._port_weight, self._stiffness, adder, self._prices)
        self.meters.prices[self._own] = self._prices
        self.residual = _advance(
            self._net_kw, self._prices, self._weight / penalty, self._anchor, halpern_weight, self._point
        )


@kernel(allocates=False, error_model="numpy")
def _meter_steps(
    point: Floats,
    step_size: Floats,
    spread: Floats,
    bound: Floats,
    aim: Floats,
    weight: float,
    demand_charge: Floats,
    peak_kw: Floats,
    period: Ints,
    out: Floats,
) -> None:
    """Write to `out` the minimisers of `SiteMeters.value + |n - point|^2 / (2 step_size)` within the bounds."""
    slots = point.shape[1]
    for meter in range(len(point)):
        step = step_size[meter]
        pull = step * weight / (1 + step * weight)
        for slot in range(slots):
            net = point[meter, slot]
            if net < 0:
                net = min(net + step * spread[meter, slot], 0.0)
            net += pull * (max(-net - aim[1, meter, slot], 0.0) - max(net - aim[0, meter, slot], 0.0))
            out[meter, slot] = min(max(net, -bound[1, meter, slot]), bound[0, meter, slot])
        first = 0
        for end in range(1, slots + 1 if demand_charge[meter] > 0 else 0):
            if end == slots or period[meter, end] != period[meter, first]:
                free_kw = peak_kw[meter] if period[meter, first] == 0 else 0.0
                charge = step * demand_charge[meter]
                _shave(point[meter, first:end], bound[1, meter, first:end], free_kw, charge, out[meter, first:end])
                first = end


@subroutine(error_model="numpy")
def _shave(point: Floats, most_export: Floats, peak: float, charge: float, net: Floats) -> None:
    """Cut `net` to the peak at which the slots that it holds down pull upwards by `charge` in all.

    The peak rises from the one that is free. Each pass solves for the slots that are still above it, and stops short at
    one that its bound holds down.
    """
    for slot in range(len(net)):
        peak = max(peak, -most_export[slot])
    for _ in range(len(net) + 1):
        total = -charge
        count = 0
        bounded = np.inf
        for slot in range(len(net)):
            if net[slot] > peak:
                total += point[slot]
                count += 1
                if point[slot] > net[slot]:
                    bounded = min(bounded, net[slot])
        if not count or total / count <= peak:
            break
        peak = min(total / count, bounded)
    for slot in range(len(net)):
        net[slot] = min(net[slot], peak)


@kernel(allocates=False)
def _balance(
    starts: Ints,
    ports: Ints,
    port_weight: Floats,
    net: Floats,
    meter_point: Floats,
    own: Floats,
    stiffness: Floats,
    penalty: float,
    point: Floats,
    prices: Floats,
) -> None:
    for meter in range(len(net)):
        price = prices[meter]
        for slot in range(len(price)):
            price[slot] = own[meter, slot] - (2 * net[meter, slot] - meter_point[meter, slot])
        for k in range(starts[meter], starts[meter + 1]):
            for slot in range(len(price)):
                price[slot] += point[ports[k], slot]
        for k in range(starts[meter], starts[meter + 1]):
            share = port_weight[ports[k]] * stiffness[meter]
            for slot in range(len(price)):
                point[ports[k], slot] -= share * price[slot]
        for slot in range(len(price)):
            price[slot] *= penalty * stiffness[meter]


@kernel(allocates=False)
def _reprice(starts: Ints, ports: Ints, port_weight: Floats, stiffness: Floats, adder: Floats, prices: Floats) -> None:
    for meter in range(len(prices)):
        price = prices[meter]
        for k in range(starts[meter], starts[meter + 1]):
            share = port_weight[ports[k]] * stiffness[meter]
            for slot in range(len(price)):
                price[slot] -= share * adder[ports[k], slot]
        for k in range(starts[meter], starts[meter + 1]):
            for slot in range(len(price)):
                adder[ports[k], slot] += price[slot]


@kernel(allocates=False, fastmath={"reassoc", "contract"})
def _advance(
    net: Floats, prices: Floats, step_size: Floats, anchor: Floats, halpern_weight: float, point: Floats
) -> float:
    residual = 0.0
    for meter in range(len(net)):
        square = 0.0
        for slot in range(net.shape[1]):
            change = net[meter, slot] + step_size[meter] * prices[meter, slot] - point[meter, slot]
            square += change * change
            reflected = point[meter, slot] + 2 * change
            point[meter, slot] = (1 - halpern_weight) * reflected + halpern_weight * anchor[meter, slot]
        residual += square / step_size[meter]
    return residual
