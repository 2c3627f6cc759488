"""A region's generators: one HiGHS model, kept from round to round, with a piecewise-linear penalty."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage, sparse

from controllers.milp.highs import HighsModel
from controllers.milp.problem import BlockProblem, Solution
from controllers.milp.unit_commitment.model import plant_block, switching
from controllers.milp.unit_commitment.system import GeneratingUnit, Rules, Source
from grid_models.arrays import Bools, Floats
from grid_models.errors import InputError, first_few

BREAKS = np.array([0.0, 0.0005, 0.002, 0.007, 0.02, 0.05, 0.12, 0.3, 0.8])
"""Where the penalty's slope rises, as shares of a quantity's size. The last segment goes on."""
FARTHEST = 5.0
"""Of a target, in capacities. With bounds on every column, each warm start is dual feasible."""
MOST_NODES = 30
"""Of a subproblem's branch and bound. Unlike a time limit, it gives one result on every machine."""
WHOLE = 1e-6


class Plants:
    """The *quantities* are the total output, each required reserve, and with a network the output at each node.

    Arrays over them are `(quantities, slots)`. Costs and prices are per slot.
    """

    def __init__(
        self, plants: Sequence[GeneratingUnit | Source], rules: Rules, at_nodes: bool, reserve_size: Floats
    ) -> None:
        """`reserve_size` is the size of each required reserve, as a share of the capacity."""
        self.plants = plants
        self.slots = rules.slots
        self.units = [plant for plant in plants if isinstance(plant, GeneratingUnit)]
        blocks = [plant_block(plant, rules, at_nodes) for plant in plants]
        nodes = sorted({plant.node for plant in plants}) if at_nodes else []
        names = ["balance", *rules.required, *(f"node {node}" for node in nodes)]
        for name in rules.required:
            blocks[0].contribute(name, np.zeros(self.slots))
        self.problem = BlockProblem(blocks, dict.fromkeys(names, (0.0, 0.0)))
        self.shared = sparse.hstack(self.problem.coupling, format="csr")
        whole = self.problem.milp()
        count = self.shared.shape[0]
        self.milp = replace(
            whole, matrix=whole.matrix[:-count], row_lower=whole.row_lower[:-count], row_upper=whole.row_upper[:-count]
        )
        self.on = np.flatnonzero(whole.integer)
        self.x = np.zeros(len(whole.cost))
        self.pattern: Floats | None = None
        """The latest whole values of `on`."""
        self._bounds = (whole.lower[self.on], whole.upper[self.on])
        self._cuts = list[int]()
        total = max(sum(plant.size_mw for plant in plants), 1e-3)
        at_node = [sum(plant.size_mw for plant in plants if plant.node == node) for node in nodes]
        self.size = np.maximum([total, *total * reserve_size, *at_node], 1e-3 * total)
        self._farthest = FARTHEST * max(sum(plant.capacity_mw for plant in plants), total)
        widths = np.outer(self.size.repeat(self.slots), np.diff(BREAKS))
        widths[:, -1] = 2 * self._farthest
        upper = np.tile(widths.ravel(), 2)
        self._slopes = np.tile((BREAKS[:-1] + BREAKS[1:]) / 2, (2, count, 1))
        self._model = HighsModel(replace(whole, integer=np.zeros(len(whole.cost), bool)))
        self._model.highs.setOptionValue("simplex_dual_edge_weight_strategy", 1)
        # A warm start can cycle. At this limit `HighsModel.solve` starts afresh.
        self._model.highs.setOptionValue("simplex_iteration_limit", 1000 + 3 * whole.matrix.shape[0])
        rows = sparse.eye_array(count, whole.matrix.shape[0], k=self.milp.matrix.shape[0], format="csr")
        self._target = self._model.add_columns(np.zeros(count), 0.0, 0.0, entries=-rows)
        each = rows[np.arange(count).repeat(widths.shape[1])]
        self._segments = self._model.add_columns(np.zeros(len(upper)), 0.0, upper, entries=sparse.vstack([-each, each]))
        self._charged: Floats | None = None

    @property
    def quantities(self) -> Floats:
        return (self.shared @ self.x).reshape(-1, self.slots)

    def schedule(self) -> Solution:
        x = np.clip(self.x, self.milp.lower, self.milp.upper)
        x[self.on] = x[self.on].round()
        return self.problem.named(np.split(x, np.cumsum([block.size for block in self.problem.blocks])[:-1]))

    def cost(self) -> float:
        return float(self.milp.cost @ self.x)

    def aim(self, price: Floats, target: Floats, penalty: Floats, missing: Floats | None = None) -> None:
        """Set the objective: the cost, less `price` times the quantities, plus a penalty on their way from `target`.

        Its slope is `penalty`, `(quantities,)`, at a distance of the quantity's size. `missing`, `(2, quantities)`, is
        charged besides for each MW above the target, and below it.
        """
        self._model.set_cost(self.milp.cost - self.shared.T @ price.ravel())
        target = np.clip(target, -self._farthest, self._farthest)
        self._model.set_bounds(self._target, target, target)
        charged = self._slopes * penalty.repeat(self.slots)[:, None]
        if missing is not None:
            charged += missing.repeat(self.slots, axis=1)[:, :, None]
        if self._charged is None or not np.array_equal(charged, self._charged):
            self._model.set_cost(charged, self._segments)
            self._charged = charged

    def solve(self, fixed: bool) -> float:
        """The objective, with the binaries relaxed or fixed at `pattern`. A pattern that cannot be run is dropped."""
        self._hold(*((self.pattern, self.pattern) if fixed and self.pattern is not None else self._bounds))
        answer = self._model.solve()
        if answer.x is None and fixed and self.pattern is not None:
            self.pattern = None
            return self.solve(fixed=False)
        if answer.x is None:
            names = first_few([unit.name for unit in self.units], 10)
            raise InputError(f"One of {names} has no schedule at all. Check must_run against its initial state.")
        self.x = answer.x[: len(self.x)]
        return answer.objective

    def release(self, tolerance: float, time_limit_s: float) -> bool:
        """Solve with whole binaries, to within `tolerance` in money. Returns whether `pattern` has changed.

        Binaries on which the relaxation agrees with the last pattern stay as they are, as in section 3.4.2.
        """
        deadline = time.perf_counter() + time_limit_s
        kept = np.inf if self.pattern is None else self.solve(fixed=True)
        before = self.pattern
        start = np.array(self._model.highs.getSolution().col_value)
        if self.solve(fixed=False) >= kept - tolerance and before is not None:
            self.x = start[: len(self.x)]
            return False
        relaxed = self.x[self.on]
        self.pattern = relaxed.round() + 0.0
        if (loose := abs(relaxed - self.pattern) > WHOLE).any():
            loose |= before is not None and self.pattern != before
            loose = ndimage.binary_dilation(loose.reshape(-1, self.slots), np.ones((1, 3))).ravel()
            self.pattern = self._branch(loose, None if before is None else start, tolerance, deadline)
            self.solve(fixed=True)
        return before is None or bool((before != self.pattern).any())

    def _branch(self, loose: Bools, start: Floats | None, tolerance: float, deadline: float) -> Floats:
        self._hold(*(np.where(loose, side, self.x[self.on].round()) for side in self._bounds))
        # A copy, so that the kept model keeps its basis.
        copy = HighsModel(self.milp)
        copy.highs.passModel(self._model.highs.getLp())
        copy.integer = self._model.integer.copy()
        copy.set_integer(np.flatnonzero(switching(self.problem.blocks)), True)
        _make_quick(copy, tolerance)
        found = copy.solve(deadline - time.perf_counter(), start=start).x
        if found is None and start is None:
            copy.set_bounds(self.on, *self._bounds)
            copy.highs.setOptionValue("mip_max_nodes", 2**31 - 1)
            copy.highs.setOptionValue("mip_max_improving_sols", 1)
            found = copy.solve().x
        if (found := start if found is None else found) is None:
            raise InputError(
                f"One of {first_few([unit.name for unit in self.units], 10)} has no schedule. Check its data."
            )
        return found[self.on].round() + 0.0

    def release_for(self, terms: Floats, least: Floats, tolerance: float, time_limit_s: float) -> tuple[float, Floats]:
        """`release`, paying for whatever `terms @ quantities` lacks of `least`. `terms` is in money per MW.

        Returns what the new binaries save, and by how much less each entry lacks.
        """
        scale = abs(terms).max(initial=1.0)
        rows = self._model.add_rows(sparse.csr_array(terms / scale) @ self.shared, least / scale, np.inf)
        each = sparse.eye_array(len(rows), rows[-1] + 1, k=rows[0])
        lacking = self._model.add_columns(np.full(len(rows), scale), 0.0, np.inf, entries=each)
        kept = self.solve(fixed=True)
        before = np.minimum(terms @ self.quantities.ravel(), least)
        saved = kept - self.solve(fixed=True) if self.release(tolerance, time_limit_s) else 0.0
        self._model.delete(rows, lacking)
        return saved, np.minimum(terms @ self.quantities.ravel(), least) - before

    def suggest(self, on: dict[str, Floats]) -> None:
        """Start from these states, if all units have one and can follow it."""
        if self.units and all(unit.name in on for unit in self.units):
            self.pattern = np.clip(np.concatenate([on[unit.name] for unit in self.units]), *self._bounds)
            self.solve(fixed=True)

    def least(self, price: Floats, time_limit_s: float) -> float:
        """(55): a lower bound on the cost less the earnings at these prices."""
        model = HighsModel(replace(self.milp, cost=self.milp.cost - self.shared.T @ price.ravel()))
        _make_quick(model, 0.0)
        return model.solve(time_limit_s, 0.001).bound

    def strengthen(self, price: Floats, time_limit_s: float) -> bool:
        """Add the cut (56) along the augmented Lagrangian's gradient, if it cuts off the relaxed point."""
        gradient = self.milp.cost - self.shared.T @ price.ravel()
        least = self.least(price, time_limit_s)
        least -= 1e-6 * (abs(least) + abs(self.cost()))
        if cuts := bool(gradient @ self.x < least):
            scale = abs(gradient).max()
            self._cuts += self._model.add_rows(sparse.csr_array(gradient[None] / scale), least / scale, np.inf).tolist()
        return cuts

    def drop_cuts(self) -> None:
        """They are dense, and say nothing new of whole binaries."""
        if self._cuts:
            self._model.delete(np.array(self._cuts), np.zeros(0, np.int64))
            self._cuts = []

    def _hold(self, lower: Floats, upper: Floats) -> None:
        self._model.set_bounds(self.on, lower, upper)


def _make_quick(model: HighsModel, tolerance: float) -> None:
    options = {"mip_abs_gap": tolerance, "mip_max_nodes": MOST_NODES, "mip_allow_restart": False}
    options |= {"mip_pscost_minreliable": 0, "mip_detect_symmetry": False}
    options |= {
        f"mip_heuristic_run_{name}": False for name in ("rins", "rens", "root_reduced_cost", "feasibility_jump")
    }
    for name, value in options.items():
        model.highs.setOptionValue(name, value)
