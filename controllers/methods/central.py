"""The reference: the whole problem is solved at once, again after each correction of its rows."""

import time

import numpy as np

from controllers.fleets.fleet import Fleet
from controllers.formulation.duality import Certificate, set_bound
from controllers.formulation.limits.damping import Damping
from controllers.formulation.problem import Plan, Problem
from controllers.formulation.relief import ReliefProblem, plan_in_stages
from controllers.formulation.status import Status
from controllers.methods.central_model import CentralModel
from controllers.methods.central_options import CentralOptions
from controllers.methods.method import Method
from grid_models.arrays import Bools, Floats

MOST_PASSES = 40
FREE_PASSES = 4
"""After these the limits are refined, and the plan is damped."""
PATIENT_PASSES = 14
"""After these, the first plan that keeps the limits is taken, whatever its gap."""
STIFFENING = 3.0
"""The factor on the damping after a pass that has not halved the largest excess."""


class CentralMethod(Method):
    """Rows join the model as they are violated, because dense rows that never bind are what slows the solvers."""

    Options = CentralOptions

    def plan(self, problem: Problem) -> Plan:
        return plan_in_stages(problem, self._least_violation, self._least_cost)

    def _least_violation(self, problem: ReliefProblem) -> Plan:
        plan = self._with_directions(problem)[0]
        gap = plan.objective - plan.bound
        if plan.status == Status.FEASIBLE and problem.proves(problem.totals(plan.schedules), gap):
            plan.status = Status.OPTIMAL
        return plan

    def _least_cost(self, problem: Problem) -> Plan:
        if problem.start is not None:
            problem.limits.correct(problem.totals(problem.start))
            problem.objective.correct(problem.totals(problem.start))
        plan, hull = self._with_directions(problem)
        if hull is not None and plan.status.keeps_limits:
            totals = problem.totals(plan.schedules)
            plan.objective = problem.cost(plan.schedules)
            set_bound(plan, hull.bound(totals), problem.scale(plan.objective, totals))
            plan.status = Status.OPTIMAL if plan.gap_percent <= problem.gap_percent else Status.LOCAL_OPTIMUM
        return plan

    def _with_directions(self, problem: Problem) -> tuple[Plan, Certificate | None]:
        """The plan, and if batteries had to choose directions, the certificate from before that."""
        plan = Plan([fleet.idle() for fleet in problem.fleets])
        hull = None
        try:
            plan = self._convex_plan(problem)
            while plan.status.keeps_limits and sum(map(_fix_directions, problem.fleets, plan.schedules)):
                hull = hull or _certificate(problem, problem.totals(plan.schedules))
                problem.limits.keep_slopes()
                plan = self._convex_plan(problem)
        finally:
            for fleet, schedule in zip(problem.fleets, plan.schedules, strict=True):
                fleet.free_directions(schedule)
        return plan, hull

    def _convex_plan(self, problem: Problem) -> Plan:
        limits = problem.limits
        model = CentralModel(problem, self.options.solver)
        given = (limits.multipliers > 0) | (limits.bound < 0)
        damping = None
        stiffening = 1.0
        last_worst = np.inf
        certificates = []
        for count in range(MOST_PASSES):
            schedules = model.solve(given, damping)
            totals = problem.totals(schedules)
            if count > FREE_PASSES or problem.is_sensitive(problem.scale(problem.cost(schedules), totals)):
                limits.refine()
            if count > FREE_PASSES:
                limits.give_way(totals)
            exact, given, drift = _correct(problem, totals, given)
            plan = Plan(schedules, Status.ROUND_LIMIT, problem.cost(schedules))
            missing = (limits.excess(totals) > limits.tolerance) & ~given
            if count >= FREE_PASSES:
                certificates.append(_certificate(problem, totals))
            if exact and limits.hold(totals) and not missing.any():
                # A damped plan is not the optimum of its rows, so its bound must come from the dual function.
                bound = plan.objective - drift if damping is None else max(c.bound(totals) for c in certificates)
                found = Plan(schedules, Status.OPTIMAL, plan.objective)
                set_bound(found, bound, problem.scale(plan.objective, totals))
                share = 0.1 if damping is None and limits.compliance is None else 1.0
                if found.gap_percent <= share * problem.gap_percent or count >= PATIENT_PASSES:
                    found.status = Status.OPTIMAL if found.gap_percent <= problem.gap_percent else Status.FEASIBLE
                    return found
            worst = float((limits.hard_excess(totals) / limits.tolerance).max(initial=0.0))
            if count > PATIENT_PASSES or (count > FREE_PASSES and worst > max(last_worst / 2, 1)):
                stiffening *= STIFFENING
            last_worst = worst
            if count >= FREE_PASSES:
                damping = Damping.around(totals, limits, limits.multipliers, problem.ratings(), stiffening)
            # A row that one slot breaks tends to bind in the slots that take its load, so give it for all of them.
            given = (given | missing.any(axis=1, keepdims=True)) & np.isfinite(limits.bound)
            if time.monotonic() > problem.deadline:
                plan.status = Status.DEADLINE
                break
        return plan


def _correct(problem: Problem, totals: Floats, given: Bools) -> tuple[bool, Bools, float]:
    """Correct the rows and the objective at the optimum under the bounds that were `given`.

    Returns whether they are exact now, `given` on the new rows, and to first order how far that has moved the optimum.
    """
    limits = problem.limits
    objective = problem.objective
    solved_price = objective.price.copy()
    solved_for = np.where(given, limits.bound, 0.0)
    exact = limits.correct(totals)
    added = ((0, len(limits.bound) - len(given)), (0, 0))
    solved_for = np.pad(solved_for, added)
    given = np.pad(given, added) & np.isfinite(limits.bound) & np.isfinite(solved_for)
    drift = float(np.abs(limits.multipliers[given] * (limits.bound[given] - solved_for[given])).sum())
    if objective.correct(totals):
        # A changed slope can gain no more than this within the devices' reach.
        tilt = objective.price - solved_price
        drift += float(np.maximum(*(tilt * (totals - edge) for edge in problem.power_bounds)).sum())
    return exact, given, drift


def _certificate(problem: Problem, totals: Floats) -> Certificate:
    objective = problem.objective
    return Certificate(problem, problem.limits.multipliers.copy(), objective.duals(objective.quadratic_dual(totals)))


def _fix_directions(fleet: Fleet, schedule: Floats) -> bool:
    return fleet.fix_directions(schedule)
