"""How much generation beyond the forecast the grid can take in the first slot."""

from collections.abc import Sequence

import numpy as np

from controllers.fleets.fleet import Fleet
from controllers.formulation.limits.ac import FLOW_TOLERANCE, bus_powers
from controllers.formulation.limits.tightening import ConstraintTightening, first_slot_excesses
from controllers.formulation.problem import Problem
from grid_models.arrays import Floats
from grid_models.messages.set_points import FleetSetPoints

SHARES = np.array([0.0, 0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 1.0])
"""Of the way from the planned powers to the set-points."""


def set_points_within(fleet: Fleet, schedule: Floats, headroom: Floats) -> FleetSetPoints:
    """The fleet's set-points, which leave its generators only a share, `(nodes,)`, of their room above the plan."""
    set_points = fleet.set_points(schedule)
    if fleet.curtails and (share := headroom[fleet.node]).min() < 1:
        set_points.p_kw = schedule[:, 0, 0] + share * fleet.headroom_kw(schedule)
    return set_points


def allowed_headroom(problem: Problem, schedules: Sequence[Floats], tightening: ConstraintTightening) -> float:
    """Generators' set-points leave room for more than was planned. This is the share of it that the limits allow."""
    grid_forecast = problem.grid_forecast
    assert grid_forecast is not None
    extra_kw = _extra_kw(problem, schedules)
    if not extra_kw.any():
        return 1.0
    totals = problem.totals(schedules)[:, :1] + np.outer(extra_kw, SHARES)
    background_kva = grid_forecast.background_kva[:, :1].repeat(len(SHARES), axis=1)
    flow = grid_forecast.network.solve(background_kva, bus_powers(grid_forecast, totals), None, FLOW_TOLERANCE)
    _, *excesses = first_slot_excesses(flow, grid_forecast.operating_limits, tightening)
    excesses.append(grid_forecast.floor_kw[0] - totals[: problem.nodes].sum(axis=0, keepdims=True))
    # A limit that the plan itself breaks stands in the way only if more generation makes it worse.
    worse = np.any([(excess > np.maximum(excess[:, :1], 0.0) + 1e-6).any(axis=0) for excess in excesses], axis=0)
    return float(SHARES[np.logical_and.accumulate(flow.converged & ~worse)].max(initial=0.0))


def site_headroom(problem: Problem, schedules: Sequence[Floats]) -> Floats:
    """`(nodes,)`: the share that each site's export limit allows. Where export costs money, that limit is zero."""
    share = np.ones(problem.nodes)
    if (meters := problem.objective.meters) is None:
        return share
    meter, node = meters.gather.nonzero()
    most_export_kw = meters.limits.bound[1, :, 0].copy()
    if (sale_price := problem.objective.sale_price) is not None:
        most_export_kw[meter[sale_price[node, 0] < 0]] = 0.0
    if np.isfinite(most_export_kw).any():
        room_kw = (meters.net_kw(problem.totals(schedules))[:, 0] + most_export_kw).clip(0.0)
        share[node] = np.minimum(room_kw / (meters.gather @ -_extra_kw(problem, schedules)).clip(1e-9), 1.0)[meter]
    return share


def _extra_kw(problem: Problem, schedules: Sequence[Floats]) -> Floats:
    """`(ports,)`: the generators' set-points less their planned powers."""
    extra_kw = np.zeros(problem.ports)
    for fleet, schedule in zip(problem.fleets, schedules, strict=True):
        if fleet.curtails:
            np.add.at(extra_kw, fleet.node, fleet.headroom_kw(schedule))
    return extra_kw
