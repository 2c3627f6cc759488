"""The one limit that the peers know: how much the feeder's head leaves for all vehicles together."""

import numpy as np

from controllers.formulation.grid_forecast import GridForecast
from controllers.formulation.problem import Problem
from grid_models.arrays import Floats, Ints
from grid_models.power_flow import BalancedNetwork, balanced

MARGIN = 0.005
"""The share of the loading limit kept back, as the losses depend on which vehicles charge."""
_HALVINGS = 16


def room_kw(problem: Problem) -> Floats:
    """`(slots,)`: the paper's F, from the head, announced caps and any rows on the plain sum. Infinite if free."""
    room = np.full(problem.slots, np.inf)
    for row, bound in zip(problem.limits.matrix, problem.limits.bound, strict=True):
        if row[0] > 0 and (row == row[0]).all():
            room = np.minimum(room, bound / row[0])
    if (grid_forecast := problem.grid_forecast) is not None:
        rating_kw = sum(np.bincount(fleet.node, fleet.rating_kw, problem.nodes) for fleet in problem.fleets)
        room = np.minimum(room, np.minimum(grid_forecast.cap_kw, head_room_kw(grid_forecast, np.asarray(rating_kw))))
    return np.maximum(room, 0.0)


def head_branches(network: BalancedNetwork) -> Ints:
    """The branches from the external grids up to the first node at which the feeder forks."""
    live = network.end_node >= 0
    near = network.end_node[live]
    far = network.end_far_node[live]
    branch = network.end_branch[live]
    passed = network.equations.slack.astype(bool)
    head = np.zeros(len(network.branch_index), bool)
    leaving = passed[near] & ~passed[far]
    head[branch[leaving]] = True
    while len(np.unique(far[leaving])) == 1:
        passed[far[leaving]] = True
        leaving = passed[near] & ~passed[far]
        head[branch[leaving]] = len(np.unique(far[leaving])) == 1
    return np.flatnonzero(head)


def head_room_kw(grid_forecast: GridForecast, rating_kw: Floats) -> Floats:
    """`(slots,)`: the largest sum, spread like `rating_kw` (nodes,), that the head carries under the AC flow."""
    network = grid_forecast.network
    slots = grid_forecast.background_kva.shape[1]
    head = head_branches(balanced(network))
    full_kva = np.zeros(len(network.buses), complex)
    full_kva[grid_forecast.node_bus] = rating_kw
    # A branch that the base load alone overloads stops the vehicles only if they add to it.
    idle = network.solve(grid_forecast.background_kva).loading_percent[head]
    allowed = np.fmax((1 - MARGIN) * grid_forecast.operating_limits.max_loading_percent, idle + 1e-3)

    def carries(share: Floats, which: Ints) -> np.ndarray:
        flow = network.solve(
            grid_forecast.background_kva[:, which], full_kva[:, None] * share.astype(complex), tolerance=1e-7
        )
        return flow.converged & ~(flow.loading_percent[head] > allowed[:, which]).any(axis=0)

    room = np.full(slots, np.inf)
    if len(tight := np.flatnonzero(~carries(np.ones(slots), np.arange(slots)))):
        share = np.zeros(len(tight))
        for step in 0.5 ** np.arange(1, _HALVINGS + 1):
            share += step * carries(share + step, tight)
        room[tight] = share * rating_kw.sum()
    return room
