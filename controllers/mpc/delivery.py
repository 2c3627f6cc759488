"""Sending a plan to the devices through the channel, so that the limits hold whichever of them it reaches."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from controllers.communication.channel import Channel
from controllers.communication.members import by_fleet, some_names
from controllers.fleets.fleet import Fleet
from controllers.formulation.limits.ac import AcLimits
from controllers.formulation.problem import Plan, Problem
from controllers.formulation.status import Status
from controllers.mpc.last_plan import LastPlan
from controllers.mpc.safety_filter import enforce_beside, enforce_first_slot
from grid_models.arrays import Bools, Floats

MOST_CALLS = 3
"""The set-points, and the cut-backs that make room for devices which did not confirm theirs."""
NEGLIGIBLE_KW = 1e-3


@dataclass(frozen=True)
class Delivery:
    schedules: list[Floats]
    """What each device will follow."""
    missed: Bools
    """`(devices,)`, fleet after fleet: those that were called and got nothing."""
    notices: dict[str, str]


def deliver(
    channel: Channel, problem: Problem, plan: Plan, last_plan: LastPlan, step: int, fleets: Mapping[str, Fleet]
) -> int:
    """Filter the first slot if it is in doubt, and send the set-points. Returns how many devices they did not reach.

    `plan` is changed to what the devices will really follow, and `last_plan` keeps that.
    """
    checked = isinstance(problem.limits, AcLimits)
    failed = plan.status == Status.FALLBACK
    # Peers have made their schedules themselves, and after a failure each has its old one. Only cut-backs are sent.
    local = [x.copy() for x in plan.schedules] if failed or plan.made_locally else None
    # A method that knows only the sites' limits must keep them too, if it was stopped early.
    stopped = problem.objective.meters is not None and plan.status in (
        Status.ROUND_LIMIT,
        Status.DEADLINE,
        Status.FALLBACK,
    )
    if (checked and not plan.status.keeps_limits) or stopped:
        cut_kw = enforce_first_slot(problem, plan.schedules)
        if cut_kw > NEGLIGIBLE_KW:
            plan.notices["cut-back"] = f"The plan ({plan.status}) was cut by {cut_kw:.2f} kW to keep the limits."
    called = np.full(sum(map(len, problem.fleets)), plan.status != Status.UNCONTROLLED)
    if local is not None:
        called = _differing(problem.fleets, local, plan.schedules)
    missed = np.zeros_like(called)
    valid_slots = None
    if channel.perfect:
        for fleet, told in zip(problem.fleets, by_fleet(called, problem.fleets), strict=True):
            channel.count(int(told.sum()), fleet.components * fleet.slots)
            channel.count(int(told.sum()), 1)
    elif called.any():
        slots_left = np.concatenate(last_plan.slots_left(step, fleets))
        otherwise = local or last_plan.shifted(step, fleets)
        newcomers = (slots_left < 0) & (local is None)
        delivery = send_set_points(channel, problem, plan.schedules, otherwise, called, newcomers, checked)
        _follow(plan, delivery, problem)
        missed = delivery.missed
        if local is None and missed.any():
            valid_slots = by_fleet(np.where(missed, slots_left, problem.slots), problem.fleets)
    if not failed:
        last_plan.keep(step, fleets, plan.schedules, valid_slots)
    return int(missed.sum())


def _follow(plan: Plan, delivery: Delivery, problem: Problem) -> None:
    """Make `plan` describe what was delivered. If that differs from what was planned, its gap no longer holds."""
    plan.schedules = delivery.schedules
    plan.notices = plan.notices | delivery.notices
    if delivery.missed.all():
        plan.notices.pop("cut-back", None)
    if delivery.notices:
        plan.objective = problem.cost(plan.schedules)
        plan.gap_percent = np.nan
        plan.status = Status.PARTIAL if plan.status.keeps_limits else plan.status


def send_set_points(
    channel: Channel,
    problem: Problem,
    wanted: Sequence[Floats],
    otherwise: Sequence[Floats],
    called: Bools,
    newcomers: Bools,
    checked: bool,
) -> Delivery:
    """Send the `wanted` schedules to the `called` devices until they confirm. The others follow `otherwise`.

    The coordinator cannot tell a lost set-point from a lost confirmation. If the plan is `checked` against the grid's
    limits, it therefore cuts back the devices that it can reach until the first slot holds in either case. It does not
    know what `newcomers` do without a set-point, so it leaves room for their whole range of power.
    """
    fleets = problem.fleets
    star = channel.star(problem)
    notices = {}
    wanted = [x.copy() for x in wanted]
    actual = [x.copy() for x in otherwise]
    confirmed = [x.copy() for x in otherwise]
    sizes = np.concatenate([np.full(len(fleet), fleet.components * fleet.slots) for fleet in fleets])
    missed = called.copy()
    unconfirmed = np.zeros_like(called)
    cut_kw = 0.0
    for calls_left in range(MOST_CALLS - 1, -1, -1):
        rows = [row for x in wanted for row in x] if channel.log is not None else ()
        reached, answered = star.call("set-point", called, rows, (), (sizes, 1), star.patience())
        actual = _merged(fleets, reached, wanted, actual)
        confirmed = _merged(fleets, answered, wanted, confirmed)
        missed = missed & ~reached
        newcomers = newcomers & ~answered
        unconfirmed = unconfirmed | (called & ~answered)
        if not (checked and calls_left and (called & ~answered).any() and not unconfirmed.all()):
            break
        called, cut = _make_room(problem, wanted, confirmed, unconfirmed, newcomers & unconfirmed)
        cut_kw += cut
        if not called.any():
            break
    if missed.any():
        notices["no-set-point"] = (
            f"No set-point reached {some_names(star.members.names, missed)}. "
            "Each follows the last plan that it has, or else its safe rule."
        )
    if cut_kw > NEGLIGIBLE_KW:
        notices["room-for-silent"] = (
            f"The plan was cut by {cut_kw:.2f} kW to leave room for {unconfirmed.sum()} device(s) that did not confirm."
        )
    return Delivery(actual, missed, notices)


def _make_room(
    problem: Problem, wanted: list[Floats], confirmed: list[Floats], unconfirmed: Bools, newcomers: Bools
) -> tuple[Bools, float]:
    """Cut back, in `wanted`, the devices that are not `unconfirmed`. Returns which were cut, and by how many kW."""
    fleets = problem.fleets
    zeros = [None] * len(fleets)
    movable = _merged(fleets, ~unconfirmed, wanted, zeros)
    cut_kw = 0.0
    for highest in (False, True):
        parts = zip(fleets, wanted, confirmed, by_fleet(newcomers, fleets), strict=True)
        worst = [fleet.extreme(highest, new, old, unknown) for fleet, new, old, unknown in parts]
        totals = problem.totals(_merged(fleets, unconfirmed, worst, zeros))
        totals[:, 1:] = 0.0
        cut_kw += enforce_beside(problem, fleets, movable, totals)
    changed = ~unconfirmed & _differing(fleets, wanted, movable)
    wanted[:] = _merged(fleets, unconfirmed, wanted, movable)
    return changed, cut_kw


def _merged(
    fleets: Sequence[Fleet], chosen: Bools, schedules: Sequence[Floats], otherwise: Sequence[Floats | None]
) -> list[Floats]:
    parts = zip(fleets, by_fleet(chosen, fleets), schedules, otherwise, strict=True)
    return [fleet.merged(mask, x, y) for fleet, mask, x, y in parts]


def _differing(fleets: Sequence[Fleet], schedules: Sequence[Floats], others: Sequence[Floats]) -> Bools:
    return np.concatenate([fleet.differs(x, y) for fleet, x, y in zip(fleets, schedules, others, strict=True)])
