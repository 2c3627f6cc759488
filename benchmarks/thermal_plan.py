"""One cold plan for the relaxation of a large fleet of heat pumps: admm against the free central solvers."""

import argparse
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from harness import fastest, race

from controllers.fleets.registry import fleet_class
from controllers.formulation.problem import Problem
from controllers.formulation.single_plan import single_forecast, single_problem
from controllers.methods.admm.method import Admm
from controllers.rounding import round_plan
from grid_models.devices.devices import StudyContext
from grid_models.devices.thermal.table import ThermalTable
from grid_models.grids import load_grid
from grid_models.labels import Labels
from grid_models.operating_limits import OperatingLimits
from grid_models.timeline import Timeline
from scenarios.scenario import read_scenario


def instance(count: int) -> Callable[[], Problem]:
    """The demo's day and tariff on a medium-voltage grid, capped at 20 % of the ratings in the cheapest hours."""
    grid = load_grid("simbench:1-MV-rural--2-sw")
    timeline = Timeline(pd.Timestamp("2016-01-20 12:00+01:00"), 900, 96)
    table = ThermalTable.parse({"count": count, "on_off": True}, "thermal")
    devices = ThermalTable.build({1: table}, StudyContext(timeline, 96, grid, seed=1))
    network = grid.network()
    state = devices.state_message(0)
    cap_kw = np.full(96, np.inf)
    cap_kw[56:68] = 0.2 * sum(state.max_kw.tolist())
    node_bus, node = np.unique(Labels(network.buses).positions(devices.bus), return_inverse=True)
    prices = read_scenario("demo").price.prices(timeline, 0, [])
    background_kva = grid.background(timeline).window(0, 96)
    grid_forecast = replace(
        single_forecast(network, OperatingLimits(0.95, 1.1), timeline, node_bus, background_kva, prices), cap_kw=cap_kw
    )
    return lambda: single_problem(
        [fleet_class(devices.agent).from_state(state, node, grid_forecast.window)], grid_forecast
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loads", type=int, default=5000)
    parser.add_argument("--limit", type=float, default=120, help="seconds for each central solver")
    arguments = parser.parse_args()
    build = instance(arguments.loads)
    race(build, ["clarabel", "highs"], arguments.limit)
    method = Admm()
    problem = build()
    relaxed = method.plan(problem)
    seconds, plan = fastest(lambda: round_plan(problem, relaxed, method), repeats=1)
    print(f"Rounding that plan takes {seconds:.3f} s more: {plan.status}, {plan.gap_percent:.2f} % above the bound.")
