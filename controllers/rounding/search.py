"""From a relaxed plan to the best one found that on/off devices can follow."""

from contextlib import suppress

import numpy as np

from controllers.formulation.duality import set_bound
from controllers.formulation.problem import Plan, Problem
from controllers.formulation.status import Status
from controllers.methods.method import Method
from controllers.rounding.bounds import switched_bound
from controllers.rounding.branching import WIDE_GAP, branch, can_branch
from controllers.rounding.trials import RoundingTrial, Trials
from grid_models.arrays import Floats
from grid_models.errors import RunError

MOST_TRIALS = 12
TRIAL_BUDGET = 40_000
"""A plan with no warm start gets this number, divided by on/off devices times slots, of further trials."""


def round_plan(
    problem: Problem, relaxed: Plan, method: Method, ceiling_kw: Floats | None = None, may_branch: bool = True
) -> Plan:
    """A plan in which every switched device can follow its schedule. `method` made `relaxed`, and plans the rest again.

    The devices' total passes `ceiling_kw`, `(slots,)`, only where their needs ask for it. Unless `may_branch`, no
    device is ever asked for its model.
    """
    problem.limits.keep_slopes()
    duals = problem.objective.duals(problem.objective.quadratic_dual(problem.totals(relaxed.schedules)))
    trials = Trials(problem, relaxed, method, np.full(problem.slots, np.inf) if ceiling_kw is None else ceiling_kw)
    notices = dict(relaxed.notices)

    def priced_bound(trial: RoundingTrial) -> float:
        """The rows have been corrected since the relaxation was solved, so the bound is worked out again on them."""
        if trial.broken_now or not np.isfinite(relaxed.bound):
            return -np.inf
        return switched_bound(problem, trials.talks, trials.multipliers(), duals, trial.schedules)

    best = _negotiated(trials, relaxed.bound)
    bound = priced_bound(best)
    wide = best.broken or _gap_percent(problem, best, bound) > WIDE_GAP
    if may_branch and wide and np.isfinite(relaxed.bound) and can_branch(trials):
        # A custom device's model may have terms that the MILP cannot take, or HiGHS may fail.
        # The negotiated plan then stands.
        with suppress(RunError):
            best, bound = branch(trials, best)
            bound = max(bound, priced_bound(best))
            notices["branch-and-bound"] = (
                "Prices left a wide gap, so the devices sent their models and the coordinator solved a MILP. "
                "Set control.branch_and_bound = false to plan by prices alone."
            )
    problem.limits.multipliers[:] = trials.multipliers()
    plan = Plan(best.schedules, relaxed.status, problem.cost(best.schedules), notices=notices)
    if best.replanned is not None:
        plan.notices |= best.replanned.notices
    if silent := sum(int(mask.sum()) for mask in trials.talks.silent.values()):
        plan.notices.setdefault("silent", f"{silent} on/off device(s) did not answer, and keep their last schedules.")
    if best.broken_now or (best.broken and trials.talks.over):
        plan.status = Status.DEADLINE if relaxed.status == Status.DEADLINE else Status.ROUND_LIMIT
        return plan
    if np.isfinite(bound):
        set_bound(plan, bound, problem.scale(plan.objective, problem.totals(plan.schedules)))
    # The relaxation is only a guide. If it was slow to settle, the plan and its bound are no less valid.
    unhurried = relaxed.status == Status.ROUND_LIMIT and method.channel.conditions.rounds is None and np.isfinite(bound)
    converged = relaxed.status.keeps_limits and "relief" not in relaxed.notices
    if unhurried or (converged and (best.broken or not plan.gap_percent <= problem.gap_percent)):
        plan.status = Status.ROUNDED
    if best.broken:
        plan.notices["later-limits"] = "The on/off plan keeps the limits in its first slot, but not in all later ones."
    return plan


def _negotiated(trials: Trials, bound: float) -> RoundingTrial:
    """The best of one or more trials. The rows are left exact at it."""
    problem = trials.problem
    size = problem.slots * sum(map(len, trials.talks.fleets.values()))
    thorough = problem.start is None
    if problem.start is not None:
        trials.resume(problem.start)
    best = last = trials.trial(thorough)
    for _ in range(min(TRIAL_BUDGET // size, MOST_TRIALS - 1) if thorough else 2):
        if trials.talks.over or (not best.broken and _gap_percent(problem, best, bound) <= problem.gap_percent):
            break
        if not (thorough or trials.squeezed()):
            break
        last = trials.trial(thorough)
        best = min(best, last, key=lambda trial: trial.rank)
    if best.broken_now and not trials.talks.over:
        last = trials.from_rest()
        best = min(best, last, key=lambda trial: trial.rank)
    if best is not last:
        trials.correct(best)
    return best


def _gap_percent(problem: Problem, trial: RoundingTrial, bound: float) -> float:
    return 100 * (trial.cost - bound) / problem.scale(trial.cost, problem.totals(trial.schedules))
