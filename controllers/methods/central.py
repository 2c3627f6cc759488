"""The reference: all devices and limits in one cvxpy model, given to a free solver."""

import time
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from controllers.errors import SolverError
from controllers.fleets.fleet import ConvexModel, Fleet
from controllers.formulation.duality import dual_bound, set_bound
from controllers.formulation.problem import Plan, Problem
from controllers.formulation.relief import ReliefProblem, plan_in_stages
from controllers.formulation.status import Status
from controllers.methods.central_options import CentralOptions
from controllers.methods.method import Method
from grid_models.arrays import Bools, Floats

MOST_PASSES = 40
FREE_PASSES = 6
"""After these, corrections only tighten the bounds: see `Limits.settle`."""
IDLE_PULL = 1e-7
"""Of the price level: in the search for the least violation, the weight of each device's squared power."""
_SETTINGS: dict[str, dict[str, Any]] = {"highs": {}, "clarabel": {}, "scs": {"eps_abs": 1e-6, "eps_rel": 1e-6}}
_SECOND_CHOICE = {"highs": "clarabel", "clarabel": "scs"}
_TIME_LIMIT = {"highs": "time_limit", "clarabel": "time_limit", "scs": "time_limit_secs"}


class CentralMethod(Method):
    """Rows join the model as they are violated, because dense rows that never bind are what slows the solvers."""

    Options = CentralOptions

    def plan(self, problem: Problem) -> Plan:
        return plan_in_stages(problem, self._least_violation, self._least_cost)

    def _least_violation(self, problem: ReliefProblem) -> Plan:
        # Its answer is only the reference for the second stage, so corrections need not have settled.
        return self._with_directions(problem, np.inf)[0]

    def _least_cost(self, problem: Problem) -> Plan:
        if problem.start is not None:
            problem.limits.correct(problem.totals(problem.start))
            problem.objective.correct(problem.totals(problem.start))
        plan, hull = self._with_directions(problem, problem.gap_percent)
        if hull is not None and plan.status == Status.OPTIMAL:
            totals = problem.totals(plan.schedules)
            plan.objective = problem.cost(plan.schedules)
            set_bound(plan, dual_bound(problem, *hull, totals), problem.scale(plan.objective, totals))
            plan.status = Status.OPTIMAL if plan.gap_percent <= problem.gap_percent else Status.LOCAL_OPTIMUM
        return plan

    def _with_directions(self, problem: Problem, gap_percent: float) -> tuple[Plan, tuple[Floats, Floats] | None]:
        """The plan, and if batteries had to choose directions, the multipliers and duals from before that."""
        plan = Plan([fleet.idle() for fleet in problem.fleets])
        hull = None
        try:
            plan = self._convex_plan(problem, gap_percent)
            while plan.status == Status.OPTIMAL and sum(map(_fix_directions, problem.fleets, plan.schedules)):
                quadratic_dual = problem.objective.quadratic_dual(problem.totals(plan.schedules))
                hull = hull or (problem.limits.multipliers.copy(), problem.objective.duals(quadratic_dual))
                plan = self._convex_plan(problem, gap_percent)
        finally:
            for fleet, schedule in zip(problem.fleets, plan.schedules, strict=True):
                fleet.free_directions(schedule)
        return plan, hull

    def _convex_plan(self, problem: Problem, wanted_percent: float) -> Plan:
        limits = problem.limits
        objective = problem.objective
        model = CentralModel(problem, self.options.solver)
        given = (limits.multipliers > 0) | (limits.bound < 0)
        for count in range(MOST_PASSES):
            schedules = model.solve(given)
            totals = problem.totals(schedules)
            solved_price = objective.price.copy()
            cost = problem.cost(schedules)
            solved_for = np.where(given, limits.bound, 0.0)
            exact = limits.correct(totals)
            added = ((0, len(limits.bound) - len(given)), (0, 0))
            given = np.pad(given, added)
            solved_for = np.pad(solved_for, added)
            # To first order, this is what the correction of the bounds has done to the optimum.
            given &= np.isfinite(limits.bound) & np.isfinite(solved_for)
            drift = float(np.abs(limits.multipliers[given] * (limits.bound[given] - solved_for[given])).sum())
            if objective.correct(totals):
                # A changed slope can gain no more than this within the devices' reach.
                tilt = objective.price - solved_price
                cost = problem.cost(schedules)
                drift += float(np.maximum(*(tilt * (totals - edge) for edge in problem.power_bounds)).sum())
            excess = limits.excess(totals)
            missing = (excess > limits.tolerance) & ~given
            gap_percent = 100 * drift / problem.scale(cost, totals)
            goal_percent = wanted_percent * (0.1 if count <= FREE_PASSES else 1.0)
            holds = exact and limits.hold(totals) and not missing.any()
            if holds and gap_percent <= goal_percent:
                return Plan(schedules, Status.OPTIMAL, cost, cost - drift, gap_percent)
            if count == FREE_PASSES - 2:
                limits.refine()
            if count == FREE_PASSES:
                limits.settle()
            # A row that one slot breaks tends to bind in the slots that take its load, so give it for all of them.
            given = (given | missing.any(axis=1, keepdims=True)) & np.isfinite(limits.bound)
            if time.monotonic() > problem.deadline:
                return Plan(schedules, Status.DEADLINE, cost)
        return Plan(schedules, Status.ROUND_LIMIT, cost)


def _fix_directions(fleet: Fleet, schedule: Floats) -> bool:
    return fleet.fix_directions(schedule)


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

    def solve(self, given: Bools) -> list[Floats]:
        """The optimum under the bounds marked in `given`, `(rows, slots)`. Their multipliers are left in the limits."""
        problem = self.problem
        limits = self.problem.limits
        given = given & np.isfinite(limits.bound)
        row, slot = np.nonzero(given)
        size = np.abs(limits.matrix).max(axis=1, initial=1e-12)[row]
        cost = self.cost + cp.sum(cp.multiply(problem.objective.price, self.totals))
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
        try:
            return self._call(program, solver)
        except SolverError:
            if self.needs_can_be_met:
                return False
            if self.solver is not None:
                raise
        return self._call(program, _SECOND_CHOICE[solver])

    def _call(self, program: cp.Problem, solver: str) -> bool:
        """True if it was solved, and False if it has no solution."""
        settings = dict(_SETTINGS[solver])
        if np.isfinite(self.problem.deadline):
            settings[_TIME_LIMIT[solver]] = max(self.problem.deadline - time.monotonic(), 1e-3)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                program.solve(solver=solver.upper(), **settings)
        except (cp.SolverError, ValueError) as error:  # The second is cvxpy's word for a status that it does not know.
            raise SolverError(f"{solver} failed: {error}") from error
        solved = program.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
        if not solved and program.status != cp.INFEASIBLE:
            raise SolverError(f"{solver} ended as {program.status}")
        return solved
