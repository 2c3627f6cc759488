"""What the devices minimise together, as a convex quadratic in each slot's totals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from controllers.formulation.sites.meters import SiteMeters
from grid_models.arrays import Floats


@dataclass(frozen=True)
class Objective:
    """The sum over slots of `price . x + |curvature @ x|^2 / 2`, and what the sites' `meters` add.

    Without sites it is zero when all devices are idle. `linear` and `gradient` leave the meters out.
    """

    price: Floats
    """`(ports, slots)`"""
    curvature: Any
    """`(factors, ports)`, with no rows for a linear objective."""
    money: float = 1.0
    """What a unit of currency counts in it."""
    meters: SiteMeters | None = None
    sale_price: Floats | None = None
    """`(nodes, slots)`: what a kW that is fed in earns, where generators may curtail because of it. NaN elsewhere."""

    @property
    def linear(self) -> bool:
        return not self.curvature.shape[0]

    @property
    def offset(self) -> float:
        """The value with idle devices."""
        return 0.0

    def value(self, totals: Floats) -> float:
        value = float(np.vdot(self.price, totals)) + 0.5 * self.square(self.quadratic_dual(totals)) + self.offset
        return value if self.meters is None else value + self.meters.value(totals)

    def gradient(self, totals: Floats) -> Floats:
        return self.price if self.linear else self.price + self.curvature.T @ self.quadratic_dual(totals)

    def quadratic_dual(self, totals: Floats) -> Floats:
        """`(factors, slots)`: the square's multipliers, which add `curvature.T @ quadratic_dual` to the gradient."""
        return self.curvature @ totals

    def duals(self, quadratic_dual: Floats) -> Floats:
        """All of the objective's multipliers: the rows of `quadratic_dual`, and then the meters' present prices."""
        return quadratic_dual if self.meters is None else np.vstack([quadratic_dual, self.meters.prices])

    def square(self, quadratic_dual: Floats) -> float:
        return float(np.square(quadratic_dual).sum())

    def relaxation(self, step: Any) -> Callable[[Floats], Floats]:
        """From `curvature @ point` to the quadratic dual after a proximal `step`, sparse and `(ports, ports)`."""
        inverse = np.linalg.inv(np.eye(len(self.curvature)) + self.curvature @ step @ self.curvature.T)
        return lambda values: inverse @ values

    def convex_square(self, totals: Any, unit: float) -> tuple[Any, list[Any]]:
        """The square over `unit` in cvxpy, and the constraints that it takes."""
        import cvxpy as cp

        return cp.sum_squares(self.curvature / np.sqrt(unit) @ totals), []

    def with_fixed(self, fixed: Floats) -> Self:
        """The objective of the remaining devices, up to a constant, when others keep to the totals `fixed`."""
        return replace(self, price=self.gradient(fixed), meters=self.meters and self.meters.with_fixed(fixed))

    def correct(self, totals: Floats) -> bool:
        """Make value and gradient exact at `totals`. False if they always are, so that nothing has changed."""
        return False


def active_ports(nodes: int, components: int) -> Floats:
    """`(ports,)`: one for kW, zero for kvar."""
    return (np.arange(components * nodes) < nodes).astype(float)


def energy_cost(price_per_mwh: Floats, hours: float, nodes: int, components: int = 1) -> Objective:
    """What the devices pay for their energy, in the price's currency."""
    price = np.outer(active_ports(nodes, components), price_per_mwh * hours / 1e3)
    return Objective(price, np.zeros((0, components * nodes)))


def valley_filling(base_kw: Floats, hours: float, nodes: int, components: int = 1) -> Objective:
    """What the devices add to the time integral of the squared total load, in kW^2 h."""
    active = active_ports(nodes, components)
    return Objective(np.outer(active, 2 * hours * base_kw), np.sqrt(2 * hours) * active[None, :], money=0.0)
