"""The central baseline: a sparse model written by hand, given straight to a solver and solved to admm's gap.

It has every advantage that hindsight can give. It holds only the bounds that bind and the slots that a device can use,
and users' needs are constraints, which leaves a linear programme wherever there are no inverters.
"""

from typing import Any

import clarabel
import highspy
import numpy as np
import scipy.sparse as sp

from controllers.fleets.storage.inverters import InverterFleet
from controllers.fleets.storage.stores import Stores
from controllers.fleets.thermal.rooms import HeatedRooms
from controllers.fleets.vehicles.charging import EvFleet
from controllers.formulation.problem import Problem
from grid_models.arrays import Bools, Floats, Ints


class SparseModel:
    """Minimise `offset + cost . x + curvature . x^2 / 2` with bounds on `x` and on the rows of `matrix @ x`."""

    def __init__(self, problem: Problem, binding: Bools) -> None:
        self.problem = problem
        self.busy = binding.any(axis=0)
        self.size = 0
        self.rows = 0
        self._columns: list[Floats] = []
        self._bounds: list[Floats] = []
        self._entries: list[tuple] = []
        self._powers: list[tuple] = []
        self.fixed = np.zeros((problem.ports, problem.slots))
        """The totals at x = 0."""
        self.circles: tuple | None = None
        adders = {EvFleet: self._vehicles, Stores: self._stores, HeatedRooms: self._rooms, InverterFleet: self._pv}
        for fleet in problem.fleets:
            next(add for kind, add in adders.items() if isinstance(fleet, kind))(fleet)
        place, column, sign = map(np.concatenate, zip(*self._powers, strict=True))
        self._limits(binding, place, column, sign)
        self.lower, self.upper, self.cost, self.curvature = np.hstack(self._columns)
        self.cost[column] += sign * problem.objective.price.ravel()[place]
        self.offset = float(np.vdot(problem.objective.price, self.fixed))
        self.row_lower, self.row_upper = np.hstack(self._bounds)
        row, column, value = map(np.concatenate, zip(*self._entries, strict=True))
        self.matrix = sp.csc_array((value, (row, column)), (self.rows, self.size))

    def _variables(self, lower: Any, upper: Any, cost: Any = 0.0, curvature: Any = 0.0) -> Ints:
        parts = np.array(np.broadcast_arrays(lower, upper, cost, curvature), float)
        self._columns.append(parts.reshape(4, -1))
        self.size += parts[0].size
        return np.arange(self.size - parts[0].size, self.size).reshape(parts.shape[1:])

    def _constraints(self, lower: Any, upper: Any) -> Ints:
        parts = np.array(np.broadcast_arrays(lower, upper), float)
        self._bounds.append(parts.reshape(2, -1))
        self.rows += parts[0].size
        return np.arange(self.rows - parts[0].size, self.rows).reshape(parts.shape[1:])

    def _enter(self, row: Ints, column: Ints, value: Any) -> None:
        self._entries.append(tuple(part.ravel() for part in np.broadcast_arrays(row, column, 1.0 * value)))

    def _draw(self, port: Ints, slot: Ints, column: Ints, sign: float = 1.0) -> None:
        place = port * self.problem.slots + slot
        self._powers.append(tuple(part.ravel() for part in np.broadcast_arrays(place, column, sign)))

    def _vehicles(self, fleet: EvFleet) -> None:
        vehicle, slot = np.nonzero(fleet.upper_kw)
        power = self._variables(0.0, fleet.upper_kw[vehicle, slot])
        need = fleet.need - fleet.lost
        self._enter(self._constraints(need, need)[vehicle], power, 1.0)
        self._draw(fleet.node[vehicle], slot, power)

    def _stores(self, fleet: Stores) -> None:
        chain = fleet.chain
        slot = np.arange(fleet.slots)
        zeros = np.zeros((len(fleet), fleet.slots))
        up = self._variables(zeros, chain.most, chain.wear_up[:, None])
        down = self._variables(zeros, -chain.least, chain.wear_down[:, None])
        stored = self._variables(zeros + np.maximum(chain.floor, chain.low), np.minimum(chain.ceiling, chain.high))
        start = np.outer(chain.start, slot == 0)
        balance = self._constraints(start, start)
        self._enter(balance, stored, 1.0)
        self._enter(balance[:, 1:], stored[:, :-1], -1.0)
        self._enter(balance, up, -chain.gain_up[:, None])
        self._enter(balance, down, chain.gain_down[:, None])
        self._draw(fleet.node[:, None], slot, up)
        self._draw(fleet.node[:, None], slot, down, -1.0)

    def _rooms(self, fleet: HeatedRooms) -> None:
        zones = fleet.zones
        power = self._variables(zones.least_kw, zones.most_kw)
        warmth = self._variables(zones.low, zones.high)
        balance = self._constraints(np.zeros(power.shape), 0.0)
        self._enter(balance, warmth, 1.0)
        self._enter(balance[:, 1:], warmth[:, :-1], -zones.keep[0, :, None])
        self._enter(balance, power, -zones.gain[0, :, None])
        self._draw(fleet.node[:, None], np.arange(fleet.slots), power)

    def _pv(self, fleet: InverterFleet) -> None:
        """Where no bound binds, an inverter feeds in all that it has, so those slots need no variable."""
        slot = np.flatnonzero(self.busy)
        available_kw = fleet.available_kw[:, slot]
        curvature = fleet._effort / fleet.max_kva[:, None]
        curtailed = self._variables(0.0, available_kw, fleet._premium[slot], curvature)
        reactive = self._variables(np.full(curtailed.shape, -np.inf), np.inf, 0.0, curvature)
        fleet.add_to_totals(fleet.uncontrolled(), self.problem.by_node(self.fixed))
        self._draw(fleet.node[:, None], slot, curtailed)
        self._draw(self.problem.nodes + fleet.node[:, None], slot, reactive)
        self.circles = (fleet.max_kva.repeat(len(slot)), available_kw.ravel(), curtailed.ravel(), reactive.ravel())

    def _limits(self, binding: Bools, place: Ints, column: Ints, sign: Floats) -> None:
        """The rows are dense, so they act on each node's total rather than on each device."""
        limits = self.problem.limits
        row, slot = np.nonzero(binding)
        used = self.busy[place % self.problem.slots]
        places, total_of = np.unique(place[used], return_inverse=True)
        total = self._variables(np.full(len(places), -np.inf), np.inf)
        sums = self._constraints(np.zeros(len(places)), 0.0)
        self._enter(sums, total, -1.0)
        self._enter(sums[total_of], column[used], sign[used])
        steepest = np.abs(limits.matrix[row]).max(axis=1)
        bounds = self._constraints(-np.inf, (limits.bound - limits.matrix @ self.fixed)[row, slot] / steepest)
        port, total_slot = np.divmod(places, self.problem.slots)
        slopes = limits.matrix[row][:, port] * (slot[:, None] == total_slot) / steepest[:, None]
        bound, among = np.nonzero(slopes)
        self._enter(bounds[bound], total[among], slopes[bound, among])

    def value(self, x: Floats) -> float:
        return self.offset + float(x @ (self.cost + 0.5 * self.curvature * x))

    def worst_excess(self, x: Floats) -> float:
        """In kW, kWh or kelvin."""
        rows = self.matrix @ x
        excesses = (rows - self.row_upper, self.row_lower - rows, x - self.upper, self.lower - x)
        return max(float(excess.max()) for excess in excesses)

    def by_highs(self, gap: float) -> Floats:
        """By the interior-point method, with no crossover to a vertex."""
        lp = highspy.HighsLp()
        lp.num_row_, lp.num_col_ = self.matrix.shape
        lp.col_cost_ = self.cost / self.problem.price_level
        lp.col_lower_ = self.lower
        lp.col_upper_ = self.upper
        lp.row_lower_ = self.row_lower
        lp.row_upper_ = self.row_upper
        lp.a_matrix_.start_ = self.matrix.indptr
        lp.a_matrix_.index_ = self.matrix.indices
        lp.a_matrix_.value_ = self.matrix.data
        highs = highspy.Highs()
        options = {"output_flag": False, "solver": "ipm", "run_crossover": "off", "ipm_optimality_tolerance": gap}
        for key, value in options.items():
            highs.setOptionValue(key, value)
        highs.passModel(lp)
        highs.run()
        return np.array(highs.getSolution().col_value)

    def by_clarabel(self, gap_in_money: float) -> Floats:
        rows = self.matrix.tocsr()
        each = sp.eye_array(self.size, format="csr")
        equal = self.row_lower == self.row_upper
        above = np.isfinite(self.upper)
        below = np.isfinite(self.lower)
        left = [rows[equal], rows[~equal], each[above], -each[below]]
        right = [self.row_upper[equal], self.row_upper[~equal], self.upper[above], -self.lower[below]]
        cones = [clarabel.ZeroConeT(len(right[0])), clarabel.NonnegativeConeT(sum(map(len, right[1:])))]
        if self.circles is not None:
            radius, available_kw, curtailed, reactive = self.circles
            first = 3 * np.arange(len(radius))
            where = (np.append(first + 1, first + 2), np.append(curtailed, reactive))
            left.append(sp.csr_array((np.ones(2 * len(radius)), where), (3 * len(radius), self.size)))
            right.append(np.column_stack([radius, available_kw, 0 * radius]).ravel())
            cones += [clarabel.SecondOrderConeT(3)] * len(radius)
        level = self.problem.price_level
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = gap_in_money / level
        settings.tol_feas = 1e-4
        square = sp.diags_array(self.curvature / level, format="csc")
        given = (square, self.cost / level, sp.vstack(left, format="csc"), np.concatenate(right))
        return np.array(clarabel.DefaultSolver(*given, cones, settings).solve().x)
