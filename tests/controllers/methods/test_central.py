"""The central reference under limits that move with its plan."""

import cvxpy as cp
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
        self._require(np.where(np.arange(2) == totals[0].argmax(), 5.0, 5.02)[None])
        return True


def test_two_plans_that_break_each_others_bounds_do_not_alternate_for_ever():
    fleet = EvFleet(["a"], np.zeros(1, int), np.full((1, 2), 11.0), np.array([10.03]), 1.0)
    limits = Seesaw(np.ones((1, 1)), np.array([[5.0, 5.02]]), np.full((1, 1), 1e-3))
    problem = Problem([fleet], 1, energy_cost(np.array([100.0, 101.0]), 1.0, 1), limits, gap_percent=20)
    plan = CentralMethod().plan(problem)
    assert plan.status == "optimal"
    assert plan.schedules[0][0, 0] == pytest.approx([5.0, 5.0], abs=1e-3)


@pytest.mark.parametrize("failures, last", [(1, "CLARABEL"), (2, "SCS")])
def test_other_settings_and_then_another_solver_follow_a_failure(monkeypatch, failures, last):
    solve = cp.Problem.solve
    calls = []

    def failing(program, **settings):
        calls.append(settings)
        # The first call is that with all needs met, whose failure only leads to the whole problem.
        if len(calls) <= 1 + failures:
            raise cp.SolverError
        return solve(program, **settings)

    monkeypatch.setattr(cp.Problem, "solve", failing)
    fleet = EvFleet(["a"], np.zeros(1, int), np.full((1, 2), 11.0), np.array([10.0]), 1.0)
    plan = CentralMethod().plan(Problem([fleet], 1, energy_cost(np.array([100.0, 150.0]), 1.0, 1), Limits.none(1, 2)))
    assert calls[-1]["solver"] == last and calls[-1] != calls[1]
    assert plan.schedules[0][0, 0] == pytest.approx([10.0, 0.0], abs=0.01)
