"""Limits that idle devices break: the least violation, then needs, then cost. cvxpy and `runpp` are the judges."""

import cvxpy as cp
import numpy as np
import pandapower as pp
import pytest
from feeders import at, crowd, feeder, power, replay, scenario

from controllers.fleets.storage.batteries import BatteryFleet
from controllers.fleets.vehicles.charging import EvFleet
from controllers.formulation.duality import set_bound
from controllers.formulation.limits.linear import Limits
from controllers.formulation.objectives import energy_cost
from controllers.formulation.problem import Plan, Problem
from controllers.formulation.relief import ReliefProblem
from controllers.methods.admm.method import Admm
from controllers.methods.central import CentralMethod
from scenarios import run

NODES = 3
SLOTS = 8
both_methods = pytest.mark.parametrize("method", ["admm", "central"])


def broken(seed):
    """Batteries too small to mend two rows, and vehicles that would like the room that they make."""
    rng = np.random.default_rng(seed)
    capacity_kwh = rng.uniform(4, 12, NODES)
    stored_kwh = capacity_kwh * rng.choice([0.0, 0.3, 1.0], NODES)
    batteries = BatteryFleet(list("abc"), np.arange(NODES), SLOTS, 1.0, 4.0, capacity_kwh, stored_kwh)
    vehicles = EvFleet(list("de"), np.array([0, 2]), np.full((2, SLOTS), 7.0), rng.uniform(5, 30, 2), 1.0)
    matrix = np.array([[1.0, 1.0, 1.0], [0.3, 0.6, 1.0]])
    bound = rng.uniform(-14, 12, (2, SLOTS))
    limits = Limits(matrix, bound, np.full((2, 1), 0.002))
    return Problem([batteries, vehicles], NODES, energy_cost(rng.uniform(20, 150, SLOTS), 1.0, NODES), limits), bound


def least_violation(problem, bound):
    batteries = problem.fleets[0]
    p_kw = cp.Variable((NODES, SLOTS), bounds=[-4, 4])
    stored_kwh = batteries.stored_kwh[:, None] + cp.cumsum(p_kw, axis=1)
    use = problem.limits.matrix @ p_kw
    rules = [stored_kwh >= 0, stored_kwh <= batteries.max_kwh[:, None], use <= np.maximum(bound, 0)]
    cp.Problem(cp.Minimize(cp.sum_squares(cp.pos(use - bound))), rules).solve(cp.CLARABEL)
    return np.maximum(use.value - bound, 0.0)


@pytest.mark.parametrize("method", [Admm, CentralMethod])
@pytest.mark.parametrize("seed", range(8))
def test_the_violation_is_the_least_and_in_no_slot_worse_than_idle(method, seed):
    problem, bound = broken(seed)
    plan = method().plan(problem)
    violation = np.maximum(problem.limits.matrix @ problem.totals(plan.schedules) - bound, 0.0)
    assert plan.status == "optimal"
    assert plan.bound <= plan.objective
    # In tolerances of 0.002: each stage may use one and a half, but in the first slot they do not add up.
    assert (violation <= np.maximum(-bound, 0.0) + 0.002 * np.array([1.5] + [3] * (SLOTS - 1))).all()
    # Half a percent of the relief is given back, and the first stage is not solved exactly.
    assert violation == pytest.approx(least_violation(problem, bound), abs=0.15)


@pytest.mark.parametrize("seed", range(8))
def test_the_objective_holds_no_price_of_the_violation_and_both_methods_agree(seed):
    problems = [broken(seed)[0] for _ in range(2)]
    ours, central = (method().plan(problem) for method, problem in zip((Admm, CentralMethod), problems, strict=True))
    problem = problems[0]
    private = sum(
        fleet.cost(x, problem.shortfall_penalty) for fleet, x in zip(problem.fleets, ours.schedules, strict=True)
    )
    assert ours.objective == pytest.approx(problem.objective.value(problem.totals(ours.schedules)) + private)
    assert ours.objective == pytest.approx(central.objective, rel=0.02)


def test_a_bound_above_the_cost_is_not_hidden():
    plan = Plan([], objective=10.0)
    set_bound(plan, 11.0, 10.0)
    assert (plan.bound, plan.gap_percent) == (11.0, -10.0)


@both_methods
def test_a_cap_below_zero_is_met_by_a_battery(tmp_path, method):
    cap = [{"kind": "power_cap", "p_kw": -1, "until": at(4)}]
    battery = [{"bus": 14, "capacity_kwh": 20, "max_kw": 5, "soc": 0.5}]
    results = run(scenario(tmp_path, sessions=crowd(3), battery=battery, event=cap, control={"method": method}))
    assert set(results.steps.status) == {"optimal"}
    assert results.grid.device_kw.between(-1.06, -1.0).all()
    assert results.steps.remaining_violation_kw.max() == 0


@both_methods
def test_an_empty_battery_does_not_charge_behind_a_broken_limit_to_relieve_it_later(tmp_path, method):
    net = feeder(load_kw=12.0)
    pp.runpp(net, numba=False)
    idle_pu = net.res_bus.vm_pu.min()
    battery = [{"bus": 14, "capacity_kwh": 20, "max_kw": 10, "soc": 0.0, "efficiency": 1.0}]
    load = tmp_path / "load.csv"
    load.write_text("time,factor\n00:00,1.0\n19:00,1.3\n")
    made = scenario(tmp_path, net, battery=battery, grid={"vm_min_pu": idle_pu + 0.01}, control={"method": method})
    results = run(made | {"load": {"file": str(load), "column": "factor"}})
    assert set(results.steps.status) == {"optimal"}
    assert replay(net, results, [0])[0].min(axis=None) > idle_pu - 3e-5
    assert results.grid.device_kw.max() < 0.05
    assert results.steps.remaining_violation_pu[0] == pytest.approx(0.01, abs=1e-4)


@both_methods
def test_inverters_give_nearly_all_the_relief_that_they_can(tmp_path, method):
    net = feeder(load_kw=14.0)
    sun = tmp_path / "sun.csv"
    sun.write_text("time,factor\n00:00,0.0\n12:00,0.0\n")
    pv = [{"bus": 14, "peak_kw": 5, "max_kva": 5, "file": str(sun), "column": "factor"}]
    results = run(scenario(tmp_path, net, pv=pv, grid={"vm_min_pu": 0.99}, control={"method": method}))
    assert set(results.steps.status) == {"optimal"}
    assert power(results, "q_kvar").to_numpy() == pytest.approx(-5.0, abs=0.12)


@both_methods
def test_devices_do_not_tip_a_base_load_that_is_just_within_tolerance(tmp_path, method):
    net = feeder()
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    grid = {"vm_min_pu": net.res_bus.vm_pu.min() + 0.99e-4}
    results = run(scenario(tmp_path, net, crowd(), grid=grid, control={"method": method}))
    assert results.summary["violation_steps"] == 0


def test_a_forecast_margin_makes_no_battery_discharge(tmp_path):
    net = feeder()
    pp.runpp(net, numba=False)
    load = tmp_path / "load.csv"
    load.write_text(
        "time,factor\n" + "".join(f"{18 + k // 4}:{15 * (k % 4):02},{0.3 + 0.7 * (k % 2)}\n" for k in range(16))
    )
    battery = [{"bus": 14, "capacity_kwh": 20, "max_kw": 10, "soc": 0.5}]
    made = scenario(tmp_path, net, battery=battery, grid={"vm_min_pu": net.res_bus.vm_pu.min() - 0.002})
    made |= {"load": {"file": str(load), "column": "factor"}, "price": {"per_mwh": 90}}
    results = run(made, changes={"control.forecast": "persistence"})
    assert results.grid.device_kw.abs().max() < 0.05
    assert results.summary["violation_steps"] == 0


def test_an_inverter_that_was_cut_off_does_not_break_a_limit_when_its_line_returns(tmp_path):
    sun = tmp_path / "sun.csv"
    sun.write_text("time,factor\n00:00,1.0\n12:00,1.0\n")
    pv = [{"bus": 23, "peak_kw": 90, "max_kva": 90, "file": str(sun), "column": "factor"}]
    outage = [{"kind": "line_out", "line": 3, "at": at(1), "until": at(2)}]
    results = run(scenario(tmp_path, pv=pv, event=outage, grid={"vm_max_pu": 1.02}))
    assert results.summary["violation_steps"] == 0
    assert results.grid.device_kw.iloc[-1] < -10


def test_an_unchanged_situation_takes_only_a_few_rounds(tmp_path):
    """The vehicles compete for a binding limit, and nothing new happens after the first step."""
    results = run(scenario(tmp_path, sessions=crowd()))
    assert results.steps.planned_vm_min_pu.min() < 0.9502
    assert results.steps.rounds[0] > 10
    assert results.steps.rounds[1:].max() <= 6


def test_a_first_stage_that_stops_far_from_its_optimum_is_not_called_optimal(monkeypatch):
    monkeypatch.setattr(ReliefProblem, "leniency", lambda self, rounds: 1e9)
    plans = [Admm().plan(broken(seed)[0]) for seed in range(1, 4)]
    assert any(plan.status == "feasible" and "relief" in plan.notices for plan in plans)


@pytest.mark.parametrize("method", [Admm, CentralMethod])
def test_a_vehicle_behind_a_full_row_does_not_charge_in_its_tolerance(method):
    """One tolerance would give it 0.1 kW more in each slot, which is twice its room."""
    vehicles = EvFleet(list("ab"), np.arange(2), np.full((2, 4), 11.0), np.full(2, 20.0), 1.0)
    limits = Limits(np.array([[1.0, 0.1]]), np.zeros((1, 4)), np.full((1, 1), 0.01))
    problem = Problem([vehicles], 2, energy_cost(np.full(4, 100.0), 1.0, 2), limits)
    plan = method().plan(problem)
    assert plan.schedules[0][1, 0] == pytest.approx(limits.bound[0] / 0.1, abs=0.006)


def test_the_bounds_that_ask_for_no_relief_do_not_depend_on_the_first_stage():
    idle = np.zeros((2, 2))
    bounds = []
    for other_kw in (0.0, -3.0, 0.001):
        limits = Limits(np.eye(2), np.array([[-5.0, -5.0], [0.0, 0.0]]), np.full((2, 1), 0.01))
        limits.ease(idle)
        limits.ease(idle, np.array([[-2.0, -2.0], [0.0, other_kw]]))
        bounds.append(limits.bound)
    assert bounds[0][0] == pytest.approx([-1.99, -1.99], abs=1e-9)
    assert (bounds[0] == bounds[1]).all() and (bounds[0] == bounds[2]).all()


def test_a_slow_iteration_ends_as_feasible_with_a_true_gap(monkeypatch):
    optimum = CentralMethod().plan(broken(0)[0]).objective
    monkeypatch.setattr("controllers.formulation.problem.PATIENT_ROUNDS", 2)
    problem = broken(0)[0]
    plan = Admm().plan(problem)
    assert plan.status == "feasible" and "relief" not in plan.notices
    assert problem.hold(problem.totals(plan.schedules))
    assert plan.gap_percent > problem.gap_percent
    assert plan.bound <= optimum


def test_a_first_slot_gives_way_only_if_its_soft_bound_is_broken():
    """The reference is shut out of the second row, as by a linear model that was made far from it."""
    limits = Limits(np.eye(2), np.array([[-10.0], [1.0]]), np.full((2, 1), 0.01))
    limits.ease(np.zeros((2, 1)), np.array([[-4.0], [2.0]]))
    assert limits.soft.tolist() == [[False], [True]]
    limits.give_way(np.array([[-4.0], [1.0]]))
    assert limits.first_slack == 0.005
    limits.give_way(np.array([[-4.0], [2.0]]))
    assert limits.first_slack == pytest.approx(0.015)
