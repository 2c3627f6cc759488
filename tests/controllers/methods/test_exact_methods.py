import json
import time
from itertools import product

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

from controllers import Block, BlockProblem, solve
from controllers.communication.channel import Channel
from controllers.methods.exact.cheapest import cheapest
from controllers.methods.exact.method import ExactAuxiliary, ExactDuplication
from grid_models.errors import InputError
from scenarios.reproduce.experiments import exact_mip
from scenarios.reproduce.experiments.exact_mip import AS_PUBLISHED, CONSENSUS_STEPS, example_1, example_2, generators

METHODS = ["exact-duplication", "exact-auxiliary", "exact-auxiliary-ip"]


def drawn(seed):
    """Switched outputs under rows of every sense; some with counts, endless variables, or no integers in a block."""
    rng = np.random.default_rng(seed)
    blocks = []
    total = np.zeros(2)
    for k in range(rng.integers(2, 4)):
        block = Block(f"unit {k}")
        most = rng.uniform(3, 9, 2)
        if k == 0 and seed % 3 == 0:
            on = block.variable("count", lower=-1, upper=3.5, integer=True) / 4 + 0.25
        else:
            on = block.variable("on", 2, lower=k % 2, upper=k % 2 + 1, integer=True) - k % 2
        power = block.variable("power", 2)
        block.require(power <= most * on, power >= rng.uniform(0.2, 0.8) * most * on, power[0] - power[1] <= 3)
        block.minimise(rng.uniform(-1, 4, 2) * power + rng.uniform(0, 9, 2) * on + 1.5)
        block.contribute("balance", power + 0.1)
        block.contribute("running", on.sum())
        blocks.append(block)
        total += most
    if seed % 4 == 1:
        market = Block("market")
        bought = market.variable("bought", 2)
        market.minimise(4.5 * bought)
        market.contribute("balance", bought)
        blocks.append(market)
    demand = rng.uniform(0.1, 0.8, 2) * total
    balance = [(demand, demand), (demand, None), (demand, demand + 1)][rng.integers(3)]
    return BlockProblem(blocks, {"balance": balance, "running": (None, rng.integers(2, 6))})


def enumerated(problem):
    whole = problem.milp()
    best = np.inf
    rows = LinearConstraint(whole.matrix, whole.row_lower, whole.row_upper)
    ends = zip(whole.lower[whole.integer], whole.upper[whole.integer], strict=True)
    for values in product(*(range(int(low), int(high) + 1) for low, high in ends)):
        lower = whole.lower.copy()
        upper = whole.upper.copy()
        lower[whole.integer] = upper[whole.integer] = values
        if (found := milp(whole.cost, constraints=rows, bounds=Bounds(lower, upper))).success:
            best = min(best, found.fun + whole.constant)
    return best


def assert_proves(result, optimum):
    assert result.status == ("optimal" if optimum < np.inf else "infeasible")
    assert result.objective == pytest.approx(optimum, abs=1e-5)
    assert result.bound == pytest.approx(optimum, abs=1e-5)
    assert_brackets(result, optimum)


def assert_brackets(result, optimum):
    uppers = [p.objective for p in result.history]
    lowers = [p.bound for p in result.history]
    assert uppers == sorted(uppers, reverse=True)
    assert lowers == sorted(lowers)
    assert max([*lowers, result.bound]) <= optimum + 1e-5
    assert min([*uppers, result.objective]) >= optimum - 1e-5


def test_the_cheapest_allowed_combination_is_that_of_enumeration():
    rng = np.random.default_rng(0)
    for _ in range(100):
        options = [dict(enumerate(rng.choice([0, 1, 2.5, -1, np.inf], rng.integers(1, 4)))) for _ in range(3)]
        costs = {pick: sum(o[k] for o, k in zip(options, pick, strict=True)) for pick in product(*options)}
        forbidden = {pick for pick in costs if rng.random() < 0.6}
        least, chosen = cheapest(options, forbidden)
        assert least == min((cost for pick, cost in costs.items() if pick not in forbidden), default=np.inf)
        assert least == np.inf or (costs[chosen] == least and chosen not in forbidden)


@pytest.mark.parametrize("method", METHODS)
def test_example_2_is_proven_as_published(method):
    options = {**AS_PUBLISHED, "start_steps": 5, "consensus_step": CONSENSUS_STEPS[method]}
    result = solve(example_2(), method, gap_percent=0, **options)
    assert_proves(result, 680)
    # Dual decomposition alone leaves a gap, so it is the cuts that close it.
    assert result.details["relaxation"] == pytest.approx(605)
    assert result.details["start_bound"] < 620


@pytest.mark.parametrize("seed", range(12))
def test_drawn_problems_end_at_the_central_optimum(seed):
    problem = drawn(seed)
    optimum = solve(problem, gap_percent=0).objective
    if seed % 3 == 0:
        assert optimum == pytest.approx(enumerated(problem))
    for k, method in enumerate(METHODS):
        options = {"tighten": bool((seed + k) % 2), "start_steps": seed % 4, "admm_rounds": 5 * (seed % 5 == 0)}
        assert_proves(solve(problem, method, gap_percent=0, **options), optimum)


def test_three_generators_are_committed_at_the_central_cost():
    problem = generators((6, 7, 8), 12)
    result = solve(problem, "exact-auxiliary-ip", gap_percent=0)
    assert_proves(result, solve(problem, gap_percent=0).objective)
    assert problem.violations(result.solution) == []
    assert result.details["relaxation"] < 0.995 * result.objective


@pytest.mark.parametrize("method", METHODS)
def test_the_bounds_hold_wherever_the_time_runs_out(method, monkeypatch):
    problem = example_2()
    ticks = iter(range(10**9))
    monkeypatch.setattr(time, "perf_counter", lambda: 100.0 * next(ticks))
    results = [solve(problem, method, tighten=False, time_limit_s=100 * limit) for limit in (1, 10, 40, 100, 170, 260)]
    for result in results:
        assert_brackets(result, 680)
    assert results[0].status == "unsolved"
    assert "time limit" in results[0].notes[0]
    assert any(result.status == "feasible" and result.bound >= 605 for result in results)


def test_lost_and_late_messages_cost_only_rounds():
    clean = solve(example_2(), "exact-auxiliary", tighten=False)
    faulty = solve(example_2(), "exact-auxiliary", tighten=False, loss=0.3, delay=0.5)
    assert_proves(faulty, 680)
    assert faulty.rounds > 2 * clean.rounds


def test_only_duplication_shows_a_block_the_binaries_of_another():
    for method, shown in ((ExactDuplication, True), (ExactAuxiliary, False)):
        channel = Channel(log=True)
        result = method(tighten=False).coordinate(example_2(), channel)
        assert result.messages == len(channel.log)
        lists = [listed for m in channel.log if m.topic == "cut" and m.receiver == 0 for listed in m.payload[1]]
        assert {len(pattern) for listed in lists for pattern in listed.values()} == {3 if shown else 0}


@pytest.mark.parametrize("method", [*METHODS, "augmented-lagrangian"])
def test_problems_with_no_rows_no_integers_or_no_solution(method):
    def unit(name, integer):
        block = Block(name)
        x = block.variable("x", upper=2.5, integer=integer)
        block.minimise(-x)
        return block

    assert solve(BlockProblem([unit("a", True), unit("b", False)], {}), method).objective == pytest.approx(-4.5)
    for integer, optimum in ((False, -1.5), (True, np.inf)):
        blocks = [unit("a", integer), unit("b", integer)]
        for block in blocks:
            block.contribute("sum", block["x"])
        result = solve(BlockProblem(blocks, {"sum": (1.5, 1.5)}), method)
        assert (result.objective, result.bound) == pytest.approx((optimum, optimum))


@pytest.mark.parametrize(("integer", "message"), [(True, "'count' has more than"), (False, "no lower limit")])
def test_endless_integers_and_costs_are_refused(integer, message):
    block = Block("store")
    count = block.variable("count", integer=integer)
    block.minimise(-count)
    block.contribute("least", count)
    with pytest.raises(InputError, match=message):
        solve(BlockProblem([block], {"least": (1, None)}), "exact-auxiliary")


@pytest.mark.parametrize("penalty", [0, 0.25, 1, 4, 100])
def test_a_norm_closes_the_gap_of_example_1_and_its_square_does_not(penalty):
    norm, square = (
        solve(example_1(), "augmented-lagrangian", penalty=penalty, augmenting=a) for a in ("norm", "square")
    )
    assert norm.bound == pytest.approx(min(penalty - 1, 0), abs=2e-5)
    assert square.bound == pytest.approx(penalty - 1 if penalty < 0.5 else -0.25 / penalty, abs=2e-5)
    assert square.status == "feasible"


@pytest.mark.parametrize("seed", [1, 2, 5])
def test_the_augmented_bound_rises_with_the_penalty_to_the_optimum(seed):
    problem = drawn(seed)
    bounds = [solve(problem, "augmented-lagrangian", penalty=penalty).bound for penalty in (0, 0.3, 1000)]
    assert bounds[0] <= bounds[1] + 1e-4 <= bounds[2] + 2e-4
    assert bounds[2] == pytest.approx(solve(problem, gap_percent=0).objective, abs=1e-4)


def test_the_experiment_reports_proofs_and_curves(monkeypatch):
    monkeypatch.setattr(exact_mip, "PUBLISHED_ITERATIONS", {(6, 7, 8): {3: (1, 1)}})
    monkeypatch.setitem(AS_PUBLISHED, "start_steps", 2)
    monkeypatch.setitem(AS_PUBLISHED, "admm_rounds", 2)
    found = exact_mip.run(False)
    rows = json.loads(json.dumps([row.plain() for row in found.rows], allow_nan=False))
    exact = [row for row in rows if row["method"].startswith("exact")]
    assert len(exact) == 9
    assert all(row["proven"] and abs(row["gap_percent"]) < 1e-6 for row in exact)
    assert all(len(x) == len(y) > 0 for chart in found.charts for x, y in chart.curves.values())
