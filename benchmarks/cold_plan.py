"""One cold plan for a large fleet of vehicles: admm against the free central solvers."""

import argparse
from collections.abc import Callable

import numpy as np
import pandas as pd
from harness import race

from controllers.fleets.vehicles.charging import EvFleet, presence
from controllers.formulation.problem import Problem
from controllers.formulation.single_plan import single_forecast, single_problem
from grid_models.grids import load_grid
from grid_models.labels import Labels
from grid_models.operating_limits import OperatingLimits
from grid_models.sessions import seeded_sessions
from grid_models.timeline import Timeline
from scenarios.scenario import read_scenario


def instance(count: int) -> Callable[[], Problem]:
    """The demo's day and tariff on a medium-voltage grid, with every arrival known.

    Beyond 10,000, each vehicle is made smaller, so that the grid's limits bind as they do at that size.
    """
    grid = load_grid("simbench:1-MV-rural--2-sw")
    timeline = Timeline(pd.Timestamp("2016-01-20 12:00", tz="Europe/Berlin"), 900, 96)
    sessions = seeded_sessions(count, grid.load_buses, timeline, seed=1)
    network = grid.network()
    node_bus, node = np.unique(Labels(network.buses).positions(sessions.bus), return_inverse=True)
    arrival, departure = ((s - timeline.start.timestamp()) / 900 for s in (sessions.arrival_s, sessions.departure_s))
    size = min(10_000 / count, 1.0)
    upper_kw = size * sessions.max_kw[:, None] * presence(arrival, departure, 96)
    prices = read_scenario("demo").price.prices(timeline, 0, [])
    background_kva = grid.background(timeline).window(0, 96)
    grid_forecast = single_forecast(network, OperatingLimits(0.95, 1.1), timeline, node_bus, background_kva, prices)
    names = sessions.name.tolist()
    return lambda: single_problem(
        [EvFleet(names, node, upper_kw, size * sessions.energy_kwh, timeline.hours)], grid_forecast
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--vehicles", type=int, default=10_000)
    parser.add_argument("--limit", type=float, default=60, help="seconds for each central solver")
    arguments = parser.parse_args()
    race(instance(arguments.vehicles), ["highs", "clarabel"], arguments.limit, " (target: 100)")
