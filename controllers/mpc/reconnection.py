"""Devices without supply, whose line may come back at any time without notice."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from controllers.formulation.limits.ac import FLOW_TOLERANCE, TOLERANCE, bus_powers
from controllers.formulation.limits.tightening import ConstraintTightening, first_slot_excesses
from controllers.formulation.problem import Problem
from grid_models.arrays import Floats
from grid_models.power_flow import Network, NetworkState

SHARES = np.array([0.0, 0.25, 0.5, 1.0])


def guard_reconnection(
    problem: Problem,
    schedules: Sequence[Floats],
    network: Callable[[NetworkState], Network],
    tightening: ConstraintTightening,
) -> None:
    """Cut back the first slot of devices without supply, to what the grid could take with all of its lines back.

    No limit has checked their schedules, since they move no voltage in the network that the plan was made on.
    """
    grid_forecast = problem.grid_forecast
    assert grid_forecast is not None
    supplied = grid_forecast.network.supplied[grid_forecast.node_bus]
    if supplied.all():
        return
    restored = network(replace(grid_forecast.network.state, lines_out=frozenset()))
    shares = np.where(np.tile(supplied, problem.ports // problem.nodes)[:, None], 1.0, SHARES)
    device_kva = bus_powers(grid_forecast, problem.totals(schedules)[:, :1] * shares)
    background_kva = grid_forecast.background_kva[:, :1].repeat(len(SHARES), axis=1)
    flow = restored.solve(background_kva, device_kva, None, FLOW_TOLERANCE)
    excesses = first_slot_excesses(flow, grid_forecast.operating_limits, tightening)
    holds = flow.converged.copy()
    for excess, tolerance in zip(excesses, TOLERANCE, strict=True):
        holds &= ~(excess > np.maximum(excess[:, :1], 0.0) + tolerance).any(axis=0)
    share = SHARES[np.logical_and.accumulate(holds)].max(initial=0.0)
    for fleet, schedule in zip(problem.fleets, schedules, strict=True):
        fleet.cut_back(schedule, np.where(supplied[fleet.node], 1.0, share))
