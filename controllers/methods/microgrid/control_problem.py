"""The microgrid control problem (5.5), for the devices and the objective of a `Problem`."""

import numpy as np
from scipy import sparse

from controllers.communication.members import Members, Outage
from controllers.formulation.losses import Losses
from controllers.formulation.problem import SOFT_LIMIT_FACTOR, Problem
from controllers.methods.microgrid.predictors import PredictorView
from controllers.methods.microgrid.reduction import Reduction
from grid_models.arrays import Complexes, Floats, Ints
from grid_models.errors import InputError
from grid_models.names import vehicle_of
from grid_models.power_flow import balanced

SQUARED_TOLERANCE = 1e-4
"""On w, so half of it on the voltage in per unit."""


class ControlProblem:
    """Minimise `curvature * (p' W p + q' W q) + energy_price * sum(p)` over each slot, with `least <= w <= most`.

    p and q are all consumption as seen at the agents, and w their squared voltages. Prices are complex: per kW in the
    real part and per kvar in the imaginary. Voltage multipliers are `(2, agents, slots)`, the upper limit's first.
    """

    def __init__(self, problem: Problem, grid: Reduction) -> None:
        if not isinstance(objective := problem.objective, Losses):
            raise InputError(
                "control.loss_price_per_mwh: the microgrid algorithms need losses in the objective. Set it above zero."
            )
        grid_forecast = objective.grid_forecast
        self.grid_forecast = objective.grid_forecast
        self.grid = grid
        self.problem = problem
        self.curvature = objective.weight * grid.turn.real
        self.energy_price = objective.energy_price[0]
        squared = np.abs(grid.nominal[:, None]) ** 2
        self.least = grid_forecast.operating_limits.vm_min_pu**2 / squared
        self.most = grid_forecast.operating_limits.vm_max_pu**2 / squared
        node, agent = np.nonzero(grid_forecast.network.electrical_node[grid_forecast.node_bus, None] == grid.nodes)
        self.agent: Ints = np.full(problem.nodes, -1)
        """`(nodes,)`, -1 where devices cannot affect the grid: at an external grid, or unsupplied."""
        self.agent[node] = agent
        self._gather = sparse.csr_array((np.ones(len(node)), (agent, node)), (len(grid), problem.nodes))
        self.dearest = SOFT_LIMIT_FACTOR * problem.shortfall_penalty / (2 * np.diag(grid.impedance)[:, None])
        """The largest multiplier. A limit that cannot be met at this price is given up, as under `admm`."""

    def by_agent(self, totals: Floats) -> Complexes:
        """`(agents, slots)` in kVA."""
        parts = self.problem.by_node(totals)
        return self._gather @ (parts[0] + 1j * (parts[1] if len(parts) > 1 else 0.0))

    def power_kva(self, schedules: list[Floats]) -> Complexes:
        return self.by_agent(self.problem.totals(schedules))

    def prices(self, view: PredictorView, pressure: Floats) -> Floats:
        """The Lagrangian's gradient as fleets take it. `pressure` is W times the upper less the lower multipliers."""
        price = np.zeros((len(self.grid) + 1, self.problem.slots), complex)
        price[:-1] = 2 * self.curvature * np.conj(view.drop / self.grid.turn) - 2 * self.grid.turn * pressure
        price = price[self.agent] + self.energy_price
        return np.array([price.real, price.imag])[: self.problem.ports // self.problem.nodes]

    def excess(self, view: PredictorView) -> Floats:
        """The voltage constraints, in the shape of their multipliers. Positive where broken."""
        return np.array([view.squared - self.most, self.least - view.squared])

    def holds(self, view: PredictorView, multipliers: Floats) -> bool:
        """Whether every voltage limit is kept or given up."""
        return bool(((self.excess(view) <= SQUARED_TOLERANCE) | (multipliers >= self.dearest)).all())

    def members(self, layer: bool, outages: list[Outage]) -> Members:
        """An agent goes by the name of one of its devices, so an outage of any of them silences it."""
        devices = Members.of(self.problem)
        network = balanced(self.grid_forecast.network)
        at = self.agent[np.concatenate([fleet.node for fleet in self.problem.fleets])].tolist()
        struck = {name for outage in outages for name in outage.devices}
        named = dict(
            sorted(zip(at, devices.names, strict=True), key=lambda pair: bool({pair[1], vehicle_of(pair[1])} & struck))
        )
        names = [named[agent] for agent in range(len(self.grid))]
        buses = self.grid.buses
        if layer:
            root = np.argmax(network.supplied * (1 + network.equations.slack[network.electrical_node]))
            names = [*names, "power-flow layer"]
            buses = np.append(buses, root)
        return Members(names, buses, network)
