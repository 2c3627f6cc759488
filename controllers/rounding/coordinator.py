"""The coordinator's account of the shared costs and limits while devices switch. It holds nothing of any device."""

from typing import Any, NamedTuple

import numpy as np
from numba import njit
from numpy.lib.stride_tricks import sliding_window_view

from controllers.formulation.problem import Problem
from grid_models.arrays import Bools, Floats, Ints

ELASTIC_SHARE = 0.3
ELASTIC_DEVICES = 15.0
"""A row's price doubles when its use rises by this share of the switched devices behind it, or by this many."""
TRACKING = 0.3
"""Straying from the relaxed total by all switched ratings would cost this many price levels."""
PEAKING = 12.0
PEAK_SLOTS = 8
"""And this many, above the highest relaxed total of the next slots. Rooms that a cap has brought to the edge of their
band would else all start at once when it ends."""
GUIDES = 2
REBOUND_SHARES = np.array([[0.95], [1.0]])
REBOUND_TOLLS = np.array([[1.5], [3.0]])
"""Price levels for each kW above those shares of the peak before a cap: more than the objective gains by it, and less
than comfort. The first keeps room for rooms that must start."""
MOST_REBOUND = 1.1
"""Of the relaxed total. Heating ahead can make a peak that is too high to be a measure for what follows."""
SPARE_SHARE = 0.1
SPARE_DEVICES = 2.0
"""In closed loop, rooms plan for this much less than a later cap, so that one that comes short can still be helped."""


class Ledger(NamedTuple):
    """The shared *merit* of a plan: the objective, an augmented Lagrangian of the rows, and a wall.

    The Lagrangian stands in for the continuous devices, which will make room or take it up later. The wall stands where
    they could make no more. Arrays over rows are `(rows, slots)`, in kW at the row's steepest port. The last
    `GUIDES` rows are no limits, but guides against new peaks, and their walls never rise.
    """

    price: Floats
    """`(ports, slots)`: the objective's gradient when the account was opened."""
    squares: Floats
    pressure: Floats
    """`(ports, factors)` and `(factors, slots)`: the objective's squares, and then the tracking of the total."""
    slopes: Floats
    """`(ports, rows)`"""
    excess: Floats
    multipliers: Floats
    firmness: Floats
    give: Floats
    """The excess at which the wall stands."""
    toll: Floats
    """The wall's price for each kW, before it is multiplied by its height."""
    lump_kw: float
    """Any excess counts this much more, since it takes a whole device to remove it."""

    def overrun(self) -> Bools:
        return np.pad(self.excess[:-GUIDES] > self.give[:-GUIDES], ((0, GUIDES), (0, 0)))

    def culprits(self, node: Ints, p_kw: Floats, levels_kw: Floats) -> Bools:
        """Which of some devices could ease a row that is past its wall."""
        over = self.overrun()
        rows = np.flatnonzero(over.any(axis=1))
        slots = np.flatnonzero(over.any(axis=0))
        slopes = self.slopes[:, rows][node]
        over = over[np.ix_(rows, slots)].astype(float)
        p_kw = p_kw[:, slots]
        lower = ((slopes > 0) @ over > 0) & (p_kw > levels_kw[:, :1])
        higher = ((slopes < 0) @ over > 0) & (p_kw < levels_kw[:, -1:])
        return np.count_nonzero(lower | higher, axis=1) > 0

    def sparing(self, cap_kw: Floats) -> "Ledger":
        """The same account with a little of the cap, which is the first row, kept free in later slots."""
        give = self.give.copy()
        give[0, 1:] -= np.clip(SPARE_SHARE * cap_kw[1:], 0.0, SPARE_DEVICES * 2 * self.lump_kw)
        return self._replace(give=give)

    def bare(self, continuous: Bools) -> "Ledger":
        """The same account without the guides: no tracking, and no price where nothing `continuous` could use room."""
        squares = self.squares.copy()
        priced = np.pad(continuous, ((0, GUIDES), (0, 0)))
        squares[:, -1] = 0.0
        return self._replace(
            squares=squares, multipliers=self.multipliers * priced, firmness=self.firmness * (priced + 1e-9)
        )


def open_ledger(
    problem: Problem, totals: Floats, movable: Floats, relaxed: Floats, multipliers: Floats, ceiling_kw: Floats
) -> Ledger:
    """At `totals`, of which `movable` are the continuous devices'. `relaxed` totals had the `multipliers`.

    `ceiling_kw`, `(slots,)`, is where the toll on a rebound begins.
    """
    limits = problem.limits
    objective = problem.objective
    level = problem.price_level
    switched = [fleet for fleet in problem.fleets if fleet.discrete]
    rating_kw = np.sum([np.bincount(fleet.node, fleet.rating_kw, problem.ports) for fleet in switched], axis=0)
    usual_kw = rating_kw.sum() / sum(map(len, switched))
    active = np.arange(problem.ports) < problem.nodes
    steepest = np.abs(limits.matrix[:, active]).max(axis=1, keepdims=True, initial=1e-12)
    slopes = limits.matrix / steepest
    prices = multipliers * steepest
    elastic_kw = np.maximum(ELASTIC_SHARE * np.abs(slopes) @ rating_kw, ELASTIC_DEVICES * usual_kw)
    # Relief that the relaxed plan could not give is priced by its multiplier, and is not demanded.
    unmet = np.where(limits.bound < 0, np.maximum(limits.excess(relaxed), 0.0), 0.0)
    give = np.maximum(limits.matrix @ movable, 0.0) + unmet + 0.5 * limits.tolerance
    # The curvature of the losses is never formed, and one device hardly feels it: their gradient has to do.
    squares = objective.curvature if isinstance(objective.curvature, np.ndarray) else np.zeros((0, problem.ports))
    guide = level / max(rating_kw.sum(), 40 * usual_kw)
    nothing = np.zeros((GUIDES, problem.slots))
    tracking = np.sqrt(TRACKING * guide) * active
    ahead_kw = sliding_window_view(np.pad(active @ relaxed, (1, PEAK_SLOTS), "edge"), PEAK_SLOTS + 2).max(axis=1)
    peak_kw = np.maximum(ahead_kw, (active @ relaxed).mean()) + 2 * usual_kw
    ceiling_kw = np.where(np.isfinite(ceiling_kw), np.minimum(ceiling_kw, MOST_REBOUND * peak_kw), np.inf)
    return Ledger(
        np.ascontiguousarray(objective.gradient(totals)),
        np.ascontiguousarray(np.vstack([squares, tracking]).T),
        np.vstack([np.zeros((len(squares), problem.slots)), tracking @ (totals - relaxed)]),
        np.ascontiguousarray(np.vstack([slopes, *[active] * GUIDES]).T),
        np.vstack([np.maximum(limits.excess(totals) / steepest, -1e100), nothing + active @ totals - peak_kw]),
        np.vstack([prices, nothing]),
        np.vstack([(prices + level) / elastic_kw[:, None], nothing + PEAKING * guide / GUIDES]),
        np.vstack([give / steepest, np.minimum(REBOUND_SHARES * ceiling_kw - peak_kw, 1e100)]),
        np.vstack([prices + level, nothing + level * REBOUND_TOLLS]),
        0.5 * float(usual_kw),
    )


@njit(cache=True, error_model="numpy", fastmath={"contract", "nsz", "nnan"})
def _changes(ledger: Any, port: int, move: Floats, height: float, out: Floats) -> None:
    """Write to `out` what moving a port's power by `move`, `(slots,)`, would do to each slot's merit."""
    for slot in range(len(move)):
        out[slot] = ledger.price[port, slot] * move[slot]
    for factor, slope in enumerate(ledger.squares[port]):
        pressure = ledger.pressure[factor]
        for slot in range(len(move) if slope else 0):
            out[slot] += slope * move[slot] * (pressure[slot] + 0.5 * slope * move[slot])
    for row, slope in enumerate(ledger.slopes[port]):
        if slope:
            excess = ledger.excess[row]
            price = ledger.multipliers[row]
            firm = ledger.firmness[row]
            give = ledger.give[row]
            toll = ledger.toll[row]
            lump_kw = ledger.lump_kw
            wall = height if row < len(ledger.toll) - GUIDES else 1.0
            for slot in range(len(move)):
                before = excess[slot]
                after = excess[slot] + slope * move[slot]
                old = max(price[slot] + firm[slot] * before, 0.0)
                new = max(price[slot] + firm[slot] * after, 0.0)
                past = (after - give[slot] + lump_kw) if after > give[slot] else 0.0
                past -= (before - give[slot] + lump_kw) if before > give[slot] else 0.0
                out[slot] += (new - old) * (new + old) / (2 * firm[slot]) + wall * toll[slot] * past


@njit(cache=True)
def quote(ledger: Any, node: Ints, p_kw: Floats, levels_kw: Floats, height: float) -> Floats:
    """`(k, levels, slots)`: the change of the merit if one device alone went from `p_kw` to each of its levels."""
    charges = np.empty((*levels_kw.shape, p_kw.shape[1]))
    for device in range(len(node)):
        for level in range(levels_kw.shape[1]):
            _changes(ledger, node[device], levels_kw[device, level] - p_kw[device], height, charges[device, level])
    return charges


@njit(cache=True)
def accept(ledger: Any, node: Ints, move_kw: Floats, saving: Floats, height: float) -> Bools:
    """Enter, one after another, those moves that add less to the merit than they save their devices."""
    taken = np.zeros(len(node), np.bool_)
    change = np.empty(move_kw.shape[1])
    for device in range(len(node)):
        port = node[device]
        move = move_kw[device]
        if saving[device] < np.inf:
            _changes(ledger, port, move, height, change)
            if not change.sum() < saving[device] - 1e-9 * np.abs(change).sum():
                continue
        taken[device] = True
        for slot in np.flatnonzero(move):
            for factor in range(len(ledger.pressure)):
                ledger.pressure[factor, slot] += ledger.squares[port, factor] * move[slot]
            for row in range(len(ledger.excess)):
                ledger.excess[row, slot] += ledger.slopes[port, row] * move[slot]
    return taken
