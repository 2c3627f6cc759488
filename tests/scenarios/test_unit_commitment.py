"""Commitment on grids: against pandapower's DC flow and central HiGHS, on workers, and in closed loop."""

import json

import numpy as np
import pandapower
import pandapower.networks
import pandas as pd
import pytest
from typer.testing import CliRunner

from controllers import solve
from controllers.communication.channel import Channel
from controllers.methods.release_and_fix.method import ReleaseAndFix
from controllers.methods.release_and_fix.partition import find_regions
from grid_models.errors import InputError
from grid_models.grids import load_grid
from grid_models.power_flow.dc import DcNetwork
from scenarios import run
from scenarios.cli import app
from scenarios.commitment import commitment_problem

SETTINGS = {"load_factors": [0.6, 0.8, 1.0, 1.05, 0.9, 0.6], "load_noise": 0, "min_output": 0.3}
SETTINGS |= {"reserves": (0.03, 0.03, 0.05), "max_loading_percent": 76}


@pytest.fixture(scope="module")
def grid():
    return load_grid("pandapower:case30")


@pytest.fixture(scope="module")
def problem(grid):
    return commitment_problem(grid, **SETTINGS)


@pytest.fixture(scope="module")
def optimum(problem):
    return solve(problem)


def test_dc_flows_and_limits_are_pandapowers_with_a_phase_shifter():
    net = pandapower.networks.case39()
    net.trafo.loc[net.trafo.hv_bus == 11, "shift_degree"] = [3.0, -2.0]
    network = load_grid(net).network()
    lines = DcNetwork.of(network)
    fed = np.zeros(len(net.bus))
    pandapower.rundcpp(net)
    fed[network.electrical_node] = -net.res_bus.p_mw
    loading = 100 * abs(2 * lines.flows(fed) - lines.high_mw - lines.low_mw) / (lines.high_mw - lines.low_mw)
    found = dict(zip(map(frozenset, lines.ends.tolist()), loading, strict=True))
    ours = [
        found[frozenset(network.electrical_node[[a, b]].tolist())]
        for a, b in zip(net.line.from_bus, net.line.to_bus, strict=True)
    ]
    assert ours == pytest.approx(net.res_line.loading_percent.to_numpy(), abs=1e-6)


def test_both_forms_of_the_network_have_one_optimum_which_the_lines_make_dearer(grid, optimum):
    free, other = (solve(commitment_problem(grid, **SETTINGS, network=form)) for form in ("none", "sensitivities"))
    assert other.objective == pytest.approx(optimum.objective, rel=2e-4)
    assert free.objective < 0.999 * optimum.objective


@pytest.mark.parametrize("options", [{"regions": 3}, {"regions": 6, "loss": 0.05, "delay": 0.2}])
def test_release_and_fix_is_near_the_optimum_and_holds_in_pandapower(problem, optimum, options):
    result = solve(problem, "release-and-fix", cycles=3, **options)
    assert result.bound <= optimum.objective <= result.objective * 1.0001 <= optimum.objective * 1.005
    assert (result.details["lost_messages"] > 0) == ("loss" in options)
    net = pandapower.networks.case30()
    power = problem.describe(result.solution)["power_mw"]
    net.load.scaling = 1.05
    net.gen.p_mw = [power[f"gen {label}"][3] for label in net.gen.index]
    pandapower.rundcpp(net)
    assert net.res_ext_grid.p_mw[0] == pytest.approx(power["ext_grid 0"][3], abs=1e-3)
    assert 74 < net.res_line.loading_percent.max() <= 76.001


@pytest.mark.parametrize("method", ["plain-admm", "self-commitment"])
def test_the_comparators_end_with_a_feasible_schedule(grid, method):
    problem = commitment_problem(grid, **SETTINGS | {"max_loading_percent": 100})
    assert solve(problem).bound <= solve(problem, method, regions=3, iterations=20).objective < np.inf


def test_only_neighbours_trade_boundary_values(problem):
    system = problem.system
    channel = Channel(log=True)
    regions = find_regions(system, 5)
    ReleaseAndFix(iterations=3).coordinate(system, regions, channel, np.inf)
    pairs = {frozenset(pair) for pair in regions.of_node[system.network.ends].tolist() if len(set(pair)) == 2}
    assert {frozenset((m.sender, m.receiver)) for m in channel.log if m.topic == "boundary"} == pairs


@pytest.mark.slow
def test_workers_give_the_same_result_as_one_process(problem):
    pytest.importorskip("distributed")
    here, there = (solve(problem, "release-and-fix", regions=3, cycles=1, **more) for more in ({}, {"workers": 2}))
    assert (there.objective, there.rounds) == (pytest.approx(here.objective, rel=1e-9), here.rounds)


@pytest.mark.parametrize(
    ("regions", "said"),
    [(99, "at most 30"), ([[0, 1], [2]], "bus 3 is in no region"), ([[0], [0]], "two regions"), ([[77]], "no bus 77")],
)
def test_faulty_regions_are_refused(problem, regions, said):
    with pytest.raises(InputError, match=said):
        solve(problem, "release-and-fix", regions=regions)


def test_a_grid_without_costs_is_refused():
    with pytest.raises(InputError, match="ext_grid 0: commitment needs its capacity"):
        commitment_problem("pandapower:simple_four_bus_system")


def test_a_format_in_quotes_is_explained(tmp_path):
    (tmp_path / "uc.toml").write_text('format = "1"\n[commitment]\ngrid = "pandapower:case9"')
    with pytest.raises(InputError, match="without the quotes"):
        CliRunner().invoke(app, ["solve", str(tmp_path / "uc.toml")], catch_exceptions=False)


def test_a_commitment_file_is_solved_by_given_regions(tmp_path):
    (tmp_path / "uc.toml").write_text(
        '[commitment]\ngrid = "pandapower:case9"\nload_factors = [0.5, 1]\nload_noise = 0'
    )
    regions = "regions=[[0,3,4,8],[1,2,5,6,7]]"
    command = ["solve", str(tmp_path / "uc.toml"), "--method", "release-and-fix", "--set", regions, "--json"]
    told = json.loads(CliRunner().invoke(app, command).stdout)
    assert np.sum(list(told["power_mw"].values()), axis=0) == pytest.approx([157.5, 315])
    assert told["details"]["boundary_lines"] == 2


def test_the_closed_loop_picks_up_losses_and_keeps_a_line_that_dc_flows_underrate(tmp_path):
    changes = {"time.start": "2024-01-15 07:00", "time.duration": "3h", "time.horizon": "3h"}
    run("unit-commitment", tmp_path, changes=changes | {"grid.max_loading_percent": 92})
    steps = pd.read_parquet(tmp_path / "steps.parquet")
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert set(steps.status) <= {"optimal", "feasible"}
    assert summary["violation_steps"] == 0
    assert summary["generator_starts"] > 0
