"""The coordinator's side of rounding: the merit function that prices each on/off device's moves.

It knows only totals by node and the shared limits, and nothing of any one device.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from controllers.formulation.problem import Problem
from controllers.rounding.sites import site_bills, site_rows
from grid_models.arrays import Bools, Floats, Ints
from grid_models.compiling import kernel

ELASTIC_SHARE = 0.3
ELASTIC_DEVICES = 15.0
"""A row's price doubles when its use rises by this share of the on/off ratings behind it, or by this many devices of
the mean rating, whichever is more."""
TRACKING = 0.3
"""The weight of the quadratic term that keeps the total near the relaxed plan's. At a deviation as large as all on/off
ratings together, a further kW costs this many times `Problem.price_level`."""
PEAKING = 12.0
PEAK_SLOTS = 8
"""`PEAKING` is the same weight for a total above the relaxed plan's highest in the next `PEAK_SLOTS` slots. Without it,
rooms that a power cap has brought to the edge of their comfort band would all start at once when the cap ends."""
GUIDES = 2
"""The number of soft rows on the total power that follow the grid's rows. They discourage new peaks."""
REBOUND_SHARES = np.array([[0.95], [1.0]])
REBOUND_TOLLS = np.array([[1.5], [3.0]])
"""After a cap, each kW above these shares of the peak before it costs this many price levels. That is more than the
objective can gain and less than discomfort costs. The lower step reserves power for rooms that must start."""
MOST_REBOUND = 1.1
"""The rebound ceiling is at most this multiple of the relaxed plan's nearby peak. Pre-heating can make the peak before
a cap too high to be a useful ceiling."""
SPARE_SHARE = 0.1
SPARE_DEVICES = 2.0
"""In closed loop, later slots reserve this share of a power cap, but at most this many devices' power. A room that
gets colder than forecast can then still heat."""


class CoordinatorLedger(NamedTuple):
    """The merit function of a plan: the objective, an augmented Lagrangian of the limits' rows, and an exact penalty.

    The augmented Lagrangian stands in for the continuous devices, which are planned again afterwards and can then free
    or use capacity. The exact penalty, called the *wall*, starts at the excess that they could no longer make up for.
    Its weight is the wall's *height*, which the negotiation raises until the limits hold.

    Arrays over rows are `(rows, slots)`, scaled to kW at the port with the row's largest sensitivity. The limits of
    sites follow the grid's. The last `GUIDES` rows are no limits. They discourage new peaks,
    and the height does not apply to them.
    """

    price: Floats
    """`(ports, slots)`: the objective's gradient at the plan for which the ledger was opened."""
    squares: Floats
    pressure: Floats
    """The quadratic terms as a sum of squares: each factor's coefficients, `(ports, factors)`, and its present value,
    `(factors, slots)`. The last factor tracks the relaxed plan's total."""
    slopes: Floats
    """`(ports, rows)`: the rows' sensitivities."""
    excess: Floats
    """Each row's value minus its bound. Negative where it has slack."""
    multipliers: Floats
    firmness: Floats
    """The augmented Lagrangian's penalty parameter: by how much a row's price rises with each kW of excess."""
    give: Floats
    """The excess at which the wall starts: what the continuous devices could still give up."""
    toll: Floats
    """The wall's price for each kW, before it is multiplied by its height."""
    lump_kw: float
    """Any excess counts this much more, since it takes a whole device to remove it."""
    meter: Ints
    net_kw: Floats
    spread: Floats
    peak_kw: Floats
    peak_toll: Floats
    """What the sites' bills add: see `site_bills`."""

    def overrun(self) -> Bools:
        """`(rows, slots)`: where a limit is exceeded by more than the continuous devices can make up for."""
        return np.pad(self.excess[:-GUIDES] > self.give[:-GUIDES], ((0, GUIDES), (0, 0)))

    def culprits(self, node: Ints, p_kw: Floats, levels_kw: Floats) -> Bools:
        """Which of these devices could reduce an `overrun` by switching to another of their power levels."""
        over = self.overrun()
        rows = np.flatnonzero(over.any(axis=1))
        slots = np.flatnonzero(over.any(axis=0))
        slopes = self.slopes[:, rows][node]
        over = over[np.ix_(rows, slots)].astype(float)
        p_kw = p_kw[:, slots]
        lower = ((slopes > 0) @ over > 0) & (p_kw > levels_kw[:, :1])
        higher = ((slopes < 0) @ over > 0) & (p_kw < levels_kw[:, -1:])
        return np.count_nonzero(lower | higher, axis=1) > 0

    def sparing(self, cap_kw: Floats) -> "CoordinatorLedger":
        """A copy that reserves a little of the power cap, which is the first row, in all slots but the first."""
        give = self.give.copy()
        give[0, 1:] -= np.clip(SPARE_SHARE * cap_kw[1:], 0.0, SPARE_DEVICES * 2 * self.lump_kw)
        return self._replace(give=give)

    def bare(self, continuous: Bools) -> "CoordinatorLedger":
        """A copy without tracking, and with Lagrangian prices only on the rows that `continuous` devices load."""
        squares = self.squares.copy()
        at_sites = self.give[len(continuous) : -GUIDES] > 0.02 * self.lump_kw
        priced = np.pad(np.vstack([continuous, at_sites]), ((0, GUIDES), (0, 0)))
        squares[:, -1] = 0.0
        return self._replace(
            squares=squares, multipliers=self.multipliers * priced, firmness=self.firmness * (priced + 1e-9)
        )


def open_ledger(
    problem: Problem, totals: Floats, movable: Floats, relaxed: Floats, multipliers: Floats, ceiling_kw: Floats
) -> CoordinatorLedger:
    """The merit function around the present `totals`, `(ports, slots)`, of which `movable` are the continuous devices'.

    `relaxed` and `multipliers` are the totals and the duals of the relaxed plan. `ceiling_kw`, `(slots,)`, is the total
    above which a rebound after a power cap is penalised.
    """
    limits = problem.limits
    objective = problem.objective
    level = problem.price_level
    switched = [fleet for fleet in problem.fleets if fleet.discrete]
    rating_kw = np.sum([np.bincount(fleet.node, fleet.rating_kw, problem.ports) for fleet in switched], axis=0)
    usual_kw = rating_kw.sum() / sum(map(len, switched))
    active = np.arange(problem.ports) < problem.nodes
    steepest = np.abs(limits.matrix[:, active]).max(axis=1, keepdims=True, initial=1e-12)
    # Where the base load breaks a limit, the excess that even the relaxed plan leaves is priced but not walled off.
    unmet = np.where(limits.bound < 0, np.maximum(limits.excess(relaxed), 0.0), 0.0)
    give = np.maximum(limits.matrix @ movable, 0.0) + unmet + 0.5 * limits.tolerance
    prices = multipliers * steepest
    rows = (limits.matrix / steepest, prices, limits.excess(totals) / steepest, give / steepest, prices + level)
    at_sites = site_rows(problem, totals, movable, rating_kw)
    slopes, prices, excess, give, toll = map(np.vstack, zip(rows, at_sites, strict=True))
    elastic_kw = np.maximum(ELASTIC_SHARE * np.abs(slopes) @ rating_kw, ELASTIC_DEVICES * usual_kw)
    # The losses have no explicit Hessian. One device's move is small, so their gradient is enough.
    squares = objective.curvature if isinstance(objective.curvature, np.ndarray) else np.zeros((0, problem.ports))
    guide = level / max(rating_kw.sum(), 40 * usual_kw)
    nothing = np.zeros((GUIDES, problem.slots))
    tracking = np.sqrt(TRACKING * guide) * active
    ahead_kw = sliding_window_view(np.pad(active @ relaxed, (1, PEAK_SLOTS), "edge"), PEAK_SLOTS + 2).max(axis=1)
    peak_kw = np.maximum(ahead_kw, (active @ relaxed).mean()) + 2 * usual_kw
    ceiling_kw = np.where(np.isfinite(ceiling_kw), np.minimum(ceiling_kw, MOST_REBOUND * peak_kw), np.inf)
    return CoordinatorLedger(
        np.ascontiguousarray(objective.gradient(totals)),
        np.ascontiguousarray(np.vstack([squares, tracking]).T),
        np.vstack([np.zeros((len(squares), problem.slots)), tracking @ (totals - relaxed)]),
        np.ascontiguousarray(np.vstack([slopes, *[active] * GUIDES]).T),
        np.vstack([np.maximum(excess, -1e100), nothing + active @ totals - peak_kw]),
        np.vstack([prices, nothing]),
        np.vstack([(prices + level) / elastic_kw[:, None], nothing + PEAKING * guide / GUIDES]),
        np.vstack([give, np.minimum(REBOUND_SHARES * ceiling_kw - peak_kw, 1e100)]),
        np.vstack([toll, nothing + level * REBOUND_TOLLS]),
        0.5 * float(usual_kw),
        *site_bills(problem, totals, relaxed),
    )


@kernel(error_model="numpy", fastmath={"contract", "nsz", "nnan"})
def _changes(ledger: Any, port: int, move: Floats, height: float, out: Floats) -> None:
    """Write to `out` what moving a port's power by `move`, `(slots,)`, would do to each slot's merit."""
    for slot in range(len(move)):
        out[slot] = ledger.price[port, slot] * move[slot]
    meter = ledger.meter[port]
    for slot in range(len(move) if meter >= 0 else 0):
        before = ledger.net_kw[meter, slot]
        after = before + move[slot]
        peak = ledger.peak_kw[meter, slot]
        out[slot] += ledger.spread[meter, slot] * (min(before, 0.0) - min(after, 0.0))
        out[slot] += ledger.peak_toll[meter] * (max(after, peak) - max(before, peak))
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


@kernel()
def quote(ledger: Any, node: Ints, p_kw: Floats, levels_kw: Floats, height: float) -> Floats:
    """`(k, levels, slots)`: the change of the merit if one device alone went from `p_kw` to each of its levels."""
    charges = np.empty((*levels_kw.shape, p_kw.shape[1]))
    for device in range(len(node)):
        for level in range(levels_kw.shape[1]):
            _changes(ledger, node[device], levels_kw[device, level] - p_kw[device], height, charges[device, level])
    return charges


@kernel()
def accept(ledger: Any, node: Ints, move_kw: Floats, saving: Floats, height: float) -> Bools:
    """Accept, one after another, the moves that raise the merit by less than their devices save. Updates `ledger`."""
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
        for slot in range(len(move)):
            for factor in range(len(ledger.pressure)):
                ledger.pressure[factor, slot] += ledger.squares[port, factor] * move[slot]
            if ledger.meter[port] >= 0:
                ledger.net_kw[ledger.meter[port], slot] += move[slot]
        for row in range(len(ledger.excess)):
            for slot in range(len(move) if ledger.slopes[port, row] else 0):
                ledger.excess[row, slot] += ledger.slopes[port, row] * move[slot]
    return taken
