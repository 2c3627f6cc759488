"""All devices and limits of a problem in one cvxpy model, and its solution by a free solver."""

import time
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from controllers.errors import SolverError
from controllers.fleets.fleet import ConvexModel
from controllers.formulation.limits.damping import Damping
from controllers.formulation.problem import Problem
from controllers.formulation.relief import ReliefProblem
from grid_models.arrays import Bools, Floats

IDLE_PULL = 1e-7
"""Of the price level: in the search for the least violation, the weight of each device's squared power."""
_SETTINGS: dict[str, dict[str, Any]] = {"highs": {}, "clarabel": {}, "scs": {"eps_abs": 1e-6, "eps_rel": 1e-6}}
# Clarabel's own scaling can fail on soft bounds, whose price is far above all others. SCS could then run for hours.
_RESORTS: dict[str, list[tuple[str, dict[str, Any]]]] = {
    "highs": [("clarabel", {})],
    "clarabel": [("clarabel", {"equilibrate_enable": False}), ("scs", {"max_iters": 10_000})],
}
"""What is tried after a solver has failed, with what further settings."""
_TIME_LIMIT = {"highs": "time_limit", "clarabel": "time_limit", "scs": "time_limit_secs"}


class CentralModel:
    """A problem in cvxpy. Money is counted in units of the price level, to keep the solvers' tolerances meaningful."""

    def __init__(self, problem: Problem, solver: str | None = None) -> None:
        self.problem = problem
        self.solver = solver
        self.models: list[ConvexModel] = [fleet.convex_model(problem.shortfall_penalty) for fleet in problem.fleets]
        self.totals = cp.Variable((problem.ports, problem.slots))
        sums: Any = np.zeros(self.totals.shape)
        for fleet, model in zip(problem.fleets, self.models, strict=True):
            for component, power in enumerate(model.powers):
                where = (component * problem.nodes + fleet.node, np.arange(len(fleet)))
                sums = sums + sp.csr_array((np.ones(len(fleet)), where), (problem.ports, len(fleet))) @ power
        self.constraints = [self.totals == sums, *(rule for model in self.models for rule in model.constraints)]
        self.cost = sum(model.cost for model in self.models)
        if not problem.objective.linear:
            square, rules = problem.objective.convex_square(self.totals, problem.price_level)
            self.cost += 0.5 * problem.price_level * square
            self.constraints += rules
        self.missed_cost = sum(model.missed_cost for model in self.models)
        self.needs_can_be_met = True
        if isinstance(problem, ReliefProblem):
            # Private costs are below what a solver resolves here. A slight pull keeps needless powers at zero instead.
            pulls = [
                cp.sum((1 / fleet.rating_kw) @ cp.square(power))
                for fleet, model in zip(problem.fleets, self.models, strict=True)
                for power in model.powers
            ]
            self.cost = IDLE_PULL * problem.price_level * sum(pulls)
            self.missed_cost = 0.0
            self.needs_can_be_met = False
        if (meters := problem.objective.meters) is not None:
            device_kw = cp.Variable(meters.own_kw.shape)
            self._balance = meters.gather @ self.totals == device_kw
            cost, rules = meters.convex_model(device_kw)
            self.cost += cost
            self.constraints += [self._balance, *rules]

    def solve(self, given: Bools, damping: Damping | None = None) -> list[Floats]:
        """The optimum under the bounds marked in `given`, `(rows, slots)`. Their multipliers are left in the limits."""
        problem = self.problem
        limits = self.problem.limits
        given = given & np.isfinite(limits.bound)
        row, slot = np.nonzero(given)
        size = np.abs(limits.matrix).max(axis=1, initial=1e-12)[row]
        cost = self.cost + cp.sum(cp.multiply(problem.objective.price, self.totals))
        if damping is not None:
            weights = np.sqrt(damping.weights / problem.price_level)
            cost += 0.5 * problem.price_level * cp.sum_squares(cp.multiply(weights, self.totals - damping.centre))
        rows = []
        if len(row):
            picked = sp.csr_array(limits.matrix)[row].tocoo()
            where = (picked.row, picked.col * problem.slots + slot[picked.row])
            matrix = sp.csr_array((picked.data / size[picked.row], where), (len(row), problem.ports * problem.slots))
            use = matrix @ cp.vec(self.totals, order="C")
            bound = limits.bound[given] / size
            if len(soft := np.flatnonzero(limits.soft[given])):
                over = cp.Variable(len(soft), nonneg=True)
                use = use - sp.eye_array(len(row), format="csc")[:, soft] @ over
                cost = cost + (problem.excess_prices()[given] * size)[soft] @ over
            if limits.compliance is not None and len(penalised := np.flatnonzero(limits.compliance[row])):
                violation = cp.Variable(len(penalised))
                use = use - sp.eye_array(len(row), format="csc")[:, penalised] @ violation
                cost = cost + 0.5 * (size[penalised] ** 2 / limits.compliance[row[penalised]]) @ cp.square(violation)
            rows = [use <= bound]
        if not (self.needs_can_be_met and self._solve_with_needs_met(cost, rows)):
            self.needs_can_be_met = False
            if not self._run(cost + self.missed_cost, rows):
                raise SolverError("The central problem has no solution.")
        limits.multipliers[:] = 0.0
        if rows and rows[0].dual_value is not None:
            dual = np.where(rows[0].dual_value > 1e-7, rows[0].dual_value, 0.0)
            limits.multipliers[given] = dual * problem.price_level / size
        if (meters := problem.objective.meters) is not None:
            meters.prices[:] = self._balance.dual_value * problem.price_level
        return [np.stack([power.value for power in model.powers], axis=1) for model in self.models]

    def _solve_with_needs_met(self, cost: Any, rows: list[Any]) -> bool:
        """Solve the simpler problem in which nothing is missed. True if its optimum is also that of the whole."""
        if not self._run(cost, rows + [missed == 0 for model in self.models for missed in model.missed]):
            return False
        # Missing a need pays only where the limits make a kW dearer than the need's own price.
        dearest = np.abs(self.constraints[0].dual_value).max() * self.problem.price_level
        return dearest <= 0.5 * self.problem.shortfall_penalty

    def _run(self, cost: Any, constraints: list[Any]) -> bool:
        program = cp.Problem(cp.Minimize(cost / self.problem.price_level), self.constraints + constraints)
        solver = self.solver or ("highs" if program.is_lp() else "clarabel")
        if solver == "highs" and not program.is_lp():
            solver = "clarabel"  # HiGHS has no cones, and its quadratic solver stalls on problems of this size.
        choices = [(solver, {}), *(_RESORTS[solver] if self.solver is None else [])]
        for choice in choices:
            try:
                return self._call(program, *choice)
            except SolverError:
                if self.needs_can_be_met:
                    break
                if choice is choices[-1]:
                    raise
        return False

    def _call(self, program: cp.Problem, solver: str, more: dict[str, Any]) -> bool:
        """True if it was solved, and False if it has no solution."""
        settings = _SETTINGS[solver] | more
        if np.isfinite(self.problem.deadline):
            settings[_TIME_LIMIT[solver]] = max(self.problem.deadline - time.monotonic(), 1e-3)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                program.solve(solver=solver.upper(), warm_start=False, **settings)
        except (cp.SolverError, ValueError) as error:  # The second is cvxpy's word for a status that it does not know.
            raise SolverError(f"{solver} failed: {error}") from error
        solved = program.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
        if not solved and program.status != cp.INFEASIBLE:
            raise SolverError(f"{solver} ended as {program.status}")
        return solved
