"""The dual and the projection algorithm, against cvxpy, plain pandapower and their own message log."""

from dataclasses import replace
from functools import cache
from itertools import permutations

import networkx as nx
import numpy as np
import pandapower as pp
import pytest
from feeders import at, feeder, power, replay, scenario

from controllers.communication.channel import Channel
from controllers.methods.microgrid.method import MicrogridDual, MicrogridProjection
from controllers.methods.microgrid.predictors import JacobiPredictor, PowerFlowLayer
from controllers.methods.microgrid.reduction import reduce_to_agents
from grid_models.errors import InputError
from grid_models.grids import load_grid
from scenarios import run
from scenarios.reproduce.experiments import microgrid as experiment
from scenarios.reproduce.microgrid_case import MicrogridCase

METHODS = [MicrogridProjection, MicrogridDual]
PREDICTORS = ["jacobi", "power-flow"]


@cache
def case():
    return MicrogridCase.on(load_grid(feeder(12.0))).with_binding_band()


def sunny(folder, method="projection", net=None, options=None, **tables):
    tables = {
        "time": {"start": "2024-06-16 11:00", "duration": "1h", "step": "30min", "horizon": "2h"},
        "grid": {"vm_max_pu": 1.03},
        "pv": [{"bus": bus, "peak_kw": 32} for bus in (13, 14, 23)],
        "battery": [{"bus": bus, "capacity_kwh": 10, "max_kw": 5} for bus in (12, 14)],
        "control": {"method": f"microgrid-{method}", "objective": "losses+cost", "options": options or {}},
        **tables,
    }
    return run(scenario(folder, net, **tables), folder / "out", overwrite=True)


@pytest.mark.parametrize("seed", range(4))
def test_links_are_those_of_definition_5_1_on_trees_and_meshes(seed):
    rng = np.random.default_rng(seed)
    net = pp.create_empty_network()
    pp.create_buses(net, 14, 0.4)
    pp.create_ext_grid(net, 0)
    edges = [(int(rng.integers(bus)), bus) for bus in range(1, 14)] + [(3, 11), (7, 13)][: seed % 2 * 2]
    pp.create_lines(net, *zip(*edges, strict=True), rng.uniform(0.02, 0.2, len(edges)), "NAYY 4x50 SE")
    grid = reduce_to_agents(load_grid(net).network(), tuple(rng.choice(range(1, 14), 6, replace=False).tolist()))
    passive = set(range(1, 14)) - set(grid.buses)
    graph = nx.Graph(edges)
    joined = {
        (a, b) for a, b in permutations(grid.buses.tolist(), 2) if nx.has_path(graph.subgraph(passive | {a, b}), a, b)
    }
    assert set(map(tuple, grid.buses[grid.links].tolist())) == joined
    assert grid.admittance @ grid.impedance == pytest.approx(np.eye(6), abs=1e-9)
    assert grid.trust == pytest.approx(1.0)


@pytest.mark.parametrize("method", METHODS)
def test_with_the_jacobi_predictor_both_reach_the_central_optimum(method):
    plan = method(options={"predictor": "jacobi", "iterations": 6000}).plan(case().problem(0.02))
    power_kva = case().power_kva(plan.schedules)
    assert plan.status == "converged"
    assert case().cost(power_kva) == pytest.approx(case().cost(case().optimum()), rel=1e-3)
    assert case().vm_pu(power_kva).min() == pytest.approx(case().grid_forecast.operating_limits.vm_min_pu, abs=2e-4)


def test_the_published_projection_step_overshoots_where_agents_share_a_line():
    options = {"predictor": "jacobi", "step_rule": "thesis", "iterations": 200}
    assert 0.95 * case().grid.overlap > 2
    assert MicrogridProjection(options=options).plan(case().problem()).status == "round limit"


def test_the_dual_step_is_just_within_the_bound_of_theorem_5_1():
    dual = MicrogridDual(options={"step_rule": "thesis"}).begin(case().problem())
    grid = dual.grid
    steps = dual._steps
    slots = np.eye(dual.problem.slots)
    p, q = (np.kron(row, np.eye(len(grid))) for row in np.eye(2))
    rows = {
        "voltage": (2 * grid.impedance @ (grid.turn.real * p + grid.turn.imag * q), slots),
        "active": (p, slots),
        "energy": (p, np.tril(np.ones_like(slots))),
        "reactive": (q, slots),
    }
    scaled = np.vstack([np.kron(np.sqrt(steps[name]) * where, when) for name, (where, when) in rows.items()])
    scaled = np.vstack([scaled, -scaled])
    inverse = np.kron(np.kron(np.eye(2), grid.admittance), slots) / (2 * dual.task.curvature)
    assert np.linalg.eigvalsh(scaled @ inverse @ scaled.T)[-1] == pytest.approx(1.9)


@pytest.mark.parametrize("predictor", [JacobiPredictor, PowerFlowLayer])
def test_predictions_start_from_the_measured_phasors(predictor):
    grid_forecast = case().grid_forecast
    grid = case().grid
    drawn_kva = grid_forecast.background_kva[:, 0]
    flow = grid_forecast.network.solve(drawn_kva[:, None])
    vm_pu = flow.vm_pu[:, 0] - 0.01
    va_degree = flow.va_degree[:, 0] + 0.2
    seen = replace(grid_forecast, vm_pu=vm_pu, va_degree=va_degree, power_kva=drawn_kva)
    drop = predictor(seen, grid).exact(np.zeros(case().sun_kw.shape, complex)).drop[:, 0]
    assert (1 - drop) * grid.nominal == pytest.approx((vm_pu * np.exp(1j * np.radians(va_degree)))[grid.buses])


@pytest.mark.parametrize("predictor", PREDICTORS)
@pytest.mark.parametrize("method", METHODS)
def test_only_neighbours_talk_and_counting_messages_equals_sending_them(method, predictor):
    options = {"predictor": predictor, "iterations": 4, "sweeps": 6}
    logged = Channel(log=True)
    counted = Channel()
    plans = [method(channel, options).plan(case().problem()) for channel in (logged, counted)]
    assert case().power_kva(plans[0].schedules) == pytest.approx(case().power_kva(plans[1].schedules), abs=1e-6)
    assert logged.traffic == counted.traffic
    assert len(logged.log) == logged.traffic.messages
    labels = [*case().grid_forecast.network.buses[case().grid.buses].tolist(), "layer"]
    pairs = {frozenset((labels[message.sender], labels[message.receiver])) for message in logged.log}
    # Bus 11 has no agent, so the heads of the two cables are neighbours.
    expected = [(12, 13), (13, 14), (22, 23), (12, 22)]
    expected += [(bus, "layer") for bus in labels[:-1] if predictor == "power-flow"]
    assert pairs == set(map(frozenset, expected))


@pytest.mark.parametrize("predictor", PREDICTORS)
def test_no_message_depends_on_a_private_limit_that_does_not_bind(predictor):
    logs = []
    for size in (1, 3):
        roomy = replace(case(), battery_kw=1e3 * size, max_kva=1e3 * size)
        channel = Channel(log=True)
        MicrogridProjection(channel, {"predictor": predictor, "iterations": 3, "sweeps": 3}).plan(roomy.problem())
        logs.append(np.concatenate([np.ravel(message.payload) for message in channel.log]))
    assert np.abs(logs[0]).max() > 0
    assert logs[0] == pytest.approx(logs[1], abs=1e-6)


def test_the_dual_algorithm_sends_only_voltages_and_one_summed_price():
    channel = Channel(log=True)
    MicrogridDual(channel, {"predictor": "jacobi", "iterations": 5, "sweeps": 3}).plan(case().problem())
    assert {message.topic for message in channel.log} == {"measured", "voltage", "price"}
    numbers = np.abs(np.concatenate([np.ravel(message.payload).view(float) for message in channel.log]))
    private = [case().max_kva, *(case().battery_kw * hours for hours in (1, 2, 4))]
    assert not np.isclose(numbers[:, None], private).any()


def test_the_projection_algorithm_reaches_the_optimum_despite_loss_and_delay():
    few = MicrogridCase.on(load_grid(feeder(12.0)))
    channel = Channel(loss=0.2, delay=0.3, seed=1)
    plan = MicrogridProjection(channel, {"predictor": "jacobi"}).plan(few.problem())
    assert channel.traffic.lost and channel.traffic.late
    assert few.cost(few.power_kva(plan.schedules)) == pytest.approx(few.cost(few.optimum()), rel=2e-3)


@pytest.mark.parametrize("method", METHODS)
def test_the_budget_of_rounds_is_kept(method):
    channel = Channel(rounds=45)
    assert method(channel, {"predictor": "jacobi"}).plan(case().problem()).status == "round limit"
    assert channel.traffic.rounds == 45


@pytest.mark.parametrize("method", ["projection", "dual"])
def test_in_closed_loop_the_layer_holds_the_ac_voltage_without_curtailing(tmp_path, method):
    results = sunny(tmp_path, method)
    assert set(results.steps.status) == {"converged"}
    assert replay(feeder(), results)[0].to_numpy().max() == pytest.approx(1.03, abs=3e-4)
    assert results.summary["curtailed_kwh"] < 0.01


@pytest.mark.parametrize("method", ["projection", "dual"])
def test_in_closed_loop_the_jacobi_predictor_learns_from_measurements(tmp_path, method):
    highest = sunny(tmp_path, method, options={"predictor": "jacobi"}, battery=[]).buses.groupby("time").vm_pu.max()
    assert abs(highest.iloc[1] - 1.03) < min(abs(highest.iloc[0] - 1.03) / 5, 1e-3)


def test_a_lone_inverter_curtails_once_its_reactive_power_is_used_up(tmp_path):
    results = sunny(tmp_path, pv=[{"bus": 14, "peak_kw": 60, "max_kva": 50}], battery=[])
    assert results.summary["curtailed_kwh"] > 1
    assert np.hypot(power(results), power(results, "q_kvar")).iloc[-1, 0] == pytest.approx(50, abs=0.1)
    assert results.buses.vm_pu.max() == pytest.approx(1.03, abs=1e-4)


def test_a_meshed_grid_and_a_device_at_the_external_grid_are_planned(tmp_path):
    net = feeder()
    pp.create_line(net, 14, 23, 0.2, "NAYY 4x50 SE")
    results = sunny(tmp_path, net=net, pv=[{"bus": bus, "peak_kw": 40} for bus in (5, 13, 14, 23)])
    assert set(results.steps.status) == {"converged"}
    assert results.buses.vm_pu.max() == pytest.approx(1.03, abs=1e-4)


@pytest.mark.parametrize("method", ["projection", "dual"])
def test_with_every_link_down_devices_keep_their_safe_rule(tmp_path, method):
    results = sunny(tmp_path, method, communication={"rounds": 60, "outage": [{"at": at(-1), "until": at(9000)}]})
    assert set(results.steps.status) == {"round limit"}
    assert np.abs(results.devices.q_kvar).max() < 1e-3
    assert np.abs(results.devices.p_kw[results.devices.kind == "battery"]).max() < 1e-3


def test_a_limit_out_of_reach_is_given_up_and_named(tmp_path):
    results = sunny(tmp_path, grid={"vm_min_pu": 1.02}, pv=[], battery=[{"bus": 14, "capacity_kwh": 9, "max_kw": 1}])
    assert "out-of-reach" in results.summary["notices"]
    assert power(results).iloc[0, 0] == pytest.approx(-1.0, abs=1e-3)


def test_a_generator_that_holds_its_voltage_is_refused(tmp_path):
    net = feeder()
    pp.create_gen(net, 22, 0.005, 1.0)
    with pytest.raises(InputError, match="holds its voltage, as at bus 22"):
        sunny(tmp_path, net=net)


def test_the_experiment_runs_on_a_users_grid(tmp_path, monkeypatch):
    monkeypatch.setattr(experiment, "MOST_ITERATIONS", {False: 1500})
    pp.to_json(feeder(12.0), tmp_path / "grid.json")
    fast, slow, _ = experiment.run(False, str(tmp_path / "grid.json")).rows
    assert abs(fast.gap_percent) <= 0.1
    assert fast.more["reached"]
    assert slow.more["iterations"] > 3 * fast.more["iterations"]
