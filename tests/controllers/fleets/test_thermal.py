"""The agents of rooms and memoryless loads, against cvxpy, enumeration and the simulated devices."""

import itertools
from functools import cache
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

from controllers.fleets.fleet import Window
from controllers.fleets.registry import fleet_class
from controllers.fleets.thermal.switching_bound import least_room_costs
from controllers.formulation.limits.linear import Limits
from controllers.formulation.objectives import Objective
from controllers.formulation.problem import Problem
from controllers.rounding.step_milp import StepMilp
from grid_models.devices.devices import Orders, StudyContext
from grid_models.devices.thermal.table import ThermalTable
from grid_models.errors import InputError
from grid_models.grids import load_grid
from grid_models.timeline import Timeline


@cache
def any_network():
    return load_grid("pandapower:case33bw").network()


def devices(slots=16, seed=0, step_s=900, **keys):
    timeline = Timeline(pd.Timestamp("2024-01-16 16:00Z"), step_s, slots)
    grid = SimpleNamespace(load_buses=[0], unbalanced=False, network=any_network)
    return ThermalTable.build({1: ThermalTable.parse(keys, "thermal")}, StudyContext(timeline, slots, grid, seed))


def agents(made, step=0):
    timeline = made.context.timeline
    window = Window(0.0, timeline.step_s, timeline.steps)
    return fleet_class(made.agent).from_state(made.state_message(step), np.arange(len(made)), window)


def follow(made, p_kw):
    count = len(made)
    orders = (Orders(column, np.zeros(count), True, False, np.ones(count, bool)) for column in p_kw.T)
    return [made.advance(step, told) for step, told in enumerate(orders)]


def test_a_second_order_room_follows_its_circuit():
    circuit = {"resistance_k_per_kw": 4, "capacity_kwh_per_k": 10, "air_share": 0.2, "coupling_k_per_kw": 0.5}
    made = devices(count=1, order=2, cop=3, gains_kw=0.5, outdoor_c=-5, initial_c=21, max_kw=4, **circuit)
    p_kw = np.random.default_rng(0).uniform(0, 4, (1, 16))
    state = np.array([21.0, 21.0, 1.0])
    for power, outcome in zip(p_kw[0], follow(made, p_kw), strict=True):
        rates = np.array([[-1 / 4 - 2, 2, 3 * power + 0.5 - 5 / 4], [2, -2, 0], [0, 0, 0]]) / [[2], [8], [1]]
        state = expm(0.25 * rates) @ state
        assert outcome.columns["temperature_c"] == pytest.approx(state[0])


@pytest.mark.parametrize("seed", range(12))
def test_kernels_find_the_optimum_and_bound_it(seed):
    rng = np.random.default_rng(seed)
    keys = {"order": 1 + seed % 2, "preset": ("heat_pump", "air_conditioner")[seed // 2 % 2], "on_off": True}
    keys |= [{}, {"min_c": 22, "max_c": 22}, {"initial_c": 18.0, "capacity_kwh_per_k": 1.5}][seed % 3]
    made = devices(24, seed, count=5, min_on="1h", min_off="45min", **keys)
    follow(made, rng.uniform(0, 3, (5, 1)))
    fleet = agents(made, 1)
    shortfall_penalty = 10 ** rng.uniform(0, 2)
    penalty = 10 ** rng.uniform(-2, 1)
    prices = rng.normal(0.5, 1, (1, 5, 24)) * rng.choice([1, 1, 1, 100], 24)
    target = rng.uniform(-1, 4, (5, 1, 24))
    out = fleet.idle()
    model = fleet.convex_model(shortfall_penalty)
    paid = model.missed_cost + cp.sum(cp.multiply(prices[0], model.powers[0]))
    pulled = cp.sum((penalty / 2 / fleet.rating_kw) @ cp.square(model.powers[0] - target[:, 0]))
    fleet.prox(target, prices, penalty, shortfall_penalty, out)
    cp.Problem(cp.Minimize(paid + pulled), model.constraints).solve("CLARABEL", tol_gap_rel=1e-11, tol_gap_abs=1e-11)
    assert out[:, 0] == pytest.approx(model.powers[0].value, abs=5e-3)
    least = cp.Problem(cp.Minimize(paid), model.constraints).solve("CLARABEL")
    best = fleet.best_response(prices, shortfall_penalty)
    assert fleet.cost(best, shortfall_penalty) + np.vdot(prices, best) == pytest.approx(least, rel=1e-5, abs=1e-3)
    assert least - 0.2 <= fleet.dual_value(prices, shortfall_penalty) <= least + 1e-4


@pytest.mark.parametrize("keys", [{}, {"order": 2}, {"preset": "memoryless"}])
def test_switching_is_as_good_as_enumeration_and_devices_can_follow_it(keys):
    def build(count):
        room = {} if "preset" in keys else {"initial_c": 20.3, "max_c": 21.5}
        return devices(9, count=count, on_off=True, min_on="30min", min_off="45min", **keys, **room)

    made = build(6)
    prices = np.random.default_rng(1).uniform(-0.5, 30 if "preset" in keys else 2, (1, 6, 9))
    fleet = agents(made)
    least = np.full(6, np.inf)
    for pattern in itertools.product((0.0, 1.0), repeat=9):
        p_kw = fleet.rating_kw[:, None] * pattern
        own = fleet.zones.harm(p_kw) if "preset" not in keys else (fleet.need * (fleet.most_kw - p_kw)).sum(axis=1)
        for room in range(6):
            runs = [(on, len(list(run))) for on, run in itertools.groupby([made.on[room], *pattern])]
            if all(length >= (2 if on else 3) for on, length in runs[1:-1]):
                least[room] = min(least[room], 50 * own[room] + prices[0, room] @ p_kw[room])
    found = fleet.best_switched_response(prices, 50.0)
    assert fleet.cost(found, 50.0) + np.vdot(prices, found) == pytest.approx(least.sum(), rel=1e-3)
    assert fleet.dual_value(prices, 50.0) < fleet.switched_dual_value(prices, 50.0) <= least.sum() + 1e-9
    assert fleet.switched_dual_value(prices, 50.0) == pytest.approx(least.sum(), rel=1e-3)
    assert np.column_stack([outcome.p_kw for outcome in follow(made, found[:, 0])]) == pytest.approx(found[:, 0])


@pytest.mark.parametrize("order", [1, 2])
def test_merging_paths_only_ever_lowers_the_bound(order):
    fleet = agents(devices(12, count=8, order=order, on_off=True, min_on="30min", initial_c=20.2, max_c=21.5))
    charge = np.random.default_rng(order).uniform(-1, 6, (8, 12))
    least = np.full(8, np.inf)
    for pattern in itertools.product((0.0, 1.0), repeat=12):
        inner = [(on, len(list(run))) for on, run in itertools.groupby([fleet.switches.on[0], *pattern])][1:-1]
        if all(length >= 2 for on, length in inner if on):
            least = np.minimum(least, charge @ pattern + 50 * fleet.zones.harm(fleet.rating_kw[:, None] * pattern))
    switches = fleet.switches._replace(on=np.full(8, fleet.switches.on[0]), locked=np.zeros(8, np.int64))
    for bins in (1, 5, 40, 1000):
        bound = least_room_costs(fleet.zones, switches, charge, 50.0, bins)
        assert (bound <= least + 1e-9).all()
    assert bound == pytest.approx(least, rel=0.02)


@pytest.mark.parametrize("keys", [{"initial_c": 20.3, "max_c": 21.5}, {"preset": "memoryless"}])
def test_the_mixed_integer_model_has_the_optimum_of_the_dynamic_programme(keys):
    made = devices(8, count=3, on_off=True, min_on="30min", min_off="45min", **keys)
    fleet = agents(made)
    prices = np.random.default_rng(2).uniform(-2, 2, (3, 8))
    problem = Problem([fleet], 3, Objective(prices, np.zeros((0, 3))), Limits.none(3, 8))
    least = problem.cost([fleet.best_switched_response(prices[None], problem.shortfall_penalty)])
    milp = StepMilp(problem)
    for _ in range(3):
        found, bound = milp.solve(np.zeros((0, 8)), np.inf, 1e-3)
    assert least - 0.05 <= bound <= least + 1e-6
    p_kw = fleet.settle(found[0][:, 0])
    assert np.column_stack([outcome.p_kw for outcome in follow(made, p_kw)]) == pytest.approx(p_kw)


def test_a_load_that_is_fixed_off_still_counts_what_it_misses():
    fleet = agents(devices(4, count=2, on_off=True, preset="memoryless"))
    missed = fleet.cost(fleet.idle(), 1.0)
    fleet.fix(0, np.zeros(2, bool))
    assert fleet.cost(fleet.idle(), 1.0) == missed > 0


def test_cold_rooms_stay_off_wherever_the_charge_forbids_it():
    fleet = agents(devices(count=40, on_off=True, min_on="30min", initial_c=19.0))
    prices = np.ones((1, 40, 16))
    prices[..., :11] = 1e9 * np.random.default_rng(0).uniform(1, 5, 11)
    found = fleet.best_switched_response(prices, 50.0)
    assert not found[..., :11].any()
    assert found[..., 11:].all()


def test_devices_keep_their_minimum_times_and_ratings_whatever_they_are_told():
    made = devices(40, count=8, on_off=True, min_on="40min", min_off="30min")
    drawn = np.column_stack([o.p_kw for o in follow(made, np.random.default_rng(0).uniform(-2, 5, (8, 40)))])
    for p_kw, rating_kw in zip(drawn, made.stock.max_kw, strict=True):
        assert set(p_kw) == {0.0, rating_kw}
        runs = [(power, len(list(run))) for power, run in itertools.groupby(p_kw)]
        assert all(length >= (3 if power else 2) for power, length in runs[1:-1])


@pytest.mark.parametrize("keys", [{"order": 2, "on_off": True, "min_on": "1h"}, {"preset": "air_conditioner"}])
def test_agents_foresee_their_thermostats(keys):
    made = devices(48, count=10, **keys)
    expected = agents(made).uncontrolled()[:, 0]
    assert np.column_stack([o.p_kw for o in follow(made, np.full((10, 48), np.nan))]) == pytest.approx(expected)
    assert 0 < (expected > 0).mean() < 1


def test_the_cut_back_switches_off_whole_devices_and_no_more_than_asked():
    fleet = agents(devices(count=10, on_off=True, max_kw=2))
    schedule = np.full((10, 1, 16), 2.0)
    fleet.cut_back(schedule, np.full(10, 0.75))
    assert sorted(schedule[:, 0, 0]) == [0] * 3 + [2] * 7


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "either count"),
        ({"count": 1, "min_on": "1h"}, "on_off = true"),
        ({"count": 1, "min_c": 24, "max_c": 20}, "above max_c"),
        ({"count": 1, "preset": "memoryless", "cop": 3}, "is for rooms"),
        ({"count": 1, "preset": "memoryless", "need": {"noon": 1}}, "not a time of day"),
        ({"count": 1, "capacity_kwh_per_k": 0}, "capacity_kwh_per_k"),
    ],
)
def test_a_bad_table_is_explained(keys, words):
    with pytest.raises(InputError, match=words):
        ThermalTable.parse(keys, "thermal")


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_kernels_stay_exact_at_prices_far_above_the_shortfall_penalty(order, seed):
    rng = np.random.default_rng(seed)
    fleet = agents(devices(24, seed, count=5, order=order))
    prices = rng.normal(0.5, 1, (1, 5, 24)) * rng.choice([0, 1], 24)
    target = rng.uniform(-1, 4, (5, 1, 24))
    out = fleet.idle()
    fleet.prox(target, 1e10 * prices, 1e10, 1.0, out)
    # Comfort no longer counts, so each slot stands alone.
    alone = np.clip(target[:, 0] - fleet.rating_kw[:, None] * prices[0], fleet.least_kw, fleet.most_kw)
    assert out[:, 0] == pytest.approx(alone, abs=1e-4)
    least = np.minimum(prices[0] * fleet.least_kw, prices[0] * fleet.most_kw).sum()
    bound = fleet.dual_value(1e10 * prices, 1.0) / 1e10
    assert least - 1e-6 * abs(least) <= bound <= least + 1e-7 * abs(least)
