"""What the devices minimise together, as a convex quadratic in each slot's totals."""

from dataclasses import dataclass

import numpy as np

from controllers.outlook import Outlook
from grid_models.arrays import Floats


@dataclass(frozen=True)
class Objective:
    """The sum over slots of `price . x + |curvature @ x|^2 / 2`, which is zero when all devices are idle."""

    price: Floats
    """`(ports, slots)`"""
    curvature: Floats
    """`(factors, ports)`, with no rows for a linear objective."""
    money: float = 1.0
    """What a unit of currency counts in it."""

    @property
    def linear(self) -> bool:
        return not self.curvature.shape[0]

    def value(self, totals: Floats) -> float:
        return float(np.vdot(self.price, totals) + 0.5 * np.square(self.curvature @ totals).sum())

    def gradient(self, totals: Floats) -> Floats:
        return self.price + self.curvature.T @ (self.curvature @ totals) if len(self.curvature) else self.price


def active_ports(nodes: int, channels: int) -> Floats:
    """`(ports,)`: one for kW, zero for kvar."""
    return (np.arange(channels * nodes) < nodes).astype(float)


def energy_cost(price_per_mwh: Floats, hours: float, nodes: int, channels: int = 1) -> Objective:
    """What the devices pay for their energy, in the price's currency."""
    price = np.outer(active_ports(nodes, channels), price_per_mwh * hours / 1e3)
    return Objective(price, np.zeros((0, channels * nodes)))


def valley_filling(base_kw: Floats, hours: float, nodes: int, channels: int = 1) -> Objective:
    """What the devices add to the time integral of the squared total load, in kW^2 h."""
    active = active_ports(nodes, channels)
    return Objective(np.outer(active, 2 * hours * base_kw), np.sqrt(2 * hours) * active[None, :], money=0.0)


def objective_for(name: str, outlook: Outlook, channels: int) -> Objective:
    """The objective that `control.objective` names."""
    hours, nodes = outlook.window.hours, len(outlook.node_bus)
    if name == "flatten":
        return valley_filling(outlook.base_kw, hours, nodes, channels)
    return energy_cost(outlook.price_per_mwh, hours, nodes, channels)
