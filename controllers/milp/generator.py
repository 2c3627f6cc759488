"""A dispatchable generator as a mixed-integer block.

It can state the published model of PGLib-UC, and the generators of Camisa and Notarstefano (Section II-B).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from controllers.milp.block import Block
from controllers.milp.expressions import Linear
from grid_models.arrays import Floats
from grid_models.errors import InputError


@dataclass(frozen=True)
class Generator:
    """Powers are in any one unit, times are in slots, and costs are per slot or per event."""

    curve: Sequence[tuple[float, float]]
    """Points `(output, cost of a slot)` of a convex curve, from the least output to the most."""
    ramp_up: float = np.inf
    ramp_down: float = np.inf
    """The most that the output above the minimum changes from one slot to the next, at a start and a stop too."""
    start_limit: float = np.inf
    stop_limit: float = np.inf
    """The most output in the first slot of a run, and in its last."""
    min_up: int = 1
    min_down: int = 1
    start_costs: Sequence[tuple[int, float]] = ()
    """`(slots off, cost)`, from hot to cold: what a start costs after at least that long."""
    stop_cost: float = 0.0
    must_run: bool = False
    on: bool = False
    since: int = 10**6
    """The slots for which it has been on, or off, before the first."""
    output: float = 0.0
    """In the slot before the first."""

    @property
    def least(self) -> float:
        return self.curve[0][0]

    @property
    def most(self) -> float:
        return self.curve[-1][0]

    def segments(self) -> tuple[Floats, Floats]:
        """The widths and slopes of the curve."""
        widths, rises = np.diff(np.array(self.curve, float), axis=0).T
        return widths[widths > 0], rises[widths > 0] / widths[widths > 0]

    def start_cost(self, off: int) -> float:
        """After `off` slots."""
        reached = [cost for lag, cost in self.start_costs if lag <= off]
        return reached[-1] if reached else self.start_costs[0][1] if self.start_costs else 0.0

    def cost(self, on: ArrayLike, power: ArrayLike) -> float:
        """Of a schedule, by arithmetic alone."""
        running = np.asarray(on) > 0.5
        total = float(np.interp(np.asarray(power), *np.array(self.curve, float).T) @ running)
        was = self.on
        since = self.since
        for now in running:
            if now != was:
                total += self.start_cost(since) if now else self.stop_cost
            since = since + 1 if now == was else 1
            was = now
        return total

    def fault(self) -> str | None:
        """Why the model cannot describe this unit, and the remedy."""
        if not len(self.curve) or self.least < 0 or (np.diff([point[0] for point in self.curve]) < 0).any():
            return "its cost curve needs outputs that rise from 0 or more. Sort its points."
        slopes = self.segments()[1]
        if (np.diff(slopes) < -1e-6 * np.abs(slopes).max(initial=0.0)).any():
            return "its cost curve is not convex. Give points between which the slope never falls."
        if (np.diff(np.reshape(self.start_costs, (-1, 2)), axis=0) < 0).any():
            return "a start after a longer time off costs less. List the starts from hot to cold, at rising cost."
        if min(self.ramp_up, self.ramp_down, self.start_limit, self.stop_limit, self.since) < 0:
            return "a ramp, a limit or its time on or off is negative. Make it 0 or more."
        return None


class Commitment(NamedTuple):
    """A generator's variables, each `(slots,)`. `reserve` is zero unless it was asked for."""

    on: Linear
    start: Linear
    stop: Linear
    power: Linear
    reserve: Linear


def add_generator(block: Block, unit: Generator, slots: int, prefix: str = "", reserve: bool = False) -> Commitment:
    """Add a unit's variables, rows and cost to a block. Their names are those of `Commitment`, after `prefix`.

    Only `on` is integer, since the rows then make starts and stops whole. Spinning reserve is output that the unit
    could add within its capacity, its ramp and its limits at a start and a stop.
    """
    if fault := unit.fault():
        raise InputError(f"Generator '{prefix.rstrip('.') or block.name}': {fault}")
    up = max(unit.min_up, 1)
    down = max(unit.min_down, 1)
    slot = np.arange(slots)
    held = slot < (up if unit.on else down) - unit.since
    on = block.variable(f"{prefix}on", slots, lower=held & unit.on, upper=~held | unit.on, integer=True)
    start, stop = (block.variable(prefix + name, slots, upper=1) for name in ("start", "stop"))
    power = block.variable(f"{prefix}power", slots, upper=unit.most)
    spare = block.variable(f"{prefix}reserve", slots, upper=unit.most - unit.least) if reserve else power * 0.0
    block.require(on - _before(on, unit.on) == start - stop)
    block.require(on >= _ago(slots, 0, up) @ start, 1 - on >= _ago(slots, 0, down) @ stop)
    if unit.must_run:
        block.require(on >= 1)
    made = Commitment(on, start, stop, power, spare)
    _limit_output(block, unit, made, prefix)
    _price_starts(block, unit, made, prefix)
    block.minimise(unit.curve[0][1] * on + unit.stop_cost * stop)
    return made


def _limit_output(block: Block, unit: Generator, made: Commitment, prefix: str) -> None:
    on, start, stop, power, spare = made
    slots = len(on)
    span = unit.most - unit.least
    above = power - unit.least * on
    was_above = (unit.output - unit.least) * unit.on
    first = min(unit.start_limit - unit.least, unit.ramp_up, span)
    last = min(unit.stop_limit - unit.least, span)
    last_output = min(last, unit.ramp_down)
    stop_next = np.eye(slots, k=1) @ stop

    def cap(amount: Linear, width: float, at_start: float, at_stop: float) -> None:
        a = width - at_start
        b = width - at_stop
        if unit.min_up > 1 or not (a and b):
            block.require(amount <= width * on - a * start - b * stop_next)
        else:  # A run of one slot is both first and last.
            block.require(amount <= width * on - a * start - max(b - a, 0) * stop_next)
            block.require(amount <= width * on - max(a - b, 0) * start - b * stop_next)

    cap(above + spare, span, first, last)
    widths, slopes = unit.segments()
    if len(widths) > 1:
        parts = block.variable(f"{prefix}segments", (len(widths), slots), upper=widths[:, None])
        block.require(above == np.tile(np.eye(slots), len(widths)) @ parts)
        block.minimise(np.repeat(slopes, slots) * parts)
        for index, (width, below) in enumerate(zip(widths, np.cumsum(widths) - widths, strict=True)):
            at_start, at_stop = np.clip([first - below, last_output - below], 0, width)
            cap(parts[index * slots : (index + 1) * slots], width, at_start, at_stop)
    else:
        block.require(above >= 0)
        block.minimise(slopes.sum() * above)
    rise = above - _before(above, was_above)
    if unit.ramp_up < span - min(was_above, 0):
        block.require(rise + spare <= unit.ramp_up * on - (unit.ramp_up - first) * start)
    if unit.ramp_down < max(span, was_above):
        fall = unit.ramp_down * _before(on, unit.on) - (unit.ramp_down - last_output) * stop
        block.require(-rise <= fall)
    elif unit.on and unit.output > unit.stop_limit:
        block.require(stop[0] <= 0)


def _price_starts(block: Block, unit: Generator, made: Commitment, prefix: str) -> None:
    """A start costs the cold price, less a discount for which it must show a recent stop."""
    if not len(unit.start_costs):
        return
    slots = len(made.on)
    lags, costs = np.array(unit.start_costs, float).T
    block.minimise(costs[-1] * made.start)
    if len(warm := np.flatnonzero(costs < costs[-1])):
        kinds = block.variable(f"{prefix}warm", (len(warm), slots), upper=1)
        block.require(made.start >= np.tile(np.eye(slots), len(warm)) @ kinds)
        block.minimise(np.repeat(costs[warm] - costs[-1], slots) * kinds)
        off = unit.since + np.arange(slots)
        for kind in warm:
            near = lags[kind] if kind else 0
            far = lags[kind + 1]
            stopped = _ago(slots, max(near, unit.min_down, 1), far) @ made.stop
            block.require(
                kinds[kind * slots : (kind + 1) * slots] <= stopped + (not unit.on) * (near <= off) * (off < far)
            )


def _before(values: Linear, first: float) -> Linear:
    slots = len(values)
    return np.eye(slots, k=-1) @ values + first * (np.arange(slots) == 0)


def _ago(slots: int, near: float, far: float) -> Floats:
    """`(slots, slots)`: sums what happened at least `near` and less than `far` slots before each."""
    age = np.subtract.outer(np.arange(slots), np.arange(slots))
    return ((age >= near) & (age < far)).astype(float)
