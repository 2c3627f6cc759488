"""An instance of the microgrid control problem (Cortés, equation 5.5) on any grid, and its central optimum."""

from dataclasses import dataclass, replace
from typing import Any, Self

import cvxpy as cp
import numpy as np
import pandas as pd

from controllers.fleets.fleet import PriceContext
from controllers.fleets.storage.batteries import BatteryFleet
from controllers.fleets.storage.inverters import InverterFleet
from controllers.formulation.grid_forecast import GridForecast
from controllers.formulation.limits.ac import AcLimits
from controllers.formulation.objective_names import objective_for
from controllers.formulation.problem import Problem, total_power_bounds
from controllers.formulation.single_plan import single_forecast
from controllers.methods.microgrid.predictors import JacobiPredictor, PredictorView
from controllers.methods.microgrid.reduction import Reduction, reduce_to_agents
from grid_models.arrays import Complexes, Floats
from grid_models.errors import InputError
from grid_models.grids import Grid
from grid_models.operating_limits import OperatingLimits
from grid_models.power_flow import Flow, balanced
from grid_models.timeline import DAY_S, Timeline

AGENTS = 6
SLOTS = 12
LOSS_PRICE_PER_MWH = 1000.0
"""About ten times the energy's, so that both terms of the objective shape the plan."""
NO_LIMITS = OperatingLimits(0.1, 2.0, 1e9)


@dataclass(frozen=True)
class MicrogridCase:
    """A day with a lossless battery and an inverter at each agent. Powers are `(agents, slots)`."""

    grid_forecast: GridForecast
    battery_kw: float
    sun_kw: Floats
    max_kva: float

    @classmethod
    def on(cls, grid: Grid) -> Self:
        """Together the batteries can carry 30 % of the peak load for four hours, and the sun gives 50 % of it."""
        network = balanced(grid.network())
        hour = (np.arange(SLOTS) + 0.5) * 24 / SLOTS
        timeline = Timeline(pd.Timestamp("2016-06-15", tz="Europe/Berlin"), DAY_S // SLOTS, SLOTS)
        demand = 0.5 + 0.25 * np.exp(-(((hour - 9) / 3) ** 2)) + 0.5 * np.exp(-(((hour - 19) / 3) ** 2))
        background_kva = grid.background(timeline, demand).window(0, SLOTS)
        loads = np.flatnonzero(
            np.isin(network.buses, grid.load_buses) & ~network.equations.slack[network.electrical_node]
        )
        loads = np.sort(loads[np.unique(network.electrical_node[loads], return_index=True)[1]])
        peak_kw = np.maximum(background_kva.real[loads], 0.0).sum(axis=0).max()
        if not peak_kw > 0:
            raise InputError(f"{grid.name}: the experiment places its devices at loads, and the grid has none in use.")
        if not network.solve(background_kva).converged.all():
            raise InputError(f"{grid.name}: its loads have no power flow solution. Check it with gridloop inspect.")
        buses = np.unique(loads[((np.arange(AGENTS) + 0.5) * len(loads) / AGENTS).astype(int)])
        buses, each_kw = buses[np.argsort(network.electrical_node[buses])], peak_kw / len(buses)
        grid_forecast = single_forecast(network, NO_LIMITS, timeline, buses, background_kva, 40 + 80 * demand)
        sun = np.maximum(np.cos((hour - 13) * np.pi / 14), 0.0)
        return cls(grid_forecast, 0.3 * each_kw, np.tile(0.5 * each_kw * sun, (len(buses), 1)), 0.55 * each_kw)

    @property
    def grid(self) -> Reduction:
        """Its agents are in the order of the outlook's nodes."""
        return reduce_to_agents(balanced(self.grid_forecast.network), tuple(self.grid_forecast.node_bus.tolist()))

    def problem(self, gap_percent: float = 0.1) -> Problem:
        grid_forecast = self.grid_forecast
        node = np.arange(len(self.sun_kw))
        size = {"max_kw": self.battery_kw, "max_kwh": 4 * self.battery_kw, "stored_kwh": 2 * self.battery_kw}
        batteries = BatteryFleet(
            [f"battery {k}" for k in node], node, SLOTS, grid_forecast.window.hours, end_kwh=0.0, **size
        )
        inverters = InverterFleet([f"pv {k}" for k in node], node, self.sun_kw, np.full(len(node), self.max_kva))
        limits = AcLimits(grid_forecast, total_power_bounds([batteries, inverters], len(node)))
        objective = objective_for("losses+cost", grid_forecast, 2, LOSS_PRICE_PER_MWH)
        problem = Problem(
            [batteries, inverters], len(node), objective, limits, None, gap_percent, grid_forecast=grid_forecast
        )
        # The thesis's inverters never curtail, and their reactive power is free.
        inverters.set_price_context(
            lambda: PriceContext(1.0, 1e-9 * problem.price_level, np.full(SLOTS, 5 * problem.price_level))
        )
        return problem

    def power_kva(self, schedules: list[Floats]) -> Complexes:
        return schedules[0][:, 0] + schedules[1][:, 0] + 1j * schedules[1][:, 1]

    def view(self, power_kva: Complexes) -> PredictorView:
        """The linear model, around the AC flow of the first slot's load."""
        return JacobiPredictor(self.grid_forecast, self.grid).exact(power_kva)

    def vm_pu(self, power_kva: Complexes) -> Floats:
        return np.sqrt(np.maximum(self.view(power_kva).squared, 0.0)) * np.abs(self.grid.nominal[:, None])

    def flow(self, power_kva: Complexes) -> Flow:
        device_kva = np.zeros_like(self.grid_forecast.background_kva)
        device_kva[self.grid_forecast.node_bus] = power_kva
        return self.grid_forecast.network.solve(self.grid_forecast.background_kva, device_kva)

    def cost(self, power_kva: Complexes, ac: bool = False) -> float:
        """J, which is zero with idle batteries and no reactive power. With `ac`, the losses are the AC flow's."""
        both = (power_kva, -self.sun_kw.astype(complex))
        if ac:
            after, before = (self.flow(x).losses_kw.sum() for x in both)
        else:
            drawn = (self.view(x).load_kva + x for x in both)
            after, before = (self.grid.turn.real * np.vdot(s, self.grid.impedance @ s).real for s in drawn)
        bought = self.grid_forecast.price_per_mwh @ (power_kva.real + self.sun_kw).sum(axis=0)
        return float(LOSS_PRICE_PER_MWH * (after - before) + bought) * self.grid_forecast.window.hours / 1e3

    def with_binding_band(self) -> Self:
        """With the lower limit halfway between the free optimum's lowest voltage and the best that can be had."""
        free = self.vm_pu(self.optimum()).min()
        highest = self.vm_pu(self.optimum(highest_voltage=True)).min()
        band = replace(NO_LIMITS, vm_min_pu=float(free + highest) / 2)
        return replace(self, grid_forecast=replace(self.grid_forecast, operating_limits=band))

    def optimum(self, highest_voltage: bool = False) -> Complexes:
        """Problem (5.5) in cvxpy, in units of a battery's rating."""
        grid = self.grid
        unit = self.battery_kw
        idle = self.view(-self.sun_kw.astype(complex))
        v = cp.Variable(self.sun_kw.shape, bounds=[-1, 1])
        q = cp.Variable(self.sun_kw.shape)
        fall = 2 * unit * grid.impedance @ (grid.turn.real * v + grid.turn.imag * q)
        squared = cp.multiply(np.abs(grid.nominal[:, None]) ** 2, idle.squared - fall)
        rules = [
            cp.abs(q) <= np.sqrt(self.max_kva**2 - self.sun_kw**2) / unit,
            cp.abs(cp.cumsum(v, axis=1)) * self.grid_forecast.window.hours <= 2,
            squared >= self.grid_forecast.operating_limits.vm_min_pu**2,
        ]
        root = np.linalg.cholesky(grid.impedance * unit).T
        others = (idle.load_kva - self.sun_kw) / unit
        losses = grid.turn.real * (cp.sum_squares(root @ (others.real + v)) + cp.sum_squares(root @ (others.imag + q)))
        cost: Any = LOSS_PRICE_PER_MWH * losses + cp.sum(v @ self.grid_forecast.price_per_mwh)
        cp.Problem(cp.Minimize(-cp.min(squared) if highest_voltage else cost), rules).solve(solver="CLARABEL")
        return unit * (v.value + 1j * q.value) - self.sun_kw
