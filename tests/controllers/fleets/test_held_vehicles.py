"""Vehicles that are held on or off, against cvxpy and against enumeration."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

from controllers.fleets.chargers.held import HeldVehicles
from controllers.fleets.fleet import Window
from grid_models.messages.power import NO_POWER
from grid_models.messages.states.vehicles import HeldEvFleetState

SLOTS = 6
PENALTY = 50.0


def fleet_of(rng, min_kw, lag_s=0, count=12):
    held_s = 900.0 * rng.integers(0, 4, count) - 300
    on = rng.random(count) < 0.5
    state = HeldEvFleetState(
        agent="ev-held",
        drawn=NO_POWER,
        name=[f"car{number}" for number in range(count)],
        bus=np.arange(count),
        max_kw=np.full(count, 11.0),
        min_kw=np.full(count, min_kw),
        energy_kwh=np.full(count, 15.0),
        remaining_kwh=rng.uniform(0.1, 15, count),
        arrival_s=np.full(count, -7200.0),
        departure_s=np.full(count, 900.0 * SLOTS),
        on_until_s=held_s * on,
        off_until_s=held_s * ~on,
    )
    return state, HeldVehicles.from_state(state, np.arange(count), Window(0.0, 900, SLOTS, lag_s))


@pytest.mark.parametrize("lag_s", [0, 60])
@pytest.mark.parametrize("min_kw", [4.14, 7.0, 11.0])
@pytest.mark.parametrize("seed", range(4))
def test_switched_schedules_keep_the_minimum_current_and_times(seed, min_kw, lag_s):
    def merit(car, p_kw):
        short = fleet.need[car] - p_kw.sum(axis=-1)
        return p_kw @ prices[0, car] + PENALTY * short * (1 + fleet.steepness[car] * short / 2)

    rng = np.random.default_rng(seed)
    state, fleet = fleet_of(rng, min_kw, lag_s)
    prices = rng.uniform(0.1, 1, (1, len(fleet), SLOTS))
    best = fleet.best_switched_response(prices, PENALTY)
    cut = best.copy()
    fleet.cut_back(cut, np.zeros(len(fleet)))
    starts_s = 900 * np.arange(SLOTS)
    for p_kw in (best[:, 0], fleet.safe()[:, 0]):
        assert ((p_kw == 0) | ((p_kw > min_kw - 1e-6) & (p_kw < 11 + 1e-6))).all()
        assert not p_kw[starts_s < state.off_until_s[:, None]].any()
        finished = (np.cumsum(p_kw, axis=1) - p_kw) / 4 >= state.remaining_kwh[:, None]
        assert ((p_kw > 0) | finished)[starts_s < state.on_until_s[:, None]].all()
    assert np.allclose(cut[:, 0, 0], min_kw * (state.on_until_s > 0))
    for car, p_kw in enumerate(best[:, 0]):
        others_kw = np.array(list(itertools.product({0, min_kw, 11}, repeat=SLOTS)))
        fit = ((fleet.floor_kw[car] <= others_kw + 1e-9) & (others_kw <= fleet.upper_kw[car] + 1e-9)).all(axis=1)
        others_kw = others_kw[fit & (others_kw.sum(axis=1) <= fleet.need[car] + 1e-9)]
        assert merit(car, p_kw) <= merit(car, others_kw).min() + 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_the_relaxation_agrees_with_cvxpy(seed):
    rng = np.random.default_rng(seed)
    fleet = fleet_of(rng, 4.14)[1]
    prices = rng.uniform(-0.2, 1, (1, len(fleet), SLOTS))
    target = rng.uniform(0, 11, (len(fleet), 1, SLOTS))
    model = fleet.convex_model(PENALTY)
    power = model.powers[0]
    cost = model.missed_cost + cp.sum(cp.multiply(prices[0], power))
    least = cp.Problem(cp.Minimize(cost), model.constraints).solve(cp.CLARABEL)
    assert fleet.floor_kw.any() and fleet.dual_value(prices, PENALTY) == pytest.approx(least, abs=1e-4)
    assert np.allclose(fleet.best_response(prices, PENALTY)[:, 0], power.value, atol=1e-2)
    cp.Problem(cp.Minimize(cost + cp.sum_squares(power - target[:, 0]) / 11), model.constraints).solve(cp.CLARABEL)
    out = fleet.idle()
    for _ in range(2):
        fleet.prox(target, prices, 2.0, PENALTY, out)
        assert np.allclose(out[:, 0], power.value, atol=1e-2)
