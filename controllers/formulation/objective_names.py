"""The objectives by the names that `control.objective` gives them."""

from dataclasses import replace

import numpy as np

from controllers.formulation.grid_forecast import GridForecast
from controllers.formulation.losses import grid_losses
from controllers.formulation.objectives import Objective, energy_cost, valley_filling

LOSS_PRICE_PER_MWH = 100.0


def objective_for(
    name: str, grid_forecast: GridForecast, components: int, loss_price_per_mwh: float = LOSS_PRICE_PER_MWH
) -> Objective:
    """The objective that `control.objective` names."""
    hours = grid_forecast.window.hours
    nodes = len(grid_forecast.node_bus)
    if name == "flatten":
        return valley_filling(grid_forecast.base_kw, hours, nodes, components)
    cost = energy_cost(grid_forecast.price_per_mwh, hours, nodes, components)
    if name == "cost" or (name == "losses+cost" and not loss_price_per_mwh):
        return cost
    if name == "losses":
        return grid_losses(grid_forecast, hours, replace(cost, price=np.zeros_like(cost.price), money=0.0))
    return grid_losses(grid_forecast, hours * loss_price_per_mwh / 1e3, cost)
