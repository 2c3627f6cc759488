"""Scenarios of the sun and the wind at each device, starting from what was last measured."""

import numpy as np

from controllers.fleets.dispatchable.connection import ConnectionFleet
from controllers.fleets.storage.inverters import InverterFleet
from controllers.formulation.problem import Problem
from grid_models.arrays import Bools, Floats

MEMORY_H = {"sun": 3.0, "wind": 8.0}
"""Our assumption for how long the weather remembers that it differs from a scenario."""
BRIGHTEST = 2.0
"""Times the best of the scenarios: the most sun that a measurement can add up to. It keeps the nights dark."""


def anchored(weather: str, paths: Floats, before: Floats, measured: Floats, hours: float) -> Floats:
    """`(profiles, scenarios, slots)`: `paths` moved by what each profile `measured`, less what each had `before`."""
    fading = np.exp(-hours * np.arange(1, paths.shape[1] + 1) / MEMORY_H[weather])
    moved = paths + (measured[:, None] - before)[:, :, None] * fading
    return np.clip(moved, 0.0, BRIGHTEST * paths.max(axis=0) if weather == "sun" else np.inf)


def surprise_kw(problem: Problem, connection: ConnectionFleet | None, supplied: Bools) -> Floats:
    """`(scenarios, slots)`: what sun and wind give beyond the forecast. One row of zeros if no scenarios are drawn."""
    assert problem.grid_forecast is not None
    total_kw = np.zeros((1, problem.slots))
    for fleet in problem.fleets:
        weather = "wind" if fleet.kind == "wind" else "sun"
        if (
            connection is None
            or not isinstance(fleet, InverterFleet)
            or (drawn := connection.scenarios(weather)) is None
        ):
            continue
        state = fleet.message
        assert state is not None
        factors = anchored(weather, drawn[1], drawn[0], state.sun.latest(), problem.grid_forecast.window.hours)
        made_kw = state.peak_kw[:, None, None] * factors[state.profile]
        beyond_kw = np.minimum(made_kw, fleet.max_kva[:, None, None]) - fleet.available_kw[:, None, :]
        total_kw = total_kw + beyond_kw[supplied[fleet.node]].sum(axis=0)
    return total_kw
