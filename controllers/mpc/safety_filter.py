"""The last check of a plan that is not known to hold."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from controllers.fleets.fleet import Fleet
from controllers.formulation.limits.residual import ResidualLimits
from controllers.formulation.problem import Problem
from controllers.formulation.sites.connections import SIDES
from grid_models.arrays import Floats

MOST_PASSES = 8


def enforce_first_slot(problem: Problem, schedules: Sequence[Floats]) -> float:
    """Cut back the nodes that push the first slot past a limit, until the AC flow holds. Returns the kW cut."""
    limits = problem.limits
    before = problem.totals(schedules)
    totals = before
    for count in range(MOST_PASSES):
        now = np.zeros_like(totals)
        now[:, 0] = totals[:, 0]
        exact = limits.correct(now)
        excess = limits.matrix @ now[:, 0] - np.maximum(limits.bound[:, 0], 0.0)
        broken = excess > limits.tolerance[:, 0]
        site_share = _site_shares(problem, totals, count)
        if exact and not broken.any() and (site_share == 1).all():
            break
        push = (
            (limits.matrix[broken] * now[:, 0]).reshape(-1, problem.ports // problem.nodes, problem.nodes).sum(axis=1)
        )
        harm = np.maximum(np.maximum(push, 0.0).sum(axis=1), 1e-300)
        # Devices that cannot be cut finely, or at all, leave a rest: each pass asks for more than the last.
        kept = np.clip(1 - (1 + count**3 / 20) * excess[broken] / harm, 0.0, 1.0)
        share = np.where(push > 0, kept[:, None], 1.0).min(axis=0, initial=1.0)
        share = np.minimum(share, site_share)
        for fleet, schedule in zip(problem.fleets, schedules, strict=True):
            fleet.cut_back(schedule, share[fleet.node])
        totals = problem.totals(schedules)
    return float(np.abs(before - totals)[: problem.nodes, 0].sum())


def enforce_beside(problem: Problem, fleets: Sequence[Fleet], schedules: Sequence[Floats], fixed: Floats) -> float:
    """The same for the `schedules` of some `fleets`, while all other devices keep to the totals `fixed`."""
    rest = replace(problem, fleets=fleets, limits=ResidualLimits(problem.limits, fixed))
    if (meters := problem.objective.meters) is not None:
        rest.objective = replace(problem.objective, meters=meters.with_fixed(fixed))
    return enforce_first_slot(rest, schedules)


def _site_shares(problem: Problem, totals: Floats, count: int) -> Floats:
    """`(nodes,)`: what each may keep, so that no site's limit is broken further than by idle devices."""
    share = np.ones(problem.nodes)
    if (meters := problem.objective.meters) is not None:
        meter, node = meters.gather.nonzero()
        excess_kw = meters.limits.worse_than_idle(meters.net_kw(totals))[:, meter, 0]
        pushing = (SIDES[:, 0] * totals[node, 0] > 0) & (excess_kw > 0)
        harm_kw = (meters.gather @ (SIDES[:, 0] * totals[:, 0]).clip(0.0).T).T[:, meter].clip(1e-300)
        kept = np.clip(1 - (1 + count**3 / 20) * excess_kw / harm_kw, 0.0, 1.0)
        share[node] = np.where(pushing, kept, 1.0).min(axis=0)
    return share
