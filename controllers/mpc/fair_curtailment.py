"""Curtailment in equal shares: the generators behind a limit all give up the same part of what they have.

The plan that costs least curtails those that move the limit most. Its first slot is shared out anew here, with all
other devices as planned. Only sums by node are used.
"""

from dataclasses import dataclass

import numpy as np

from controllers.fleets.fleet import Fleet
from controllers.formulation.problem import Plan, Problem, total_power_bounds
from grid_models.arrays import Bools, Floats

BEHIND = 0.05
"""A generator stands behind a limit if a kW of it moves the limit by this share of the most that any one's does."""
NEGLIGIBLE_KW = 0.01
ON_THE_CIRCLE = 0.999
"""Inverters that use this share of their kVA give up reactive power as they feed in more, and the reverse."""
MOST_CORRECTIONS = 8
BISECTIONS = 20


@dataclass(frozen=True)
class _Generators:
    """The sums at each node in the first slot, `(nodes,)`. Generation is positive."""

    available_kw: Floats
    planned_kw: Floats
    least_kw: Floats
    most_kw: Floats
    """A site keeps what it uses itself, and feeds in nothing that its own limit or its price has it curtail."""
    max_kva: Floats
    planned_kvar: Floats

    def at(self, share: Floats) -> tuple[Floats, Floats]:
        """Their kW and kvar if each node may feed in this share of what it has."""
        made_kw = np.clip(share * self.available_kw, self.least_kw, self.most_kw)
        room_kvar = np.sqrt(np.maximum(self.max_kva**2 - made_kw**2, 0.0))
        limited = np.hypot(self.planned_kw, self.planned_kvar) >= ON_THE_CIRCLE * self.max_kva
        limited &= np.abs(self.planned_kvar) > (1 - ON_THE_CIRCLE) * self.max_kva
        return made_kw, np.sign(self.planned_kvar) * np.where(
            limited, room_kvar, np.minimum(room_kvar, abs(self.planned_kvar))
        )

    def change(self, share: Floats) -> Floats:
        """`(ports,)`: the totals at `share`, less the planned ones."""
        made_kw, q_kvar = self.at(share)
        return np.concatenate([self.planned_kw - made_kw, q_kvar - self.planned_kvar])


def share_equally(problem: Problem, plan: Plan) -> tuple[float, float]:
    """Change the first slot of a plan that keeps its limits. Returns the kWh that this curtails more, and their value.

    If the AC power flow does not take the equal shares, the plan stays as it is, with a notice.
    """
    fleets = {k: fleet for k, fleet in enumerate(problem.fleets) if fleet.curtails}
    if not fleets:
        return 0.0, 0.0
    planned = problem.totals(plan.schedules)
    generators = _generators(problem, fleets, plan.schedules, planned)
    if (generators.most_kw - generators.planned_kw).sum() < NEGLIGIBLE_KW:
        return 0.0, 0.0
    limits = problem.limits.copy()
    # By how much the devices' real answers miss the sums that were asked of them.
    error = np.zeros(problem.ports)
    for _ in range(MOST_CORRECTIONS):
        room = limits.bound[:, 0] - limits.matrix @ (planned[:, 0] + error)
        share = _equal_shares(generators, limits.matrix, room)
        made_kw, q_kvar = generators.at(share)
        p_share = made_kw / generators.available_kw.clip(1e-12)
        q_share = q_kvar / generators.max_kva.clip(1e-12)
        schedules = list(plan.schedules)
        for k, fleet in fleets.items():
            schedules[k] = fleet.at_shares(schedules[k], p_share[fleet.node], q_share[fleet.node])
        totals = problem.totals(schedules)
        error = totals[:, 0] - planned[:, 0] - generators.change(share)
        if limits.correct(totals) and not (limits.excess(totals) > limits.tolerance)[:, 0].any():
            plan.schedules = schedules
            return _price(problem, (totals - planned)[: problem.nodes, 0])
    plan.notices["unequal-shares"] = (
        "Curtailment in equal shares would break a limit, so the least is curtailed instead."
    )
    return 0.0, 0.0


def _generators(problem: Problem, fleets: dict[int, Fleet], schedules: list[Floats], totals: Floats) -> _Generators:
    nodes = problem.nodes
    least, most = total_power_bounds(list(fleets.values()), nodes)
    available_kw = -least[:nodes, 0]
    own = np.zeros((2, nodes, problem.slots))
    for k, fleet in fleets.items():
        fleet.add_to_totals(schedules[k], own)
    planned_kw = -own[0, :, 0]
    curtailed_kw = (available_kw - planned_kw).clip(0.0)
    objective = problem.objective
    unpaid = np.zeros(nodes, bool) if objective.sale_price is None else objective.sale_price[:, 0] < 0
    spare_kw = planned_kw.copy()
    wanted_kw = curtailed_kw * ~unpaid
    if (meters := objective.meters) is not None:
        meter, node = meters.gather.nonzero()
        net_kw = meters.net_kw(totals)[:, 0]
        site_kw, site_curtailed_kw = (np.bincount(meter, kw[node]).clip(1e-12) for kw in (planned_kw, curtailed_kw))
        spare_kw[node] *= (-net_kw / site_kw).clip(0.0, 1.0)[meter]
        wanted_kw[node] *= ((net_kw + meters.limits.bound[1, :, 0]) / site_curtailed_kw).clip(0.0, 1.0)[meter]
    return _Generators(
        available_kw=available_kw,
        planned_kw=planned_kw,
        least_kw=planned_kw - spare_kw,
        most_kw=planned_kw + wanted_kw,
        max_kva=most[nodes:, 0],
        planned_kvar=own[1, :, 0],
    )


def _equal_shares(generators: _Generators, matrix: Floats, room: Floats) -> Floats:
    """`(nodes,)`: each limit has a highest share that it allows, and a node takes the lowest of those it is behind."""
    nodes = len(generators.available_kw)
    push = -matrix[:, :nodes] * (generators.available_kw > 0)
    behind: Bools = (push > 0) & (push >= BEHIND * push.max(axis=1, keepdims=True))
    allowed = np.ones(len(matrix))

    def shares() -> Floats:
        return np.where(behind, allowed[:, None], 1.0).min(axis=0)

    def highest(row: int, checked: list[int]) -> float:
        """With the other limits' shares as they are."""
        others = np.where(behind & (np.arange(len(matrix)) != row)[:, None], allowed[:, None], 1.0).min(axis=0)
        low = 0.0
        high = 1.0
        for _ in range(BISECTIONS):
            middle = 0.5 * (low + high)
            change = generators.change(np.where(behind[row], np.minimum(others, middle), others))
            if (matrix[checked] @ change <= room[checked]).all():
                low = middle
            else:
                high = middle
        return low

    chosen: list[int] = []
    for _ in range(len(matrix)):
        broken = np.flatnonzero(
            (matrix @ generators.change(shares()) > room) & behind.any(axis=1) & (allowed == 1)
        ).tolist()
        if not broken:
            break
        levels = [highest(row, [row]) for row in broken]
        chosen.append(broken[np.argmin(levels)])
        allowed[chosen[-1]] = min(levels)
    # What a later limit has curtailed leaves the earlier ones a little more room.
    for row in chosen[:-1]:
        allowed[row] = max(allowed[row], highest(row, chosen))
    return shares()


def _price(problem: Problem, lost_kw: Floats) -> tuple[float, float]:
    """The energy that the nodes lose, in kWh, and what it would have earned."""
    grid_forecast = problem.grid_forecast
    assert grid_forecast is not None
    price_per_mwh = np.full(problem.nodes, grid_forecast.price_per_mwh[0])
    if (sites := grid_forecast.sites) is not None:
        price_per_mwh = np.where(sites.node_site >= 0, sites.export_per_mwh[sites.node_site, 0], price_per_mwh)
    hours = grid_forecast.window.hours
    return float(lost_kw.sum()) * hours, float(lost_kw @ price_per_mwh) * hours / 1e3
