"""The grid's losses as an objective: a quadratic model that the AC power flow makes exact at the plan.

The curvature is that of the branches' resistances at 1 pu. It is dense, but its inverse is the sparse Laplacian of the
conductances, so only that is ever formed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from controllers.formulation.grid_forecast import GridForecast
from controllers.formulation.limits.ac import bus_powers
from controllers.formulation.objectives import Objective
from grid_models.arrays import Floats
from grid_models.power_flow import BalancedNetwork, balanced

LEAST_RESISTANCE = 1e-3
"""Of a branch's impedance. It keeps the Laplacian finite across lossless branches."""
FLOW_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Resistances:
    """A network's branches between its nodes, less the slack nodes. Losses are `resistance . flow^2` in kW."""

    incidence: sp.csr_array
    """`(edges, nodes)`"""
    resistance: Floats
    gather: sp.csr_array
    """`(nodes, buses)`"""
    laplacian: sp.csc_array
    solve: Callable[[Floats], Floats]


def _solver(matrix: Any) -> Callable[[Floats], Floats]:
    if not matrix.shape[0]:
        return lambda values: values
    options = {"SymmetricMode": True}
    return splu(sp.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options).solve


@lru_cache(maxsize=4)
def resistances(network: BalancedNetwork) -> Resistances:
    near, far = network.edges.T
    size = network.admittance.shape[0]
    admittance, conductance = (
        np.abs(np.asarray(matrix[near, far])) if len(near) else np.zeros(0)
        for matrix in (network.admittance, network.loss_form)
    )
    admittance = np.maximum(admittance, 1e-9)
    resistance = np.maximum(conductance / admittance, LEAST_RESISTANCE) / admittance / network.base_kva
    edges = np.arange(len(near))
    inner = np.flatnonzero(~network.equations.slack)
    where = np.tile(edges, 2), np.append(near, far)
    incidence = sp.csr_array((np.repeat([1.0, -1.0], len(near)), where), (len(near), size))[:, inner]
    buses = np.flatnonzero(network.supplied)
    gather = sp.csr_array((np.ones(len(buses)), (network.electrical_node[buses], buses)), (size, len(network.buses)))[
        inner
    ]
    laplacian = sp.csc_array(incidence.T @ sp.diags_array(1 / resistance) @ incidence)
    return Resistances(incidence, resistance, gather, laplacian, _solver(laplacian))


@dataclass(frozen=True, kw_only=True)
class Losses(Objective):
    """`energy_price . x`, plus `weight` per kW lost in the grid in a slot. `correct` moves `price` and `offsets`.

    `curvature` is sparse here, and its square is measured by the inverse of `metric`.
    """

    grid_forecast: GridForecast
    weight: float
    energy_price: Floats
    metric: sp.csc_array
    offsets: Floats
    """`(slots,)`"""
    others: Floats | float = 0.0
    """The totals of devices that are not planned for."""

    @property
    def offset(self) -> float:
        return float(self.offsets.sum())

    def quadratic_dual(self, totals: Floats) -> Floats:
        grid = resistances(balanced(self.grid_forecast.network))
        parts = np.split(self.curvature @ totals, len(totals) // len(self.grid_forecast.node_bus))
        return np.vstack([grid.solve(part) for part in parts])

    def square(self, quadratic_dual: Floats) -> float:
        return float(np.vdot(quadratic_dual, self.metric @ quadratic_dual))

    def relaxation(self, step: Any) -> Callable[[Floats], Floats]:
        return _solver(self.metric + self.curvature @ step @ self.curvature.T)

    def convex_square(self, totals: Any, unit: float) -> tuple[Any, list[Any]]:
        import cvxpy as cp

        grid = resistances(balanced(self.grid_forecast.network))
        components = totals.shape[0] // len(self.grid_forecast.node_bus)
        flows = cp.Variable((components * len(grid.resistance), totals.shape[1]))
        balance = sp.block_diag([grid.incidence.T] * components, format="csr") @ flows
        drawn = self.curvature / np.sqrt(2 * self.weight) @ totals
        weights = np.tile(2 * self.weight * grid.resistance / unit, components)
        return cp.sum(weights @ cp.square(flows)), [balance == drawn]

    def with_fixed(self, fixed: Floats) -> Self:
        return replace(super().with_fixed(fixed), offsets=self.offsets.copy(), others=self.others + fixed)

    def correct(self, totals: Floats) -> bool:
        """A slot with no power flow solution keeps the model that it has."""
        grid_forecast = self.grid_forecast
        network = balanced(grid_forecast.network)
        background_kva = grid_forecast.background_kva
        components = len(totals) // len(grid_forecast.node_bus)
        flow = network.solve(background_kva, bus_powers(grid_forecast, totals + self.others), tolerance=FLOW_TOLERANCE)
        bent = self.curvature.T @ self.quadratic_dual(totals)
        solved = flow.converged
        for slot in np.flatnonzero(solved):
            slope = network.loss_gradient(flow.voltage[:, slot], grid_forecast.node_bus, background_kva[:, slot])[
                :components
            ]
            self.price[:, slot] = self.energy_price[:, slot] + self.weight * slope.ravel() - bent[:, slot]
        modelled = ((self.price - self.energy_price + 0.5 * bent) * totals).sum(axis=0)
        self.offsets[solved] = (self.weight * flow.losses_kw - modelled)[solved]
        return True


def grid_losses(grid_forecast: GridForecast, weight: float, energy: Objective) -> Losses:
    """The linear objective `energy`, plus `weight` per kW lost for one slot. Until corrected, voltages are 1 pu."""
    grid = resistances(balanced(grid_forecast.network))
    components = len(energy.price) // len(grid_forecast.node_bus)
    at_nodes = grid.gather[:, grid_forecast.node_bus]
    background_kva = grid.gather @ grid_forecast.background_kva
    slopes = [
        2 * weight * (at_nodes.T @ grid.solve(part.copy()))
        for part in (background_kva.real, background_kva.imag)[:components]
    ]
    return Losses(
        energy.price + np.vstack(slopes),
        np.sqrt(2 * weight) * sp.block_diag([at_nodes] * components, format="csr"),
        energy.money,
        energy.meters,
        energy.sale_price,
        grid_forecast=grid_forecast,
        weight=weight,
        energy_price=energy.price,
        metric=sp.block_diag([grid.laplacian] * components, format="csc"),
        offsets=np.zeros(energy.price.shape[1]),
    )
