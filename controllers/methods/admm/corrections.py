"""When the iteration corrects its rows by the AC flow, and what it does once those corrections fail to settle."""

import numpy as np

from controllers.formulation.limits.damping import Damping
from controllers.formulation.problem import Problem
from grid_models.arrays import Floats

CORRECT_EVERY = (12, 60)
"""The least and the most rounds between corrections, before the iteration has converged."""
SLOW_ROUNDS = 150
"""After these the limits are refined, and the plan is damped."""
GIVE_WAY_FROM = 300
"""Until then, a soft bound may be broken only because its price is still climbing."""
STIFFEN_FROM = 600
"""After so many rounds, each correction that breaks a plan which held doubles the damping."""


class CorrectionSchedule:
    """`rating`, `(ports,)`, is the sum of the ratings. The first correction is `due` in the round `first`."""

    def __init__(self, problem: Problem, rating: Floats, first: int) -> None:
        self._problem = problem
        self._rating = rating
        self._stiffening = 1.0
        self.due = first

    def correct(self, count: int, totals: Floats, scale: float) -> bool:
        """`Limits.correct` in round `count`. `scale` is what the gap is a percentage of, or else infinite."""
        problem = self._problem
        if count:
            # Each correction sets the iteration back, so a slow one gets ever longer runs between them.
            self.due = count + int(np.clip(count // 2, *CORRECT_EVERY))
        if count >= SLOW_ROUNDS or problem.is_sensitive(scale):
            problem.limits.refine()
        if count >= GIVE_WAY_FROM:
            problem.limits.give_way(totals)
        held = count > STIFFEN_FROM and problem.hold(totals)
        exact = problem.limits.correct(totals)
        if held and not problem.hold(totals):
            self._stiffening *= 2
        return exact

    def damping(self, totals: Floats, multipliers: Floats) -> Damping | None:
        return Damping.around(totals, self._problem.limits, multipliers, self._rating, self._stiffening)
