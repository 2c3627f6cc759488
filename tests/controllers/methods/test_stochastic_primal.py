import itertools
from functools import cache

import numpy as np
import pytest
from scipy.optimize import linprog

from controllers import Block, BlockProblem, solve
from controllers.communication.channel import Channel
from controllers.methods.stochastic_primal.agent import PrimalAgent
from controllers.methods.stochastic_primal.allocating import averaged
from controllers.methods.stochastic_primal.curves import Allocation
from controllers.methods.stochastic_primal.hull import Hull
from controllers.methods.stochastic_primal.method import Decomposition, PrimalOptions
from controllers.methods.stochastic_primal.rows import PricedRows
from grid_models.errors import InputError

SLOTS = 4
SCENARIOS = 3


def microgrid(seed, recourse=True):
    """Five on/off units and a market against a demand that is uncertain, or else known and binding."""
    rng = np.random.default_rng(seed)
    blocks = []
    scenarios = SCENARIOS if recourse else 1
    each = np.tile(np.arange(SLOTS), scenarios)
    for k in range(5):
        block = Block(f"unit{k}")
        most = rng.uniform(4, 8)
        on = block.variable("on", SLOTS, upper=1, integer=True)
        power = block.variable("power", SLOTS, upper=most)
        block.require(power <= most * on, power >= 0.4 * most * on, on.sum() <= 3)
        block.minimise(rng.uniform(1, 3) * power + on)
        block.contribute("balance", power[each])
        blocks.append(block)
    blocks.append(market := Block("market"))
    market.minimise(rng.uniform(2, 4, SLOTS) * (bought := market.variable("bought", SLOTS, upper=30)))
    market.contribute("balance", bought[each])
    if recourse:
        blocks.append(last := Block("recourse"))
        short = last.variable("short", len(each))
        spare = last.variable("spare", len(each))
        last.minimise(2 * short + 0.3 * spare)
        last.contribute("balance", short - spare)
    demand = rng.uniform(15, 25, len(each))
    return BlockProblem(blocks, {"balance": (demand, demand)})


@cache
def optimum(seed, recourse=True):
    return solve(microgrid(seed, recourse), gap_percent=0).objective


def decomposition(problem, channel, **options):
    rows = PricedRows(problem)
    return Decomposition(rows, channel.peers(len(rows.agents)), PrimalOptions(**options))


@pytest.mark.parametrize(("seed", "recourse", "within"), [(0, True, 1.02), (1, True, 1.02), (2, False, 1.04)])
def test_settled_is_near_the_optimum_and_its_bound_is_valid(seed, recourse, within):
    result = solve(microgrid(seed, recourse), "stochastic-primal", iterations=30)
    assert result.bound - 1e-6 <= optimum(seed, recourse) <= result.objective + 1e-6
    assert result.objective <= within * optimum(seed, recourse)
    assert result.bound >= 0.9 * optimum(seed, recourse)


def test_published_is_feasible_wherever_it_stops_improves_and_keeps_theorem_1():
    costs = []
    for iterations in (0, 3, 60):
        result = solve(microgrid(0), "stochastic-primal", mode="published", iterations=iterations)
        assert result.status == "feasible"
        assert 0 < result.details["violation"] <= result.details["violation_bound"]
        costs.append(result.objective)
    assert costs[-1] < 0.85 * costs[0]


@pytest.mark.parametrize("seed", range(4))
def test_multipliers_are_those_of_the_convex_hull_and_not_of_the_relaxation(seed):
    rng = np.random.default_rng(seed)
    block = Block("knapsack")
    x = block.variable("x", 4, upper=1, integer=True)
    weights = rng.uniform(2, 3, 4)
    cost = -rng.uniform(1, 2, 4)
    block.require(weights @ x <= 5.9)
    block.minimise(cost * x)
    block.contribute("use", (use := rng.uniform(0.2, 1, (2, 4))) @ x)
    rows = PricedRows(BlockProblem([block], {"use": (None, 1.0)}))
    use = rows.matrices[0].toarray()
    share = rng.uniform(0.9, 1.4, (2, 1))
    price = np.full((2, 1), 3.0)
    own = Allocation(rows.sign, share, price)
    found = own.multipliers(Hull(PrimalAgent("k", block.milp, rows.matrices[0]), 1).slope(own.curve, 50))[:, 0]
    points = np.array([p for p in itertools.product([0, 1], repeat=4) if weights @ p <= 5.9]).T
    mixed = linprog(
        [*cost @ points, 3, 3], np.hstack([use @ points, -np.eye(2)]), share, [[1] * points.shape[1] + [0, 0]], [1]
    )
    assert ((cost + found @ use) @ points).min() - found @ share[:, 0] == pytest.approx(mixed.fun)


def test_only_neighbours_talk_and_faults_do_not_spoil_the_answer():
    channel = Channel(topology="ring", loss=0.2, delay=0.3, slowest_clock=2, seed=3, log=True)
    result = decomposition(problem := microgrid(0), channel, iterations=30).solve()
    assert not problem.violations(result.solution)
    assert result.objective <= 1.02 * optimum(0)
    assert result.details["violation"] <= result.details["violation_bound"]
    assert {(m.sender - m.receiver) % 6 for m in channel.log} == {1, 5}
    assert {m.topic for m in channel.log} == {"multipliers", "consensus", "token", "receipt"}


@pytest.mark.parametrize("faults", [{"loss": 1.0}, {"rounds": 3}, {"rounds": 60}])
def test_a_dead_network_or_a_spent_budget_still_leaves_a_schedule(faults):
    channel = Channel(**faults)
    result = decomposition(problem := microgrid(0), channel, iterations=5).solve(certify=False)
    assert not problem.violations(result.solution)
    assert channel.traffic.rounds <= faults.get("rounds", np.inf)
    assert bool(result.notes) == (faults != {"rounds": 60})


def test_consensus_finds_the_mean_despite_loss_and_delay():
    values = np.random.default_rng(0).uniform(1, 2, (12, 3))
    peers = Channel(loss=0.3, delay=1.5, jitter=2, seed=1).peers(12)
    assert averaged(peers, values) == pytest.approx(values.mean(axis=0), rel=1e-3)


def test_problems_that_it_cannot_take_are_named():
    block = Block("a")
    block.require((x := block.variable("x", upper=1)) >= 2)
    with pytest.raises(InputError, match="Use central"):
        solve(BlockProblem([block], {}), "stochastic-primal")
    block.contribute("row", x)
    assert solve(BlockProblem([block], {"row": (0, 1)}), "stochastic-primal").status == "infeasible"
    with pytest.raises(InputError, match="both ways"):
        decomposition(microgrid(0), Channel(topology="ring", directed=True))
