"""The central reference under limits that move with its plan."""

import numpy as np
import pytest

from controllers.fleets.vehicles.charging import EvFleet
from controllers.formulation.limits.linear import Limits
from controllers.formulation.objectives import energy_cost
from controllers.formulation.problem import Problem
from controllers.methods.central import CentralMethod


class Seesaw(Limits):
    """Whichever slot is used more has the lower bound, as when the AC error depends on the plan."""

    def correct(self, totals):
        # As the AC limits do: keeping bounds from loosening is the job of `Limits.settle`, and no longer central's.
        self._require(np.where(np.arange(2) == totals[0].argmax(), 5.0, 5.02)[None])
        return True


def test_two_plans_that_break_each_others_bounds_do_not_alternate_for_ever():
    fleet = EvFleet(["a"], np.zeros(1, int), np.full((1, 2), 11.0), np.array([10.03]), 1.0)
    limits = Seesaw(np.ones((1, 1)), np.array([[5.0, 5.02]]), np.full((1, 1), 1e-3))
    problem = Problem([fleet], 1, energy_cost(np.array([100.0, 101.0]), 1.0, 1), limits, gap_percent=20)
    plan = CentralMethod().plan(problem)
    assert plan.status == "optimal"
    assert plan.schedules[0][0, 0] == pytest.approx([5.0, 5.0], abs=1e-3)
