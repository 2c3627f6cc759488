"""Handing a plan to the devices through the channel, and keeping the limits whichever of them it reaches."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from controllers.communication.channel import Channel
from controllers.communication.members import by_fleet, some_names
from controllers.fleets.fleet import Fleet
from controllers.formulation.limits.residual import ResidualLimits
from controllers.formulation.problem import Problem
from controllers.mpc.safety_filter import enforce_first_slot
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


def send_set_points(
    channel: Channel,
    problem: Problem,
    wanted: Sequence[Floats],
    otherwise: Sequence[Floats],
    called: Bools,
    strangers: Bools,
    checked: bool,
) -> Delivery:
    """Send the `wanted` schedules to the `called` devices until they confirm. The others follow `otherwise`.

    The coordinator cannot tell a lost set-point from a lost confirmation. If `checked`, it therefore cuts back the
    devices that it can reach until the first slot holds in either case. Of `strangers`, which have just come, it does
    not know what they do if left alone, and leaves room for all that they can do.
    """
    fleets = problem.fleets
    star = channel.star(problem)
    notices = {}
    wanted = [x.copy() for x in wanted]
    actual = [x.copy() for x in otherwise]
    confirmed = [x.copy() for x in otherwise]
    sizes = np.concatenate([np.full(len(fleet), fleet.components * fleet.slots) for fleet in fleets])
    missed = called.copy()
    unsure = np.zeros_like(called)
    cut_kw = 0.0
    for calls_left in range(MOST_CALLS - 1, -1, -1):
        rows = [row for x in wanted for row in x] if channel.log is not None else ()
        reached, answered = star.call("set-point", called, rows, (), (sizes, 1), star.patience())
        for targets, which in ((actual, reached), (confirmed, answered)):
            for target, x, mask in zip(targets, wanted, by_fleet(which, fleets), strict=True):
                target[mask] = x[mask]
        missed = missed & ~reached
        strangers = strangers & ~answered
        unsure = unsure | (called & ~answered)
        if not (checked and calls_left and (called & ~answered).any() and not unsure.all()):
            break
        called, cut = _make_room(problem, wanted, confirmed, unsure, strangers & unsure)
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
            f"The plan was cut by {cut_kw:.2f} kW to leave room for {unsure.sum()} device(s) that did not confirm."
        )
    return Delivery(actual, missed, notices)


def _make_room(
    problem: Problem, wanted: list[Floats], confirmed: list[Floats], unsure: Bools, strangers: Bools
) -> tuple[Bools, float]:
    """Cut back, in `wanted`, the devices that are not `unsure`. Returns which were cut, and by how many kW."""
    fleets = problem.fleets
    masks = by_fleet(unsure, fleets)
    movable = [np.where(mask[:, None, None], 0.0, x) for x, mask in zip(wanted, masks, strict=True)]
    cut_kw = 0.0
    for side, extreme in enumerate((np.minimum, np.maximum)):
        fixed = []
        for fleet, new, old, mask, strange in zip(
            fleets, wanted, confirmed, masks, by_fleet(strangers, fleets), strict=True
        ):
            worst = extreme(new, old)
            if strange.any():
                worst[strange, 0] = _device_bounds_kw(fleet)[side, strange]
            fixed.append(worst * mask[:, None, None])
        totals = problem.totals(fixed)
        totals[:, 1:] = 0.0
        cut_kw += enforce_first_slot(replace(problem, limits=ResidualLimits(problem.limits, totals)), movable)
    changed = []
    for x, cut, mask in zip(wanted, movable, masks, strict=True):
        changed.append(~mask & (x != cut).any(axis=(1, 2)))
        x[~mask] = cut[~mask]
    return np.concatenate(changed), cut_kw


def _device_bounds_kw(fleet: Fleet) -> Floats:
    """`(2, devices, slots)`: the least and the most kW of each device."""
    apart = copy(fleet)
    power_bounds = np.zeros((2, fleet.components, len(fleet), fleet.slots))
    apart.node = np.arange(len(fleet))
    apart.add_power_bounds(power_bounds[0], power_bounds[1])
    return power_bounds[:, 0]
