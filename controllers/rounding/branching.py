"""Branch and bound at the coordinator, for a small step in which the negotiation has left a wide gap.

Prices cannot place a few large devices in a narrow room, and no dual bound shows the room that they must waste.
"""

import numpy as np

from controllers.rounding.trials import RoundingTrial, Trials

WIDE_GAP = 7.0
GOAL = 3.0
"""In percent. Branch and bound begins at a gap above the first, and aims for the second."""
MOST_PLANS = 4
MOST_SWITCHES = 500
MOST_POWERS = 1500
"""A step is small with at most this many on/off devices, and this many of all, times slots."""
MODEL_SIZE = 5
"""The numbers for each slot that a device's model is counted as: bounds on its power and its state, and a weight."""


def can_branch(trials: Trials) -> bool:
    """Whether the step is small, and the devices' models can be sent and solved with no hurry."""
    problem = trials.problem
    channel = trials.talks.channel
    switched = trials.talks.fleets.values()
    return (
        channel.perfect
        and channel.conditions.rounds is None
        and np.isinf(problem.deadline)
        and all(fleet.has_switching_model for fleet in switched)
        and problem.slots * sum(map(len, switched)) <= MOST_SWITCHES
        and problem.slots * sum(map(len, problem.fleets)) <= MOST_POWERS
    )


def branch(trials: Trials, best: RoundingTrial) -> tuple[RoundingTrial, float]:
    """The better of `best` and the MILP's plans, and a lower bound. The rows begin and end exact at the best plan."""
    # Importing cvxpy takes a second, which most runs need not spend.
    from controllers.rounding.step_milp import StepMilp

    problem = trials.problem
    limits = problem.limits
    milp = StepMilp(problem)
    trials.talks.count_question(MODEL_SIZE * problem.slots)
    # The MILP knows neither the reserve under a cap nor the ceiling after it, so there it gives only the bound.
    tries = 0 if trials.guarded and not best.broken else MOST_PLANS
    at_best = True
    while True:
        if at_best:
            totals = problem.totals(best.schedules)
            scale = problem.scale(best.cost, totals)
            # As in `duality.dual_constant`, no bound is taken tighter than the plan leaves it.
            allowance = np.maximum(limits.excess(totals), 0.0)
            if best.broken:
                allowance = np.minimum(allowance, limits.idle_excess)
        else:
            # The last try was no better, perhaps because its replanning used the same tolerance a second time.
            allowance = np.where(allowance > limits.tolerance[: len(allowance)], allowance, 0.0)
        cost = np.inf if best.broken else best.cost
        found, bound = milp.solve(trials.padded(allowance), cost, GOAL / 100 * scale)
        if at_best and (found is None or not tries or cost - bound <= WIDE_GAP / 100 * scale):
            return best, -np.inf if best.broken else bound
        tries = 0 if found is None else tries - 1
        trial = best if found is None else trials.adopted(found)
        # After a plan that is no better, the rows stay corrected at it, which is what the next try learns from.
        at_best = _rank(trials, trial) < _rank(trials, best)
        if at_best:
            best = trial
        elif not tries:
            trials.correct(best)
            at_best = True


def _rank(trials: Trials, trial: RoundingTrial) -> tuple[bool, bool, float]:
    """The MILP knows no penalty from `depart_from`, so its plans are charged that of the slot that is acted on."""
    price = trials.problem.shortfall_penalty
    penalty = sum(fleet.first_slot_penalty(trial.schedules[k], price) for k, fleet in trials.talks.fleets.items())
    return trial.broken_now, trial.broken, trial.cost + penalty
