"""One cold plan for large fleets of batteries and PV inverters: admm against the free central solvers."""

import argparse
from collections.abc import Callable

import numpy as np
import pandas as pd
from harness import race

from controllers.fleets.storage.batteries import BatteryFleet
from controllers.fleets.storage.inverters import InverterFleet
from controllers.formulation.problem import Problem
from controllers.formulation.single_plan import single_forecast, single_problem
from grid_models.grids import load_grid
from grid_models.labels import Labels
from grid_models.operating_limits import OperatingLimits
from grid_models.timeline import Timeline
from scenarios.scenario import read_scenario

PV_KW = 25_000
BATTERY_KWH = 10_000
"""In all, however many devices share them."""


def instance(count: int, objective: str = "cost") -> Callable[[], Problem]:
    """A sunny day on a medium-voltage grid, where the new PV would lift the voltage far above the band."""
    grid = load_grid("simbench:1-MV-rural--0-sw")
    rng = np.random.default_rng(1)
    timeline = Timeline(pd.Timestamp("2016-05-27 00:00", tz="Europe/Berlin"), 900, 96)
    network = grid.network()
    sgens = grid.net.sgen
    buses = Labels(network.buses).positions(rng.choice(grid.load_buses, 2 * count))
    node_bus, node = np.unique(buses, return_inverse=True)
    suns = grid.element_profiles("sgen", sgens.index[sgens.profile.str.contains("PV")], timeline)[1]
    peak_kw, capacity_kwh = np.array([[PV_KW], [BATTERY_KWH]]) / count * rng.uniform(0.5, 1.5, (2, count))
    available_kw = peak_kw[:, None] * suns[rng.integers(len(suns), size=count)] / suns.max()
    max_kw = capacity_kwh / rng.uniform(1.5, 3, count)
    stored_kwh = capacity_kwh * rng.uniform(0.2, 0.8, count)
    efficiency = rng.uniform(0.92, 0.97, count)
    wear_per_mwh = rng.uniform(5, 25, count)
    prices = read_scenario("demo").price.prices(timeline, 0, [])
    grid_forecast = single_forecast(
        network, OperatingLimits(0.95, 1.06), timeline, node_bus, grid.background(timeline).window(0, 96), prices
    )
    names = [str(k) for k in range(count)]
    sizes = (max_kw, capacity_kwh, stored_kwh, efficiency)

    def build() -> Problem:
        batteries = BatteryFleet(names, node[:count], 96, timeline.hours, *sizes, wear_per_mwh=wear_per_mwh)
        return single_problem(
            [batteries, InverterFleet(names, node[count:], available_kw, peak_kw)], grid_forecast, objective
        )

    return build


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000, help="of batteries, and of inverters")
    parser.add_argument("--limit", type=float, default=120, help="seconds for each central solver")
    arguments = parser.parse_args()
    # HiGHS has no cones, so it cannot take the inverters' circles.
    race(instance(arguments.count), ["clarabel"], arguments.limit)
