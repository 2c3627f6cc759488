"""`admm` and `central` on fixed rows, against a cvxpy model written out here."""

import time

import cvxpy as cp
import numpy as np
import pytest

from controllers.fleets.vehicles.charging import EvFleet
from controllers.formulation.limits.linear import Limits
from controllers.formulation.objectives import energy_cost, valley_filling
from controllers.formulation.problem import Problem
from controllers.methods.admm.active_set import solve_duals
from controllers.methods.admm.method import Admm
from controllers.methods.central import CentralMethod

NODES = 6
SLOTS = 16


def seeded(seed, objective, room=0.45, **options):
    rng = np.random.default_rng(seed)
    count = rng.integers(5, 40)
    first = rng.integers(0, 6, count)
    plugged = (np.arange(SLOTS) >= first[:, None]) & (np.arange(SLOTS) < (first + rng.integers(6, 12, count))[:, None])
    upper = plugged * rng.choice([3.7, 11.0, 22.0], count)[:, None]
    need_kwh = upper.sum(axis=1) * rng.uniform(0, 0.5, count) * 0.25
    fleet = EvFleet([str(k) for k in range(count)], rng.integers(0, NODES, count), upper, need_kwh, 0.25)
    # Nearly parallel rows, as neighbouring voltages are.
    matrix = np.minimum.outer(np.arange(1, 5), np.arange(1, NODES + 1)) * rng.uniform(0.9, 1.1, (4, NODES)) * 1e-4
    peak = (matrix[:, fleet.node] @ upper).max(axis=1, keepdims=True)
    limits = Limits(matrix, room * peak * rng.uniform(0.6, 1, (4, SLOTS)), 1e-5 * peak)
    if objective == "cost":
        return Problem([fleet], NODES, energy_cost(rng.uniform(-10, 150, SLOTS), 0.25, NODES), limits, **options)
    return Problem([fleet], NODES, valley_filling(rng.uniform(0, 100, SLOTS), 0.25, NODES), limits, **options)


def optimum(problem):
    fleet = problem.fleets[0]
    objective = problem.objective
    power = cp.Variable(fleet.upper_kw.shape, nonneg=True)
    totals = np.eye(NODES)[:, fleet.node] @ power
    short = fleet.need - cp.sum(power, axis=1)
    cost = cp.sum(cp.multiply(objective.price, totals))
    cost += problem.shortfall_penalty * (cp.sum(short) + fleet.steepness @ cp.square(short) / 2)
    if len(objective.curvature):
        cost += cp.sum_squares(objective.curvature @ totals) / 2
    rules = [power <= fleet.upper_kw, short >= 0, 1e4 * problem.limits.matrix @ totals <= 1e4 * problem.limits.bound]
    return problem.price_level * cp.Problem(cp.Minimize(cost / problem.price_level), rules).solve(cp.CLARABEL)


@pytest.mark.parametrize("objective", ["cost", "flatten"])
@pytest.mark.parametrize(("seed", "room"), [*((seed, 0.45) for seed in range(8)), (8, 0.1), (9, 0.05), (10, 5)])
def test_admm_is_within_its_gap_of_the_optimum_and_its_bound_lies_below(seed, room, objective):
    problem = seeded(seed, objective, room)
    plan = Admm().plan(problem)
    best = optimum(problem)
    assert plan.status == "optimal"
    assert problem.limits.hold(problem.totals(plan.schedules))
    assert plan.objective == pytest.approx(problem.cost(plan.schedules))
    assert plan.objective == pytest.approx(best, rel=1e-3)
    assert plan.bound <= best + 1e-6 * abs(best)
    assert plan.gap_percent <= 0.1


@pytest.mark.parametrize("solver", ["highs", "clarabel", "scs"])
@pytest.mark.parametrize(("objective", "room"), [("cost", 0.45), ("cost", 0.1), ("flatten", 0.45)])
def test_central_finds_the_optimum_with_each_solver(solver, objective, room):
    problem = seeded(3, objective, room)
    assert CentralMethod(options={"solver": solver}).plan(problem).objective == pytest.approx(
        optimum(problem), rel=1e-4
    )


def test_the_bound_holds_when_the_deadline_cuts_the_iteration_short():
    problem = seeded(1, "cost", deadline=time.monotonic())
    plan = Admm().plan(problem)
    assert plan.status == "deadline"
    assert plan.bound <= optimum(problem)


def test_every_round_is_counted_as_a_message_to_and_from_each_agent():
    problem = seeded(2, "cost")
    method = Admm()
    method.plan(problem)
    traffic = method.channel.traffic
    agents = len(problem.fleets[0])
    assert traffic.rounds > 3
    assert traffic.messages == agents * (2 * traffic.rounds + 1)


@pytest.mark.parametrize("seed", range(6))
def test_a_vehicles_steps_match_cvxpy(seed):
    rng = np.random.default_rng(seed)
    problem = seeded(seed, "cost")
    fleet = problem.fleets[0]
    penalty = 10.0 ** rng.uniform(-2, 1)
    shortfall_penalty = 10.0 ** rng.uniform(-1, 1)
    prices = rng.normal(0.3, 1, (1, NODES, SLOTS))
    target = rng.normal(2, 8, fleet.idle().shape)
    model = fleet.convex_model(shortfall_penalty)
    paid = model.missed_cost + cp.sum(cp.multiply(prices[0][fleet.node], model.powers[0]))
    least = cp.Problem(cp.Minimize(paid), model.constraints).solve(cp.CLARABEL)
    assert fleet.dual_value(prices, shortfall_penalty) == pytest.approx(least, rel=1e-6)
    pull = cp.sum(cp.square(model.powers[0] - target[:, 0]), axis=1) @ (penalty / 2 / fleet.rating_kw)
    cp.Problem(cp.Minimize(paid + pull), model.constraints).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    fleet.prox(target, prices, penalty, shortfall_penalty, out := fleet.idle())
    assert out[:, 0] == pytest.approx(model.powers[0].value, abs=2e-3)


@pytest.mark.parametrize("seed", range(20))
def test_the_coordinators_dual_meets_its_optimality_conditions(seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(1, 5)) + 10.0 ** rng.uniform(-3, 0) * rng.normal(size=(9, 5))
    rows[3] = rows[2]
    gram = rows @ rows.T
    excess = rows @ rng.normal(size=(5, 7)) - rng.uniform(0, 1, (9, 7))
    ceiling = rng.choice([0.05, np.inf], (9, 7))
    multipliers = rng.uniform(0, 0.05, (9, 7))
    solve_duals(gram, excess, ceiling, multipliers)
    projected = np.clip(multipliers + excess - gram @ multipliers, 0, ceiling)
    assert projected == pytest.approx(multipliers, abs=1e-6)
