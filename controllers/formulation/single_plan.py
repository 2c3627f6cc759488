"""A single plan on a grid with all devices known, as benchmarks and the papers' experiments need it."""

from collections.abc import Sequence

import numpy as np

from controllers.fleets.fleet import Fleet, Window
from controllers.formulation.grid_forecast import GridForecast
from controllers.formulation.limits.ac import AcLimits
from controllers.formulation.objective_names import objective_for
from controllers.formulation.problem import Problem, total_power_bounds
from grid_models.arrays import Complexes, Floats, Ints
from grid_models.operating_limits import OperatingLimits
from grid_models.power_flow import Network
from grid_models.timeline import Timeline


def single_forecast(
    network: Network,
    operating_limits: OperatingLimits,
    timeline: Timeline,
    node_bus: Ints,
    background_kva: Complexes,
    price_per_mwh: Floats,
) -> GridForecast:
    """An outlook over the whole of `timeline`, with no measurement and no cap."""
    window = Window(timeline.start.timestamp(), timeline.step_s, timeline.steps)
    unbounded = np.full(timeline.steps, np.inf)
    unread = np.full(len(network.buses), np.nan)
    return GridForecast(
        window,
        network,
        operating_limits,
        node_bus,
        background_kva,
        price_per_mwh,
        -unbounded,
        unbounded,
        unread,
        unread,
    )


def single_problem(fleets: Sequence[Fleet], grid_forecast: GridForecast, objective: str = "cost") -> Problem:
    """A cold start under the grid's AC limits."""
    nodes = len(grid_forecast.node_bus)
    components = max(fleet.components for fleet in fleets)
    limits = AcLimits(grid_forecast, total_power_bounds(fleets, nodes))
    return Problem(
        fleets, nodes, objective_for(objective, grid_forecast, components), limits, grid_forecast=grid_forecast
    )
