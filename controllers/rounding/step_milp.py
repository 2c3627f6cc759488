"""A small step as one MILP, for when the devices are too few and too large for prices to place them."""

import time
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from controllers.fleets.switched import SwitchedFleet
from controllers.formulation.problem import Problem
from controllers.methods.central_model import CentralModel
from controllers.milp.outer_approximation import OuterApproximation
from grid_models.arrays import Floats

LEAST_NODES = 60
NODE_BUDGET = 15_000
"""The branch and bound may take this number, divided by on/off devices times slots, of nodes."""
MOST_SECONDS = 20.0
"""For all of a step's solves. It is only a guard, since a result that it cuts short depends on the machine."""
MOST_REFINEMENTS = 12
TANGENT_SHARE = 0.2
"""Of the gap that is asked for: what the tangents may leave unpaid."""


class StepMilp:
    """Every device's own model, under the limits' rows as they are at each `solve`."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        central = CentralModel(problem)
        rules = list(central.constraints)
        binaries = []
        powers = []
        for fleet, model in zip(problem.fleets, central.models, strict=True):
            powers.append([cp.Variable(power.shape) for power in model.powers])
            rules += [plain == power for plain, power in zip(powers[-1], model.powers, strict=True)]
            if isinstance(fleet, SwitchedFleet):
                switches, switching_rules = fleet.switching_model(powers[-1][0])
                binaries += switches
                rules += switching_rules
        program = cp.Problem(cp.Minimize((central.cost + central.missed_cost) / problem.price_level), rules)
        self._outer = outer = OuterApproximation(program, binaries)
        self._powers = [np.stack([outer.columns(power) for power in fleet], axis=1) for fleet in powers]
        self._totals = outer.columns(central.totals)
        self._rows = np.arange(0)
        size = problem.slots * sum(len(fleet) for fleet in problem.fleets if fleet.discrete)
        outer.model.highs.setOptionValue("mip_max_nodes", max(NODE_BUDGET // size, LEAST_NODES))
        outer.model.highs.setOptionValue("mip_allow_restart", False)
        outer.model.highs.setOptionValue("mip_pscost_minreliable", 1)
        self._cutoff = np.inf
        self._ends_at = time.monotonic() + MOST_SECONDS

    def solve(self, allowance: Floats, cost: float, gap: float) -> tuple[list[Floats] | None, float]:
        """Schedules that seem to save at least `gap` on `cost`, if any were found, and a lower bound on all plans.

        `allowance`, `(rows, slots)`, is added to the limits' bounds.
        """
        problem = self.problem
        unit = problem.price_level
        outer = self._outer
        model = outer.model
        self._set_rows(problem.limits.bound + allowance)
        model.set_cost(problem.objective.price / unit, self._totals)
        model.highs.changeObjectiveOffset(outer.constant + problem.objective.offset / unit)
        outer.require_whole(False)
        for _ in range(MOST_REFINEMENTS):
            if (x := model.solve(self._left_s()).x) is None:
                return None, -np.inf
            if not outer.refine(x, TANGENT_SHARE * gap / unit):
                break
        outer.require_whole(True)
        cutoff = self._cutoff = (cost - gap) / unit
        # HiGHS would take the fractional solution for a start, and spend long on completing it.
        model.highs.clearSolver()
        model.highs.setOptionValue("mip_abs_gap", gap / unit)
        model.highs.cbMipInterrupt.subscribe(self._stop_at_cutoff)
        try:
            found = model.solve(self._left_s())
        finally:
            model.highs.cbMipInterrupt.clear()
        bound = unit * found.bound if found.status != "infeasible" else -np.inf
        if found.x is None or found.objective > cutoff:
            return None, bound
        outer.refine(found.x, TANGENT_SHARE * gap / unit)
        return [found.x[columns] for columns in self._powers], bound

    def _left_s(self) -> float:
        return self._ends_at - time.monotonic()

    def _stop_at_cutoff(self, event: Any) -> None:
        """Once the bound shows that the known plan is good enough, no better one is needed."""
        event.data_in.user_interrupt = event.data_out.mip_dual_bound >= self._cutoff

    def _set_rows(self, bound: Floats) -> None:
        """Replace the limits' rows by those that the devices' ratings could take past `bound`."""
        model = self._outer.model
        matrix = self.problem.limits.matrix
        least, most = self.problem.power_bounds
        row, slot = np.nonzero(np.maximum(matrix, 0.0) @ most + np.minimum(matrix, 0.0) @ least > bound)
        size = np.abs(matrix).max(axis=1, initial=1e-12)[row]
        picked = sparse.coo_array(matrix[row] / size[:, None])
        where = (picked.row, self._totals[picked.col, slot[picked.row]])
        rows = sparse.csr_array((picked.data, where), (len(row), len(model.integer)))
        model.delete(self._rows, np.arange(0))
        self._rows = model.add_rows(rows, -np.inf, bound[row, slot] / size)
