"""The objectives by the names that `control.objective` gives them."""

from dataclasses import replace

import numpy as np

from controllers.formulation.grid_forecast import GridForecast
from controllers.formulation.losses import grid_losses
from controllers.formulation.objectives import Objective, energy_cost, valley_filling
from controllers.formulation.sites.billing import with_sites

LOSS_PRICE_PER_MWH = 100.0


def objective_for(
    name: str, grid_forecast: GridForecast, components: int, loss_price_per_mwh: float = LOSS_PRICE_PER_MWH
) -> Objective:
    """The objective that `control.objective` names."""
    hours = grid_forecast.window.hours
    nodes = len(grid_forecast.node_bus)
    objective = energy_cost(grid_forecast.price_per_mwh, hours, nodes, components)
    if name == "flatten":
        objective = valley_filling(grid_forecast.base_kw, hours, nodes, components)
    elif name == "losses":
        objective = replace(objective, price=np.zeros_like(objective.price), money=0.0)
    elif grid_forecast.curtail_at_negative_price:
        objective = replace(objective, sale_price=objective.price[:nodes])
    if grid_forecast.sites is not None:
        objective = with_sites(objective, grid_forecast.sites, hours)
    if name == "losses":
        return grid_losses(grid_forecast, hours, objective)
    if name == "losses+cost" and loss_price_per_mwh:
        return grid_losses(grid_forecast, hours * loss_price_per_mwh / 1e3, objective)
    return objective
