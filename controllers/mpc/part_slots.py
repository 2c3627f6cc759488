"""Vehicles that are there for only a part of a slot that spans several of the grid's intervals.

The plan has their mean power over the slot. While they are there they draw more, which the limits must allow.
"""

from collections.abc import Mapping

import numpy as np

from controllers.fleets.fleet import Fleet
from controllers.fleets.switched import SwitchedFleet
from controllers.formulation.problem import Problem
from controllers.formulation.sites.connections import SIDES
from grid_models.arrays import Floats
from grid_models.messages.set_points import FleetSetPoints
from grid_models.messages.states.vehicles import EvFleetState, SwitchedEvFleetState

MOST_PASSES = 6
NEGLIGIBLE_KW = 1e-6


def hold_within_limits(
    problem: Problem, fleets: Mapping[str, Fleet], schedules: Mapping[str, Floats], orders: dict[str, FleetSetPoints]
) -> None:
    """Move those vehicles' `orders` towards their planned means, as far as the limits ask, or switch them off."""
    told = {
        key: p_kw
        for key, order in orders.items()
        if (origin := fleets[key].origin)
        and isinstance(origin.state, EvFleetState)
        and (p_kw := order.p_kw) is not None
    }
    extras = {key: np.nan_to_num(p_kw - schedules[key][:, 0, 0]) for key, p_kw in told.items()}
    extra_kw = np.zeros(problem.ports)
    for key, kw in extras.items():
        np.add.at(extra_kw, fleets[key].node, kw)
    if np.abs(extra_kw).max() < NEGLIGIBLE_KW:
        return
    share = _allowed_share(problem, problem.totals(list(schedules.values())), extra_kw)
    for key, kw in extras.items():
        fleet = fleets[key]
        p_kw = told[key] - (1 - share[fleet.node]) * kw
        if isinstance(fleet, SwitchedFleet) and fleet.origin and isinstance(state := fleet.origin.state, EvFleetState):
            # The fleet's own minimum is a mean over the slot too.
            least_kw = state.min_kw if isinstance(state, SwitchedEvFleetState) else state.max_kw
            too_low = abs(p_kw) < np.minimum(least_kw, abs(told[key])) - NEGLIGIBLE_KW
            p_kw = np.where(too_low, least_kw * fleet.must_run(), p_kw)
        orders[key].p_kw = p_kw


def _allowed_share(problem: Problem, planned: Floats, extra_kw: Floats) -> Floats:
    """`(ports,)`: how much of `extra_kw` the first slot has room for, on top of the `planned` totals."""
    share = np.ones(problem.ports)
    if (meters := problem.objective.meters) is not None:
        room_kw = -meters.limits.excess(meters.net_kw(planned))[:, :, 0]
        excess_kw = SIDES[:, 0] * (meters.gather @ extra_kw) - room_kw.clip(0.0)
        side, meter = np.nonzero(excess_kw > 0)
        share = _kept(SIDES[side, 0] * meters.gather[meter].toarray() * extra_kw, excess_kw[side, meter])
    if (grid_forecast := problem.grid_forecast) is not None:
        # The charging rules keep a cap without having a row for it.
        push_kw = (share * extra_kw)[None]
        cap_room_kw = np.maximum(grid_forecast.cap_kw[0] - planned[: problem.nodes, 0].sum(), 0.0)
        share *= _kept(push_kw, push_kw.sum(axis=1) - cap_room_kw)
    limits = problem.limits.copy()
    totals = planned.copy()
    for _ in range(MOST_PASSES):
        totals[:, 0] = planned[:, 0] + share * extra_kw
        exact = limits.correct(totals)
        excess = limits.excess(totals)[:, 0]
        kept = _kept(limits.matrix * share * extra_kw, np.where(excess > limits.tolerance[:, 0], excess, 0.0))
        if exact and (kept == 1).all():
            return share
        share *= kept
    return np.zeros(problem.ports)


def _kept(push: Floats, excess: Floats) -> Floats:
    """`(ports,)`: the share that each may keep of its `push`, `(rows, ports)`, if no row is to have an `excess`."""
    push = push[excess > 0].clip(0.0)
    kept = (1 - excess[excess > 0] / push.sum(axis=1).clip(1e-300)).clip(0.0, 1.0)
    return np.where(push > 0, kept[:, None], 1.0).min(axis=0, initial=1.0)
