"""A plan that is cheap enough is polished until its rows hold, and is proven by the prices from before."""

import numpy as np
import pytest

from controllers.fleets.vehicles.charging import EvFleet
from controllers.formulation.limits.linear import Limits
from controllers.formulation.objectives import energy_cost
from controllers.formulation.problem import Problem
from controllers.methods.admm import iteration
from controllers.methods.admm.method import Admm

PRICES = np.array([50.0, 150.0, 160.0])
CAP_KW = 100.0
TOLERANCE_KW = 0.001


def nearly_fits(over_kwh):
    """Ten vehicles whose needs pass the cap of the cheap hour by a hair, so its price creeps up to the next hour's."""
    fleet = EvFleet(list("abcdefghij"), np.zeros(10, int), np.full((10, 3), 22.0), np.full(10, 10 + over_kwh / 10), 1.0)
    limits = Limits(np.ones((1, 1)), np.full((1, 3), CAP_KW), np.full((1, 1), TOLERANCE_KW))
    return Problem([fleet], 1, energy_cost(PRICES, 1.0, 1), limits)


def solved(problem):
    method = Admm()
    return method.plan(problem), method.channel.traffic.rounds


@pytest.mark.parametrize("over_kwh", [0.004, 0.01, 0.025])
def test_a_polished_plan_keeps_its_row_and_its_bound_is_true(over_kwh):
    plan, _ = solved(nearly_fits(over_kwh))
    least = (CAP_KW * PRICES[0] + over_kwh * PRICES[1]) / 1000
    assert plan.status == "optimal"
    assert plan.schedules[0].sum(axis=(0, 1)).max() <= CAP_KW + TOLERANCE_KW
    assert plan.bound <= least <= plan.objective * (1 + 1e-4)
    assert plan.objective <= least * 1.001


def test_polishing_saves_most_rounds(monkeypatch):
    _, polished = solved(nearly_fits(0.01))
    monkeypatch.setattr(iteration, "POLISH_EXCESS", 0.0)
    _, plain = solved(nearly_fits(0.01))
    assert polished < 0.6 * plain
