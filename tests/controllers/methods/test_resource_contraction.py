"""`resource-contraction` against the paper's example, HiGHS, and its own claims about messages."""

import numpy as np
import pytest

from controllers import Block, BlockProblem, Vehicles, solve
from controllers.communication.channel import Channel
from controllers.methods.resource_contraction.agents import BlockAgent, VehicleAgents
from controllers.methods.resource_contraction.method import ResourceContraction
from controllers.milp.highs import HighsModel
from grid_models.errors import InputError
from scenarios.reproduce.experiments.resource_contraction import PUBLISHED_PERCENT, instance

METHOD = "resource-contraction"


def integer_pairs(data, limit):
    blocks = []
    for number, (matrix, most, cost, use) in enumerate(data):
        blocks.append(block := Block(str(number)))
        x = block.variable("x", 2, integer=True)
        block.require(np.array(matrix) @ x <= most)
        block.minimise(x * cost)
        block.contribute("resource", np.array(use) @ x)
    return BlockProblem(blocks, {"resource": (None, limit)})


def example():
    """Example 2.6."""
    data = [
        ([[0, 1], [1, 1]], [1.2, 2.1], [1, 1], [1, 1]),
        ([[0, 1], [1, 0]], [0.6, 2.1], [-2, 1], [5, 1]),
        ([[1, 0], [-0.5, 1]], [2.2, 1.1], [0.5, -1], [1, 1]),
        ([[1, 0], [0, 1]], [1.2, 2], [-3, 0.5], [1, 1]),
    ]
    return integer_pairs(data, 11.1)


def mixed_fleet(seed, count, slots=8, **more):
    """On/off, V2G and minimum-current vehicles, some away at times, some starting outside their limits."""
    rng = np.random.default_rng(seed)
    kind = np.arange(count) % 3
    max_kw = rng.uniform(3, 7, count)
    price = rng.uniform(-20, 80, slots)
    return Vehicles(
        "fleet",
        slots=slots,
        slot_h=0.5,
        price_per_mwh=price,
        sell_price_per_mwh=price * rng.uniform(0.8, 1.2),
        max_kw=max_kw,
        min_kw=np.where(kind == 2, rng.choice([0, 1.4, 2.9], count), max_kw),
        v2g=kind == 1,
        initial_kwh=rng.uniform(0, 8, count),
        min_kwh=2,
        required_kwh=rng.uniform(3, 14, count),
        capacity_kwh=rng.uniform(7, 20, count),
        charge_efficiency=0.93,
        discharge_efficiency=0.9,
        available=rng.random((count, slots)) < 0.8,
        missed_price_per_kwh=rng.choice([0.04, 1.0], count),
        **more,
    )


def generators(seed, count=6, hours=3):
    rng = np.random.default_rng(seed)
    blocks = []
    for number in range(count):
        blocks.append(block := Block(str(number)))
        on = block.variable("on", hours, upper=1, integer=True)
        power = block.variable("power", hours, upper=100)
        block.require(power >= rng.uniform(10, 30) * on, power <= rng.uniform(50, 100) * on)
        block.minimise(rng.uniform(10, 30) * power + rng.uniform(50, 300) * on)
        block.contribute("balance", power)
    demand = rng.uniform(15, 45, hours) * count
    return BlockProblem(blocks, {"balance": (demand, demand)})


def test_example_2_6():
    result = solve(example(), METHOD)
    assert (result.objective, result.bound) == pytest.approx((-7, -7.64))
    assert result.details["prices"] == pytest.approx([0.4])
    assert solve(example()).objective == pytest.approx(-7)


@pytest.mark.parametrize(("contraction", "rho"), [("uniform", 10), ("rank", 10), ("largest", 10), ("drop", 0)])
def test_the_published_contractions_are_feasible_on_example_2_6(contraction, rho):
    result = solve(example(), METHOD, contraction=contraction)
    assert result.details["contraction"] == pytest.approx([rho])
    assert result.status == "feasible"
    assert result.bound == pytest.approx(-7.64)


def test_the_perturbation_separates_identical_blocks():
    problem = integer_pairs([(np.eye(2), [3.2, 1.4], [-1, 1], [1, 1])] * 4, 8)
    result = solve(problem, METHOD, contraction="uniform")
    assert result.objective in (-3, -6)
    assert result.bound == pytest.approx(-8)


def test_the_refinements_contract_less():
    """Two feeders of two slots each, limited both ways: 8 inequalities, of which each vehicle meets rank 2."""
    fleet = Vehicles(
        "fleet", slots=2, slot_h=1, price_per_mwh=[1, 2], max_kw=[1, 2, 3, 4, 5], required_kwh=1, capacity_kwh=9,
        node=[0, 0, 0, 1, 1],
    )  # fmt: skip
    fleet.contribute("feeders", fleet["total_kw"])
    problem = BlockProblem([fleet], {"feeders": (-99, 99)})
    for contraction, rho in {"uniform": [24, 40], "rank": [6, 10], "largest": [5, 9]}.items():
        assert solve(problem, METHOD, contraction=contraction).details["contraction"] == np.repeat(rho, 2).tolist()
    with pytest.raises(InputError, match="all zero"):
        solve(problem, METHOD, contraction="drop")


@pytest.mark.parametrize("seed", range(12))
def test_the_vehicles_solvers_match_highs(seed):
    fleet = mixed_fleet(seed, 6, node=np.arange(6))
    rng = np.random.default_rng(seed)
    fleet.contribute("all", fleet["total_kw"])
    problem = BlockProblem([fleet], {"all": (None, None)})
    prices = rng.normal(0, 0.01, fleet.shape)
    ours = VehicleAgents(fleet, problem.coupling[0])
    highs = BlockAgent(fleet, problem.coupling[0], np.inf)
    reply = ours.respond(prices)
    expected = highs.respond(prices.reshape(1, -1))[0]
    ours.adopt(np.ones(6, bool))
    solution = problem.named([ours.vector()])
    assert problem.violations(solution) == []
    assert problem.cost(solution) == pytest.approx(reply[:, -1].sum())
    value = reply[:, -1].sum() + (prices * reply[:, :-1]).sum()
    assert value == pytest.approx(expected[-1] + prices.ravel() @ expected[:-1], abs=1e-5)


@pytest.mark.parametrize("v2g", [False, True])
def test_both_modes_on_the_papers_smallest_fleet(v2g):
    problem = instance(200, v2g)
    ours = solve(problem, METHOD)
    published = solve(problem, METHOD, contraction="rank", perturbation=0)
    assert ours.gap_percent < PUBLISHED_PERCENT[200][v2g] / 5
    assert ours.objective < published.objective < np.inf
    assert published.details["contraction"] == pytest.approx([(1 + v2g) * 24 * problem.blocks[0].max_kw.max()] * 24)
    assert abs(problem.blocks[0].power_kw(published.solution).sum(axis=0)).max() <= 600


def test_a_small_fleet_has_room_only_in_our_mode():
    problem = instance(20, v2g=False)
    published = solve(problem, METHOD, contraction="rank")
    ours = solve(problem, METHOD)
    central = solve(problem)
    assert published.status == "unsolved"
    assert "no room" in published.notes[0]
    assert ours.bound <= central.objective <= ours.objective * 1.0001 < 1.01 * central.objective


@pytest.mark.parametrize("seed", range(3))
def test_vehicles_and_a_block_under_rows_of_a_grid(seed):
    fleet = mixed_fleet(seed, 12, slots=5, node=np.arange(12) % 3)
    backup = Block("backup")
    fleet.contribute("voltage", fleet.through(1e-4 * np.array([[1, 1, 1], [1, 2, 3]])))
    power = backup.variable("power", 5, upper=4)
    backup.minimise(0.05 * power)
    backup.contribute("voltage", -1e-4 * np.tile(np.eye(5), (2, 1)) @ power)
    problem = BlockProblem([fleet, backup], {"voltage": (-0.01, np.repeat([[0.0025], [0.004]], 5, axis=1))})
    ours = solve(problem, METHOD)
    central = solve(problem, gap_percent=0.5)
    assert ours.bound <= central.objective + 1e-6
    assert central.bound - 1e-6 <= ours.objective < 1.15 * central.objective


def test_a_tight_packing_is_found():
    """Only some pairs of these vehicles fit into a slot, and nearly every slot must hold a pair."""
    problem = BlockProblem(instance(12, v2g=False, draw=2).blocks, {"power_kw": (None, 8.02)})
    assert solve(problem, METHOD).gap_percent < 5


@pytest.mark.parametrize("v2g", [False, True])
def test_many_rows_and_a_warm_start(v2g):
    rng = np.random.default_rng(0)
    node = np.arange(60) % 4
    fleet = Vehicles(
        "fleet", slots=16, slot_h=1, price_per_mwh=rng.uniform(60, 100, 16), max_kw=rng.uniform(3, 7, 60), v2g=v2g,
        required_kwh=rng.uniform(15, 30, 60), capacity_kwh=40, charge_efficiency=0.9, node=node,
    )  # fmt: skip
    fleet.contribute("voltage", fleet.through(1e-4 * (1 + np.minimum.outer(np.arange(4), np.arange(4)))))
    problem = BlockProblem([fleet], {"voltage": (-0.04, 0.04)})
    method = ResourceContraction(gap_percent=0.2)
    relaxed = HighsModel(problem.milp())
    cold = method.coordinate(problem, Channel())
    warm = method.coordinate(problem, Channel(), np.array(cold.details["prices"]))
    relaxed.set_integer(np.arange(fleet.size), False)
    assert problem.violations(cold.solution) == problem.violations(warm.solution) == []
    assert relaxed.solve().objective < cold.bound <= warm.history[0].bound + 1e-9
    assert cold.history[0].bound < 0.99 * cold.bound
    assert max(cold.gap_percent, warm.gap_percent) < 2


@pytest.mark.parametrize("seed", range(3))
def test_equalities_are_met(seed):
    problem = generators(seed)
    ours = solve(problem, METHOD)
    central = solve(problem, gap_percent=0)
    assert ours.bound - 1e-6 <= central.objective <= ours.objective + 1e-6 < 1.05 * central.objective


def test_a_fleet_with_a_condition_of_its_own_keeps_it():
    fleet = mixed_fleet(0, 3)
    fleet.require(fleet["charge"].sum() <= 1)
    assert solve(BlockProblem([fleet], {}), METHOD).solution["fleet"]["charge"].sum() == 1


def test_faults_cost_rounds_and_not_accuracy():
    problem = instance(40, v2g=True)
    channel = Channel(loss=0.2, delay=0.3, log=True)
    clean = solve(problem, METHOD)
    faulty = ResourceContraction().coordinate(problem, channel)
    assert (faulty.objective, faulty.bound) == pytest.approx((clean.objective, clean.bound))
    assert faulty.rounds > 2 * clean.rounds
    assert len(channel.log) == faulty.messages > clean.messages
    assert {message.fate for message in channel.log} == {"delivered", "late", "lost"}


def test_an_interrupted_run_keeps_a_valid_bound():
    problem = instance(40, v2g=True)
    stopped = ResourceContraction().coordinate(problem, Channel(rounds=5))
    assert stopped.solution is None
    assert -np.inf < stopped.bound < solve(problem, METHOD).bound
    assert "time limit" in solve(problem, METHOD, time_limit_s=1e-9).notes[0]


def test_problems_without_a_solution():
    def problem(required_kwh):
        fleet = Vehicles(
            "f", slots=2, slot_h=1, price_per_mwh=9, max_kw=[3, 3], required_kwh=required_kwh, capacity_kwh=9
        )
        fleet.contribute("cap", fleet["total_kw"])
        return BlockProblem([fleet], {"cap": (None, 4)})

    alone = solve(problem([1, 7]), METHOD)
    together = solve(problem(6), METHOD)
    assert (alone.status, alone.notes) == ("infeasible", ["Vehicle 2 of 'f' cannot meet its own conditions."])
    assert together.status == "unsolved"
    assert "probably no solution" in together.notes[0]
    assert solve(problem(6)).status == "infeasible"
