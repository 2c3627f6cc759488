"""Open-loop plans with batteries, bidirectional vehicles and inverters, against independent optima."""

from dataclasses import replace
from functools import cache

import cvxpy as cp
import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from feeders import LOAD_BUSES, START, feeder

from controllers.fleets.storage.batteries import BatteryFleet
from controllers.fleets.storage.inverters import InverterFleet
from controllers.fleets.vehicles.bidirectional import BidirectionalVehicles
from controllers.fleets.vehicles.charging import EvFleet, presence
from controllers.formulation.limits.linear import Limits
from controllers.formulation.objectives import energy_cost
from controllers.formulation.problem import Problem
from controllers.formulation.single_plan import single_forecast, single_problem
from controllers.methods.admm.method import Admm
from controllers.methods.baselines import PriceOnly
from controllers.methods.central import CentralMethod
from grid_models.grids import load_grid
from grid_models.labels import Labels
from grid_models.operating_limits import OperatingLimits
from grid_models.timeline import Timeline

NAMES = list("abcde")
NODES = np.arange(5)


@cache
def small_grid():
    return load_grid(feeder())


def outlook_on(grid, buses, band, prices):
    timeline = Timeline(START, 3600, len(prices))
    network = grid.network()
    background_kva = grid.background(timeline).window(0, len(prices))
    return single_forecast(network, band, timeline, Labels(network.buses).positions(buses), background_kva, prices)


def mixed(seed, objective, lowest_price):
    rng = np.random.default_rng(seed)
    slots = 12
    grid_forecast = outlook_on(
        small_grid(), LOAD_BUSES, OperatingLimits(0.95, 1.04), rng.uniform(lowest_price, 150, slots)
    )
    peak_kw = rng.uniform(15, 35, 5)
    sun = np.sin(np.linspace(0, np.pi, slots)) ** 2
    upper_kw = 11 * presence(rng.uniform(0, 3, 5), rng.uniform(8, 12, 5), slots)
    fleets = [
        BatteryFleet(NAMES, NODES, slots, 1.0, 6.0, rng.uniform(10, 20, 5), 5.0, 0.93, wear_per_mwh=NODES),
        BidirectionalVehicles(EvFleet(NAMES, NODES, upper_kw, rng.uniform(5, 20, 5), 1.0), 25.0, 50.0, 0.95, 10.0, 20),
        InverterFleet(NAMES, NODES, np.outer(peak_kw, sun), peak_kw),
    ]
    return single_problem(fleets, grid_forecast, objective)


def stored_kwh(fleet, schedule):
    power = schedule[:, 0]
    efficiency = fleet.efficiency[:, None]
    return fleet.stored_kwh[:, None] + np.where(power > 0, power * efficiency, power / efficiency).cumsum(axis=1)


@pytest.mark.parametrize(
    ("objective", "lowest_price"), [("cost", 30), ("cost", -40), ("flatten", 30), ("losses", 30), ("losses+cost", 30)]
)
def test_admm_matches_central_on_mixed_fleets(objective, lowest_price):
    problems = [mixed(1, objective, lowest_price) for _ in range(2)]
    ours = Admm().plan(problems[0])
    reference = CentralMethod().plan(problems[1])
    assert ours.objective == pytest.approx(reference.objective, rel=1e-3)
    if objective == "cost":  # The bound is for the rows that admm ended with.
        limits = problems[0].limits
        same_rows = replace(problems[0], limits=Limits(limits.matrix, limits.bound, limits.tolerance))
        assert ours.bound <= CentralMethod().plan(same_rows).objective + 1e-6
    for problem, plan in zip(problems, (ours, reference), strict=True):
        assert plan.status == "optimal"
        assert problem.limits.multipliers.any() or "cost" not in objective
        assert problem.limits.hold(problem.totals(plan.schedules))
        for fleet, schedule in zip(problem.fleets[:2], plan.schedules, strict=False):
            stored = stored_kwh(fleet, schedule)
            assert (stored <= fleet.max_kwh[:, None] + 1e-6).all()
            assert (stored >= fleet.min_kwh[:, None] - 1e-6).all()
            assert (stored[:, -1] >= fleet.end_kwh - 1e-2).all()


@pytest.mark.parametrize("method", [Admm, CentralMethod, PriceOnly])
@pytest.mark.parametrize("start_kwh", [2.0, 10.0])
def test_at_negative_prices_a_battery_keeps_one_direction_and_the_bound_holds(method, start_kwh):
    prices = np.array([60, 20, -30, -50, -55, -80, -75, -60, -40, -10, 90, 120.0])
    up = cp.Variable(12, nonneg=True)
    down = cp.Variable(12, nonneg=True)
    charging = cp.Variable(12, boolean=True)
    stored = start_kwh + cp.cumsum(0.9 * up - down / 0.9)
    rules = [up <= 4 * charging, down <= 4 * (1 - charging), stored >= 0, stored <= 10, stored[-1] >= start_kwh]
    exact = cp.Problem(cp.Minimize(prices @ (up - down) / 1e3), rules).solve(solver="HIGHS")

    fleet = BatteryFleet(["a"], NODES[:1], 12, 1.0, 4.0, 10.0, start_kwh, 0.9)
    plan = method().plan(Problem([fleet], 1, energy_cost(prices, 1.0, 1), Limits.none(1, 12)))
    assert stored_kwh(fleet, plan.schedules[0]).max() <= 10 + 1e-6
    cost = prices @ plan.schedules[0][0, 0] / 1e3
    assert exact - 1e-9 <= cost <= exact + 0.001 * abs(exact)
    if method is not PriceOnly:
        assert plan.bound <= exact
        assert plan.gap_percent == pytest.approx(100 * (cost - plan.bound) / abs(cost), abs=1e-3)


@pytest.mark.parametrize("method", [Admm, CentralMethod])
def test_directions_that_the_limits_leave_unused_are_turned(method, monkeypatch):
    def plan():
        rng = np.random.default_rng(1)
        prices = np.repeat(rng.uniform(-150, 60, 6), 4) + rng.uniform(-10, 10, 24)
        sizes = rng.uniform(5, 10, 10), rng.uniform(15, 30, 10)
        fleet = BatteryFleet(list("abcdefghij"), np.tile(NODES, 2), 24, 1.0, *sizes, 6.0, 0.92)
        problem = single_problem([fleet], outlook_on(small_grid(), LOAD_BUSES, OperatingLimits(0.95, 1.04), prices))
        made = method().plan(problem)
        assert problem.limits.hold(problem.totals(made.schedules))
        assert (stored_kwh(fleet, made.schedules[0]) <= fleet.max_kwh[:, None] + 1e-6).all()
        return made

    turned = plan()
    monkeypatch.setattr("controllers.fleets.storage.stores.MOST_TURNS", 0)
    assert turned.gap_percent < plan().gap_percent - 0.4


@pytest.mark.parametrize("meshed", [False, True])
def test_the_losses_of_one_slot_match_pandapowers_optimal_power_flow(meshed):
    net = pp.networks.case33bw()
    buses = [13, 17, 24, 29, 32]
    made_kw = 300.0
    max_kva = 500.0
    net.line.in_service |= meshed
    fleet = InverterFleet(NAMES, NODES, np.full((5, 1), made_kw), max_kva)
    plan = Admm().plan(
        single_problem([fleet], outlook_on(load_grid(net), buses, OperatingLimits(0.9, 1.1), np.ones(1)), "losses")
    )

    room = np.sqrt(max_kva**2 - made_kw**2) / 1e3
    limits = {"min_p_mw": made_kw / 1e3, "max_p_mw": made_kw / 1e3, "min_q_mvar": -room, "max_q_mvar": room}
    pp.create_sgens(net, buses, made_kw / 1e3, controllable=True, **limits)
    pp.runpp(net, numba=False)
    unaided = net.res_line.pl_mw.sum()
    pp.runopp(net, numba=False)  # The case prices its import, which is the fixed load plus the losses.
    best = net.res_line.pl_mw.sum()
    net.sgen[["p_mw", "q_mvar"]] = -plan.schedules[0][:, :, 0] / 1e3
    pp.runpp(net, numba=False)
    ours = net.res_line.pl_mw.sum()
    assert 0.99 * best < ours < 1.001 * best
    assert plan.objective - fleet.cost(plan.schedules[0], 0.0) == pytest.approx(1e3 * ours, rel=1e-6)
    assert best < 0.8 * unaided


def test_an_inverters_step_is_the_projection_that_cvxpy_finds():
    rng = np.random.default_rng(0)
    fleet = InverterFleet(NAMES, NODES, rng.choice([0, 3, 9, 12.0], (5, 20)), 10.0)
    target = rng.normal(0, 9, (5, 2, 20))
    prices = rng.normal(0, 0.3, (2, 5, 20))
    ours = fleet.idle()
    fleet.prox(target, prices, 2.0, 50.0, ours)
    model = fleet.convex_model(50.0)
    terms = [
        cp.sum(cp.multiply(prices[k], power)) + cp.sum_squares(power - target[:, k]) / 10
        for k, power in enumerate(model.powers)
    ]
    cp.Problem(cp.Minimize(model.cost + sum(terms)), model.constraints).solve(solver="CLARABEL")
    assert ours == pytest.approx(np.stack([power.value for power in model.powers], axis=1), abs=5e-3)
    assert fleet.cost(ours, 50.0) == pytest.approx(model.cost.value, rel=1e-3)


@pytest.mark.parametrize("kind", ["ev", "battery"])
def test_kernels_stay_exact_at_prices_far_above_the_shortfall_penalty(kind):
    rng = np.random.default_rng(0)
    names = list("abcdef")
    node = np.arange(6)
    if kind == "ev":
        fleet = EvFleet(names, node, rng.choice([0.0, 11.0], (6, 24)), rng.uniform(2, 30, 6), 0.25)
    else:
        fleet = BatteryFleet(names, node, 24, 0.25, 5.0, 10.0, rng.uniform(0, 10, 6), 0.95)
    prices = rng.normal(0.5, 1, (1, 6, 24)) * rng.choice([0, 1], 24)
    target = rng.uniform(-5, 8, (6, 1, 24))
    model = fleet.convex_model(1e-10)
    paid = cp.sum(cp.multiply(prices[0], model.powers[0]))
    pulled = cp.sum((0.5 / fleet.rating_kw) @ cp.square(model.powers[0] - target[:, 0]))
    out = fleet.idle()
    fleet.prox(target, 1e10 * prices, 1e10, 1.0, out)
    cp.Problem(cp.Minimize(paid + pulled), model.constraints).solve("CLARABEL", tol_gap_rel=1e-11, tol_gap_abs=1e-11)
    assert out[:, 0] == pytest.approx(model.powers[0].value, abs=1e-3)
    least = cp.Problem(cp.Minimize(paid), model.constraints).solve("CLARABEL")
    assert fleet.dual_value(1e10 * prices, 1.0) / 1e10 == pytest.approx(least, rel=1e-6)
