"""The commitment model, its separate check, the PGLib-UC reader and the partitioner."""

import copy
import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import coo_array, csgraph

from controllers import read_problem, solve
from controllers.methods.release_and_fix.partition import partition
from controllers.milp.generator import Generator
from controllers.milp.problem import BlockProblem
from controllers.milp.unit_commitment.check import schedule_faults
from controllers.milp.unit_commitment.model import CommitmentProblem
from controllers.milp.unit_commitment.system import GeneratingUnit, Rules, System
from grid_models.errors import InputError
from grid_models.power_flow.dc import DcNetwork


def thermal(least, most, slope, **changes):
    return {
        "must_run": 0,
        "power_output_minimum": least,
        "power_output_maximum": most,
        **dict.fromkeys(("ramp_up_limit", "ramp_down_limit", "ramp_startup_limit", "ramp_shutdown_limit"), most),
        **{"time_up_minimum": 1, "time_down_minimum": 1, "time_up_t0": 0, "time_down_t0": 5},
        **{"power_output_t0": 0, "unit_on_t0": 0},
        "startup": [{"lag": 1, "cost": 10}, {"lag": 4, "cost": 50}],
        "piecewise_production": [{"mw": mw, "cost": slope * mw} for mw in (least, most)],
        **changes,
    }


CASE = {
    "time_periods": 3,
    "demand": [60, 110, 60],
    "reserves": [0, 0, 45],
    "thermal_generators": {"base": thermal(20, 90, 1), "peak": thermal(10, 50, 5)},
    "renewable_generators": {"sun": {"power_output_minimum": [0, 0, 0], "power_output_maximum": [10, 5, 0]}},
}


def written(folder, case):
    (folder / "case.json").write_text(json.dumps(case))
    return folder / "case.json"


@pytest.mark.parametrize("method", ["central", "release-and-fix"])
def test_a_pglib_case_has_the_optimum_worked_out_by_hand(tmp_path, method):
    problem = read_problem(written(tmp_path, CASE))
    result = solve(problem, method)
    told = problem.describe(result.solution)
    # Two cold starts, and the peaker stays on in the last hour only for the reserve.
    assert told["on"] == {"base": [1, 1, 1], "peak": [0, 1, 1]}
    assert told["power_mw"]["peak"] == pytest.approx([0, 15, 10], abs=0.1)
    assert result.objective == pytest.approx(100 + (50 + 90 + 50) + 5 * 25, rel=1e-3)


@pytest.mark.parametrize("method", ["release-and-fix", "self-commitment"])
def test_a_dear_unit_starts_for_an_overload_too_small_for_prices_to_notice(method):
    cheap, dear = (Generator([(30, 30 * slope), (200, 200 * slope)]) for slope in (1, 5))
    line = DcNetwork(2, np.array([[0, 1]]), np.array([1000.0]), np.array([-100.0]), np.array([100.0]))
    demand_mw = np.array([[0, 0, 0], [60, 100.01, 60]])
    system = System(
        [GeneratingUnit("cheap", cheap, 0), GeneratingUnit("dear", dear, 1)],
        demand_mw,
        Rules(np.zeros((3, 3))),
        network=line,
    )
    result = solve(CommitmentProblem(system), method, regions=2)
    assert result.details["blends"] > 0
    assert result.solution["dear"]["on"].tolist() == [0, 1, 0]
    assert result.objective == pytest.approx(60 + (70.01 + 5 * 30) + 60, rel=1e-3)


@pytest.mark.parametrize(
    ("path", "value", "said"),
    [
        (("demand",), [1], "demand: it has 1 values"),
        (("thermal_generators", "base", "power_output_maximum"), 80, "base: piecewise_production runs from 20 to 90"),
        (("thermal_generators", "peak", "ramp_up_limit"), "fast", "peak.ramp_up_limit"),
        (("renewable_generators", "sun", "power_output_minimum"), [0, 9, 0], "maximum in period 2"),
    ],
)
def test_a_faulty_pglib_file_is_refused_with_the_place(tmp_path, path, value, said):
    inner = case = copy.deepcopy(CASE)
    for key in path[:-1]:
        inner = inner[key]
    inner[path[-1]] = value
    with pytest.raises(InputError, match=f"case.json: .*{said}"):
        read_problem(written(tmp_path, case))


def test_a_published_case_is_read_whole_and_its_first_hours_are_solved(shared, tmp_path):
    case = json.loads(shared("data/uc/rts_gmlc_2020-07-06.json").read_text())
    problem = read_problem(written(tmp_path, {**case, "time_periods": 3}))
    told = problem.describe(solve(problem, gap_percent=1).solution)
    assert (len(told["on"]), len(told["renewable_mw"])) == (73, 81)
    made = np.sum([*told["power_mw"].values(), *told["renewable_mw"].values()], axis=0)
    assert made == pytest.approx(case["demand"][:3])


@pytest.mark.parametrize("seed", range(8))
def test_the_check_and_the_rows_agree_on_every_schedule_of_a_grid_of_values(seed):
    rng = np.random.default_rng(seed)
    slots = 3
    on = bool(rng.integers(2))
    reserves = np.zeros((3, slots))
    limits = rng.choice([20.0, 35.0, 60.0], 4)
    times = rng.integers(1, 4, 3).tolist()
    generator = Generator([(20, 50), (60, 130)], *limits, *times[:2], on=on, since=times[2], output=40.0 * on)
    reserves[: 3 if seed % 2 else 1] = rng.choice([0.5, 5.0], (3 if seed % 2 else 1, 1))
    reserves[0, rng.random(slots) < 0.6] = 0.0
    rules = Rules(reserves, ten_minutes=bool(seed % 2))
    agreed = set()
    for power in itertools.product([0.0, 20.0, 57.0], repeat=slots):
        system = System([GeneratingUnit("g", generator)], np.array([power]), rules)
        schedule = {"g": {"on": np.sign(power), "power": np.array(power), **rules.required}}
        problem = CommitmentProblem(system)
        plain = BlockProblem(
            problem.blocks, {k: (problem.lower[at], problem.upper[at]) for k, at in problem.rows.items()}
        )
        by_rows = solve(plain)
        assert (by_rows.solution is not None) == (not schedule_faults(system, schedule)), power
        if by_rows.solution:
            assert by_rows.objective == pytest.approx(problem.cost(schedule))
        agreed.add(by_rows.status)
    assert "infeasible" in agreed


def test_the_check_names_a_missed_demand_and_a_missed_reserve():
    system = System(
        [GeneratingUnit("g", Generator([(0, 0), (10, 1)], on=True))], np.array([[5.0]]), Rules(np.zeros((3, 1)))
    )
    schedule = {"g": {"on": np.ones(1), "power": np.array([5.0]), "spinning": np.ones(1)}}
    assert not schedule_faults(system, schedule)
    harder = replace(system, demand_mw=np.array([[5.01]]), rules=Rules(np.array([[2.0], [0], [0]])))
    assert schedule_faults(harder, schedule) == [
        "output misses demand by 0.01 MW in slot 0",
        "spinning reserve is short by 1 MW in slot 0",
    ]


def test_the_partitioner_finds_the_bridges_between_clusters():
    cliques = [(6 * c + i, 6 * c + j) for c in range(4) for i in range(6) for j in range(i)]
    region = partition(np.array([*cliques, (0, 7), (8, 13), (14, 19)]), np.ones(24), 4)
    assert sorted(map(tuple, region.reshape(4, 6))) == [(k,) * 6 for k in range(4)]


@pytest.mark.parametrize(("size", "count"), [(2, 2), (9, 9), (40, 7), (400, 12)])
def test_regions_are_connected_and_none_is_empty(size, count):
    rng = np.random.default_rng(size)
    ends = np.array([(rng.integers(max(k - 8, 0), k), k) for k in range(1, size) for _ in range(1 + k % 2)])
    region = partition(np.unique(ends, axis=0), 0.3 + (rng.random(size) < 0.3), count)
    inner = ends[region[ends[:, 0]] == region[ends[:, 1]]]
    assert len(set(region)) == count
    assert csgraph.connected_components(coo_array((np.ones(len(inner)), inner.T), (size, size)))[0] == count
