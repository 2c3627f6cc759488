"""The schedules of on/off and minimum-current vehicles against enumeration, HiGHS, and the simulated chargers."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from feeders import START
from scipy.optimize import Bounds, LinearConstraint, milp

from controllers.fleets.fleet import PriceContext, Window
from controllers.fleets.registry import fleet_class
from controllers.formulation.limits.linear import Limits
from controllers.formulation.objectives import Objective
from controllers.formulation.problem import Problem
from controllers.rounding.step_milp import StepMilp
from grid_models.devices.devices import Orders
from grid_models.devices.vehicles.on_off import SwitchedBidirectionalChargers, SwitchedChargers
from grid_models.sessions import Sessions
from grid_models.timeline import Timeline

SLOTS = 5
STEP_S = 1800
NEED_PRICE = 3.0
TIMELINE = Timeline(START, STEP_S, SLOTS)
WINDOW = Window(START.timestamp(), STEP_S, SLOTS)


def sessions(seed, kind, count=12):
    """Stays that begin and end inside slots, small batteries, and needs of which some are out of reach."""
    rng = np.random.default_rng(seed)
    arrival = rng.choice([0, 0, 0.4, 1.7], count)
    departure = rng.choice([1.9, 3, 4.3, 5], count)
    max_kw = rng.uniform(3, 11, count)
    energy_kwh = rng.uniform(0.2, 9, count)
    extra = {"min_kw": max_kw * (rng.uniform(0.2, 0.9, count) if kind == "minimum" else 1)}
    if kind == "v2g":
        capacity = energy_kwh + rng.uniform(2, 12, count)
        soc = rng.uniform(0, 0.6, count)
        shares = {"soc": soc, "min_soc": np.full(count, 0.1), "efficiency": np.full(count, 0.9)}
        extra = {"capacity_kwh": capacity, "wear_per_mwh": rng.uniform(0, 100, count), **shares}
    times = (WINDOW.start_s + STEP_S * slots for slots in (np.sort(arrival), departure))
    return Sessions(
        np.arange(count).astype(str).astype(object), np.zeros(count, int), *times, energy_kwh, max_kw, extra
    )


def chargers(stays):
    return (SwitchedChargers if "min_kw" in stays.extra else SwitchedBidirectionalChargers)(stays, TIMELINE)


def agents(stays, window=WINDOW):
    devices = chargers(stays)
    state = devices._described(np.arange(len(stays)))
    fleet = fleet_class(devices.agent).from_state(state, np.arange(len(stays)), window)
    fleet.set_price_context(lambda: PriceContext(shortfall_penalty=NEED_PRICE))
    return fleet


def drawn(stays, told_kw):
    """What the simulated chargers make of `(devices, slots)` set-points."""
    devices = chargers(stays)
    p_kw = np.zeros(told_kw.shape)
    everyone = np.ones(len(stays), bool)
    for step in range(SLOTS):
        outcome = devices.advance(step, Orders(told_kw[:, step], told_kw[:, step], True, False, everyone))
        p_kw[outcome.index, step] = outcome.p_kw
    return p_kw


def charged(levels_kw, charges, p_kw):
    return sum(np.interp(p_kw[..., t], levels_kw, charges[:, t]) for t in range(SLOTS))


@pytest.mark.parametrize(("kind", "seed"), list(product(["on-off", "v2g"], range(3))))
def test_no_switching_is_cheaper(kind, seed):
    stays = sessions(seed, kind)
    rng = np.random.default_rng(seed)
    fleet = agents(stays)
    ways = np.array(list(product([0, 99, -99][: 2 + (kind == "v2g")], repeat=SLOTS)), float)
    levels_kw = fleet.levels_kw()
    charges = levels_kw[:, :, None] * rng.uniform(-2, 6, (*levels_kw.shape, SLOTS))
    p_kw, cost = fleet.switch(np.arange(len(fleet)), charges, NEED_PRICE)
    assert drawn(stays, p_kw) == pytest.approx(p_kw, abs=1e-9)
    assert cost.sum() == pytest.approx(fleet.cost(p_kw[:, None], NEED_PRICE), abs=1e-6)
    for k in range(len(fleet)):
        one = agents(stays.select([k]))
        options = np.unique(drawn(stays.select([k] * len(ways)), ways), axis=0)
        if kind == "v2g":
            options = options[(one.chain.states(options)[:, -1] <= one.chain.ceiling[0, -1] + 1e-9)]
        totals = charged(levels_kw[k], charges[k], options) + [one.cost(x[None, None], NEED_PRICE) for x in options]
        assert cost[k] + charged(levels_kw[k], charges[k], p_kw[k]) == pytest.approx(totals.min(), abs=1e-6)


def cheapest_full_charge(price, least_kw, most_kw, need):
    """By HiGHS, for each slot in which the charge could end."""
    costs = []
    for last in range(SLOTS):
        kinds = np.where(np.arange(SLOTS) < last, 2, 0)
        earlier = np.arange(SLOTS) <= last
        bounds = Bounds(least_kw * (kinds > 0), most_kw * earlier)
        whole = LinearConstraint(np.ones(SLOTS), need, need)
        costs.append(milp(price, constraints=whole, bounds=bounds, integrality=kinds * (most_kw > 0)).fun)
    return min(cost for cost in costs if cost is not None)


@pytest.mark.parametrize("seed", range(3))
def test_a_minimum_current_is_planned_as_highs_would(seed):
    stays = sessions(seed, "minimum")
    fleet = agents(stays)
    prices = np.random.default_rng(seed).uniform(-1, 2, (len(stays), SLOTS))
    p_kw = fleet.best_switched_response(prices[None], 1e7)[:, 0]
    assert drawn(stays, p_kw) == pytest.approx(p_kw, abs=1e-9)
    for price, ours, upper_kw, share, need in zip(
        prices, p_kw, fleet.upper_kw, fleet.least_share, fleet.need, strict=True
    ):
        assert price @ ours == pytest.approx(cheapest_full_charge(price, share * upper_kw, upper_kw, need), abs=1e-4)


@pytest.mark.parametrize("kind", ["on-off", "minimum", "v2g"])
def test_chargers_keep_their_levels_whatever_they_are_told(kind):
    stays = sessions(5, kind, 300)
    fleet = agents(stays)
    p_kw = drawn(stays, np.random.default_rng(0).uniform(-14, 14, (300, SLOTS)))
    least_kw = fleet.upper_kw * (fleet.least_share[:, None] if kind == "minimum" else 1)
    full = p_kw.cumsum(axis=1) / 2 >= stays.energy_kwh[:, None] - 1e-9
    if kind == "v2g":
        stored_kwh = fleet.chain.states(p_kw)
        full = (stored_kwh >= fleet.max_kwh[:, None] - 1e-9) & (p_kw > 0)
        assert ((stored_kwh >= fleet.chain.floor - 1e-6) & (stored_kwh <= fleet.max_kwh[:, None] + 1e-9)).all()
    assert (p_kw < 0).any() == (kind == "v2g")
    assert (abs(p_kw) <= fleet.upper_kw + 1e-9).all()
    assert ((p_kw == 0) | (abs(p_kw) >= least_kw - 1e-9) | full).all()


@pytest.mark.parametrize("kind", ["on-off", "minimum", "v2g"])
@pytest.mark.parametrize("longer_s", [0, 7 * STEP_S])
def test_the_safe_rule_can_be_followed_and_meets_the_need(kind, longer_s):
    stays = sessions(6, kind, 100)
    stays = replace(stays, departure_s=stays.departure_s + longer_s)
    if longer_s:
        stays = replace(stays, arrival_s=np.full(100, WINDOW.start_s))
    safe = (fleet := agents(stays)).safe()
    assert drawn(stays, safe[:, 0]) == pytest.approx(safe[:, 0], abs=1e-9)
    assert fleet.cost(safe, 1.0) == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize(("kind", "seed"), list(product(["on-off", "minimum", "v2g"], range(2))))
def test_the_mixed_integer_model_and_the_dual_value_bound_the_best_schedules(kind, seed):
    stays = sessions(seed, kind, 6)
    fleet = agents(stays)
    prices = np.random.default_rng(seed).uniform(-0.5, 1, (6, SLOTS))
    problem = Problem([fleet], 6, Objective(prices, np.zeros((0, 6))), Limits.none(6, SLOTS))
    penalty = problem.shortfall_penalty
    least = problem.cost([fleet.best_switched_response(prices[None], penalty)])
    assert fleet.dual_value(prices[None], penalty) <= fleet.switched_dual_value(prices[None], penalty) <= least + 1e-7
    step = StepMilp(problem)
    for _ in range(3):
        found, bound = step.solve(np.zeros((0, SLOTS)), np.inf, 1e-3)
    assert least - 0.02 <= bound <= least + 1e-6
    p_kw = fleet.settle(found[0][:, 0])
    assert problem.cost([p_kw[:, None]]) == pytest.approx(least, abs=0.02)
    assert drawn(stays, p_kw) == pytest.approx(p_kw, abs=1e-5)
