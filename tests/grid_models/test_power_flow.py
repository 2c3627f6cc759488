"""The power flow against plain pandapower, and its derivatives against finite differences."""

import copy
import pickle
import subprocess
import sys
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import networks

from grid_models.grids import load_grid
from grid_models.timeline import Timeline

MOMENT = Timeline(pd.Timestamp("2024-01-10", tz="UTC"), 900, 1)


@cache
def _empty():
    return pp.create_empty_network(sn_mva=2.5)


def cables(net, first, second, length_km, **more):
    return pp.create_lines_from_parameters(net, first, second, length_km, 0.3, 0.12, 250, 0.3, **more)


@cache
def medley(seed, voltage_controlled):
    """A meshed grid of three levels with shuffled labels and nearly every kind of element."""
    rng = np.random.default_rng(seed)
    net = copy.deepcopy(_empty())
    labels = rng.permutation(300)
    hv = pp.create_bus(net, 110, index=labels[0])
    mv = pp.create_buses(net, 14, 20, index=labels[1:15])
    third, lv, twin, beyond = (pp.create_bus(net, kv, index=labels[15 + i]) for i, kv in enumerate([10, 0.4, 20, 20]))
    island = pp.create_buses(net, 2, 20, index=labels[20:22])
    off = pp.create_bus(net, 20, in_service=False, index=labels[22])
    pp.create_ext_grid(net, hv, 1.02, va_degree=10)
    pp.create_transformer3w_from_parameters(
        net, hv, mv[0], third, 110, 20, 10, 40, 25, 15, 10, 11, 12, 0.3, 0.31, 0.32, 30, 0.1, 150, 150,
        tap_side="hv", tap_neutral=0, tap_pos=1, tap_step_percent=1.2, tap_changer_type="Ratio", index=7,
    )  # fmt: skip
    pp.create_transformer_from_parameters(
        net, mv[5], lv, 0.4, 20, 0.41, 1.2, 4, 0.9, 0.3, 150, tap_side="lv", tap_neutral=0, tap_pos=-1,
        tap_step_percent=2.5, tap_changer_type="Ratio", parallel=2, df=0.9, index=31,
    )  # fmt: skip
    first = [*(mv[rng.integers(i)] for i in range(1, 14)), mv[13], mv[12], mv[11], island[0], mv[4]]
    second = [*mv[1:], mv[2], mv[3], mv[1], island[1], off]
    lines = cables(net, first, second, rng.uniform(0.3, 3, 18), index=rng.permutation(90)[:18], df=0.8)
    net.line.loc[lines[0], "parallel"] = 2
    net.line.loc[lines[15], "in_service"] = False
    pp.create_switch(net, mv[3], lines[14], "l", closed=False)
    pp.create_switch(net, mv[6], twin, "b")
    pp.create_switch(net, mv[7], beyond, "b", z_ohm=0.05)
    loaded = [*mv, third, twin, beyond, hv, island[0], off]
    pp.create_loads(net, loaded, rng.uniform(0, 0.5, 20), rng.uniform(-0.1, 0.2, 20), scaling=0.9)
    pp.create_load(net, lv, 0.3, 0.1, const_z_p_percent=30, const_i_p_percent=20, const_z_q_percent=60)
    pp.create_load(net, mv[9], 0.4, 0.1, const_i_p_percent=100, const_i_q_percent=50)
    pp.create_load(net, mv[2], 50, in_service=False)
    pp.create_sgen(net, mv[9], 0.8, 0.1, scaling=0.5)
    pp.create_storage(net, mv[8], -0.2, 1, q_mvar=0.05)
    pp.create_motor(net, mv[10], 0.2, 0.85, efficiency_percent=92, loading_percent=80)
    pp.create_shunt(net, mv[11], -0.3, 0.01, step=2)
    pp.create_ward(net, mv[12], 0.1, 0.05, 0.1, 0.02)
    pp.create_asymmetric_load(net, lv, 0.01, 0.02, 0.03, 0.01)
    pp.create_impedance(net, mv[4], mv[8], 0.01, 0.02, 1, rtf_pu=0.012, xtf_pu=0.021)
    pp.create_ext_grid(net, mv[13], 1.0, va_degree=-140.5, index=5)
    if voltage_controlled:
        pp.create_gen(net, mv[9], 0.7, 1.0, scaling=0.8)
        pp.create_gen(net, island[1], 0.1, 1.01, slack=True)
        pp.create_xward(net, mv[10], 0.1, 0.05, 0.1, 0.02, 2, 20, 1.01)
        pp.create_dcline(net, third, mv[12], 0.4, 2, 0.01, 1.0, 1.0)
    return load_grid(net)


@cache
def feeder():
    net = copy.deepcopy(_empty())
    buses = pp.create_buses(net, 5, 20)
    pp.create_ext_grid(net, 0)
    cables(net, buses[:-1], buses[1:], 4.0)
    pp.create_loads(net, buses[1:], 1.0, 0.3)
    return load_grid(net)


def saved(grid):
    return grid.background(MOMENT).window(0, 1)


def solved(net, **options):
    net = copy.deepcopy(net)
    pp.runpp(net, numba=False, tolerance_mva=1e-10, max_iteration=50, **options)
    return net


def assert_matches(flow, net):
    tables = [net.res_line, net.res_trafo, net.res_trafo3w]
    np.testing.assert_allclose(flow.vm_pu[:, 0], net.res_bus.vm_pu, atol=1e-8, rtol=0)
    np.testing.assert_allclose(flow.va_degree[:, 0], net.res_bus.va_degree, atol=1e-6, rtol=0)
    loading = np.concatenate([table.loading_percent.fillna(0) for table in tables])
    np.testing.assert_allclose(flow.loading_percent[:, 0], loading, atol=1e-6, rtol=1e-8)
    losses_mw = sum(table.pl_mw.sum() for table in [*tables, net.res_impedance])
    losses_mw += (net.res_switch.p_from_mw + net.res_switch.p_to_mw)[net.switch.z_ohm > 0].sum()
    assert flow.losses_kw[0] == pytest.approx(1000 * losses_mw, abs=1e-3)


@pytest.mark.parametrize("voltage_controlled", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_matches_pandapower_with_every_kind_of_element(seed, voltage_controlled):
    grid = medley(seed, voltage_controlled)
    flow = grid.network().solve(saved(grid))
    net = solved(grid.net)
    assert_matches(flow, net)
    imported_mw = net.res_ext_grid.p_mw.sum() + net.res_gen.p_mw[net.gen.slack].sum()
    assert flow.import_kw[0] == pytest.approx(1000 * imported_mw, abs=1e-3)


@pytest.mark.parametrize("name", ["create_cigre_network_lv", "case145"])
def test_matches_pandapower_on_its_own_grids(name):
    net = getattr(networks, name)()
    grid = load_grid(net)
    assert_matches(grid.network().solve(saved(grid)), solved(net))


def test_saved_options_are_honoured():
    net = copy.deepcopy(medley(0, False).net)
    pp.set_user_pf_options(net, trafo_model="pi", voltage_depend_loads=False, switch_rx_ratio=1)
    grid = load_grid(net)
    assert_matches(grid.network().solve(saved(grid)), solved(net))


@pytest.mark.parametrize("shift", [-150, 10**12])
def test_labels_that_pandapower_cannot_index_change_nothing(shift):
    grid = medley(0, True)
    net = copy.deepcopy(grid.net)
    for table, column in pp.toolbox.element_bus_tuples():
        net[table][column] = net[table][column].astype(np.int64) + shift
    net.switch["element"] = net.switch.element.astype(np.int64) + shift * (net.switch.et == "b")
    net.bus.index += shift
    net.gen.index += shift
    moved = load_grid(net)
    assert list(moved.network().buses) == list(net.bus.index)
    np.testing.assert_allclose(moved.network().solve(saved(moved)).vm_pu, grid.network().solve(saved(grid)).vm_pu)


def test_current_is_relative_to_the_voltage_of_its_own_end():
    grid = medley(1, False)
    current = grid.network().solve(saved(grid)).current[:, 0]
    net = solved(grid.net)
    line = net.res_line
    rating_ka = net.line.max_i_ka * net.line.df * net.line.parallel
    for end, side in enumerate(["from", "to"]):
        mva = line[f"p_{side}_mw"] - 1j * line[f"q_{side}_mvar"]
        expected = (100 * mva / (np.sqrt(3) * 20 * line[f"vm_{side}_pu"]) / rating_ka).fillna(0)
        np.testing.assert_allclose(current[end : 2 * len(line) : 2], expected, atol=1e-6)


def test_switching_lines_out_keeps_the_numbering_and_follows_pandapower():
    grid = medley(2, False)
    intact = grid.network()
    for out in (frozenset(grid.net.line.index[3:9]), frozenset(grid.net.line.index)):
        network = grid.network(out)
        net = copy.deepcopy(grid.net)
        net.line.loc[list(out), "in_service"] = False
        assert_matches(network.solve(saved(grid)), solved(net))
        assert network is grid.network(out)
        for name in ("buses", "branch_kind", "branch_index", "end_branch"):
            np.testing.assert_array_equal(getattr(network, name), getattr(intact, name))
    assert network.supplied.sum() < intact.supplied.sum()
    assert grid.net.line.in_service.sum() == len(grid.net.line) - 1


def test_a_grid_cut_down_to_its_slack_bus_still_solves():
    network = feeder().network(frozenset({0}))
    flow = network.solve(np.full((5, 1), 7.0))
    assert list(network.supplied) == [True, False, False, False, False]
    assert (flow.vm_pu[0, 0], flow.import_kw[0], flow.losses_kw[0], flow.loading_percent.max()) == (1, 7, 0, 0)
    assert not network.sensitivities(flow.voltage[:, 0], range(5), range(5), [0, 3], [1, 1]).any()


def test_devices_are_constant_power_beside_a_voltage_dependent_load():
    net = copy.deepcopy(feeder().net)
    net.load.loc[3, ["const_z_p_percent", "const_z_q_percent"]] = 100
    grid = load_grid(net)
    network = grid.network()
    own = saved(grid)
    device = np.zeros((5, 1), complex)
    np.testing.assert_array_equal(network.solve(own, device).voltage, network.solve(own).voltage)
    device[4] = 500 + 100j
    net.load.loc[3, ["p_mw", "q_mvar", "const_z_p_percent", "const_z_q_percent"]] = 0.5, 0.1, 0, 0
    pp.create_shunt(net, 4, q_mvar=0.3, p_mw=1.0)
    assert_matches(network.solve(own, device), solved(net))


def test_a_slot_close_to_collapse_is_solved():
    net = copy.deepcopy(feeder().net)
    net.load.scaling = 7.9
    flow = feeder().network().solve(7.9 * saved(feeder()))
    assert flow.vm_pu.min() < 0.6
    assert_matches(flow, solved(net))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("voltage_controlled", [False, True])
def test_a_diverged_slot_is_blank_and_leaves_the_others_alone(voltage_controlled):
    grid = medley(0, voltage_controlled)
    network = grid.network()
    own = saved(grid) * np.linspace(0.2, 1.2, 101)
    good = network.solve(own)
    bad = [3, 50, 51, 100]
    spoilt = own.copy()
    spoilt[:, 3] *= 1000
    spoilt[4, 50] = np.nan
    spoilt[5, 51] = np.inf
    spoilt[0, 100] = np.nan
    flow = network.solve(spoilt)
    assert list(np.flatnonzero(~flow.converged)) == bad
    for name in ("voltage", "vm_pu", "va_degree", "current", "loading_percent", "losses_kw", "import_kw"):
        assert np.isnan(getattr(flow, name)[..., bad]).all(), name
    np.testing.assert_array_equal(flow.voltage[:, flow.converged], good.voltage[:, flow.converged])
    np.testing.assert_array_equal(network.solve(own[:, 97:98]).voltage[:, 0], good.voltage[:, 97])
    for start in (flow.voltage, np.zeros_like(flow.voltage), -good.voltage):
        np.testing.assert_allclose(network.solve(own, start=start).voltage, good.voltage, atol=1e-9)


def test_shapes_are_checked_and_no_slots_are_fine():
    network = feeder().network()
    assert network.solve(np.zeros((5, 0))).loading_percent.shape == (4, 0)
    with pytest.raises(ValueError, match="device_kva has the shape"):
        network.solve(np.zeros((5, 2)), np.zeros((4, 2)))


@pytest.mark.parametrize("voltage_controlled", [False, True])
def test_derivatives_match_finite_differences(voltage_controlled):
    grid = medley(1, voltage_controlled)
    network = grid.network()
    own = saved(grid)
    rng = np.random.default_rng(0)
    buses = np.arange(len(own))
    ends = np.tile(np.arange(len(network.end_node)), 3)
    directions = np.exp(1j * rng.uniform(0, 7, len(ends)))
    device = rng.uniform(0, 50, own.shape) + 0j
    steps = 0.1 * np.hstack([np.eye(len(own)), 1j * np.eye(len(own))])

    def measured(sign):
        flow = network.solve(np.tile(own, steps.shape[1]), device + sign * steps, tolerance=1e-13)
        along = (flow.current[ends] * np.conj(directions)[:, None]).real
        return np.vstack([np.nan_to_num(flow.vm_pu), along, flow.losses_kw])

    expected = ((measured(1) - measured(-1)) / 0.2).reshape(-1, 2, len(buses))
    voltage = network.solve(own, device).voltage[:, 0]
    found = network.sensitivities(voltage, buses, buses, ends, directions, own[:, 0])
    np.testing.assert_allclose(found[: len(buses)], expected[: len(buses)], rtol=1e-5, atol=1e-11)
    np.testing.assert_allclose(found[len(buses) :], expected[len(buses) : -1], rtol=1e-5, atol=1e-8)
    np.testing.assert_allclose(network.loss_gradient(voltage, buses, own[:, 0]), expected[-1], rtol=1e-5, atol=1e-7)

    idle = network.solve(own).voltage[:, 0]
    told = network.sensitivities(idle, buses, buses, [], [], own[:, 0])
    np.testing.assert_allclose(network.sensitivities(idle, buses, buses, [], []), told, atol=1e-13)


def test_a_network_is_solved_in_another_process_without_pandapower():
    network = feeder().network()
    network.warm_up()
    script = (
        "import pickle, sys; network, own = pickle.load(sys.stdin.buffer); import grid_models.grids;"
        "print(network.solve(own).vm_pu.min(), 'pandapower' in sys.modules)"
    )
    given = pickle.dumps((network, saved(feeder())))
    vm_pu, imported = subprocess.check_output([sys.executable, "-c", script], input=given, timeout=120).split()
    assert (float(vm_pu), imported) == (network.solve(saved(feeder())).vm_pu.min(), b"False")
