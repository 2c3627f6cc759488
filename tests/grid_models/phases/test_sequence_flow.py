"""The three-phase flow of pandapower nets, against runpp_3ph and against the balanced flow."""

import subprocess
import sys

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from three_phase import runpp_3ph, saved_kva, street

from grid_models.errors import InputError
from grid_models.grids import load_grid
from grid_models.power_flow import NetworkState


def solved(net, state=frozenset()):
    grid = load_grid(net).by_phase()
    return grid.network(state).solve(saved_kva(grid))


def check_against_runpp_3ph(flow, net):
    np.testing.assert_allclose(flow.phase_vm_pu.reshape(-1, 3), runpp_3ph(net), atol=1e-5)
    loading = np.r_[net.res_line_3ph.loading_percent, net.res_trafo_3ph.loading_percent]
    np.testing.assert_allclose(flow.loading_percent[:, 0], np.nan_to_num(loading), atol=0.05)
    np.testing.assert_allclose(abs(flow.unbalance[:, 0]), net.res_bus_3ph.unbalance_percent[net.bus.index], atol=1e-3)


@pytest.mark.parametrize(("group", "shift"), [("Dyn", 150), ("Dyn", -30), ("YNyn", 0), ("Yzn", 150)])
def test_a_street_matches_runpp_3ph(group, shift):
    net = street(group, shift)
    check_against_runpp_3ph(solved(net), net)


def test_the_european_feeder_matches_runpp_3ph():
    net = pandapower.networks.ieee_european_lv_asymmetric("on_peak_566")
    check_against_runpp_3ph(solved(net), net)


def test_a_tap_and_an_outage_match_runpp_3ph():
    net = street()
    flow = solved(net, NetworkState(frozenset([3]), taps=(-2,)))
    net.trafo["tap_pos"] = -2
    net.line.loc[3, "in_service"] = False
    check_against_runpp_3ph(flow, net)


@pytest.mark.slow
def test_the_phase_model_loads_before_any_file_reader_has():
    subprocess.run([sys.executable, "-c", "import grid_models.grids.phases.grid"], check=True, timeout=120)


def with_everything():
    """Three windings, a delta section, a shunt, an impedance, switches, dead buses and voltage-dependent loads."""
    net = pandapower.networks.example_multivoltage()
    net.gen["in_service"] = net.xward["in_service"] = False
    net.load["p_mw"] = net.load["p_mw"].clip(lower=0.011)
    net.load["const_z_p_percent"] = 30.0
    net.trafo3w["shift_lv_degree"] = 150.0
    pp.create_bus(net, 20.0)
    return net


@pytest.mark.parametrize("build", [with_everything, pandapower.networks.create_cigre_network_mv, pp.networks.case33bw])
def test_a_balanced_grid_gives_the_same_answer_either_way(build):
    grid = load_grid(build())
    balanced = grid.network().solve(saved_kva(grid))
    flow = solved(grid)
    np.testing.assert_allclose(flow.vm_pu, balanced.vm_pu[flow.network.terminals.bus], atol=1e-6)
    np.testing.assert_allclose(flow.loading_percent, balanced.loading_percent, atol=0.02)
    np.testing.assert_allclose([flow.losses_kw, flow.import_kw], [balanced.losses_kw, balanced.import_kw], rtol=1e-5)
    assert abs(flow.unbalance).max() < 1e-6


def test_a_grid_without_sequence_data_gets_typical_values_and_seeded_phases():
    grid = load_grid("pandapower:create_kerber_landnetz_freileitung_1")
    first, again, other = (grid.by_phase(seed) for seed in (1, 1, 2))
    phases = [codes[0] for codes in first.house_phases.values()]
    assert sorted(np.unique(phases, return_counts=True)[1]) == [4, 4, 5]
    assert first.house_phases == again.house_phases != other.house_phases
    assert saved_kva(first).sum() == pytest.approx(saved_kva(grid).sum())
    assert "r0 and x0 are typical" in " ".join(first.notes)
    assert "which the seed chose" in " ".join(first.notes)


def test_behind_a_delta_winding_only_line_to_line_loads_are_taken():
    net = street("YNd")
    with pytest.raises(InputError, match="asymmetric_load 0: it is of type wye, but its bus has no earthed neutral"):
        load_grid(net).by_phase()
    net.load["type"] = net.asymmetric_load["type"] = net.asymmetric_sgen["type"] = "delta"
    flow = solved(net)
    # Without zero-sequence current, the earthing makes no difference between the phases.
    net.trafo["vector_group"] = "Dyn"
    np.testing.assert_allclose(flow.unbalance, solved(net).unbalance, atol=1e-6)


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda net: pp.create_gen(net, 8, 0.01), "gen 0: it holds a voltage"),
        (lambda net: net.trafo.__setitem__("vector_group", "Qx"), "trafo 0: 'Qx' is no vector group"),
        (lambda net: net.trafo.__setitem__("vkr0_percent", 9.0), "trafo 0: it needs vkr0_percent up to"),
        (lambda net: net.ext_grid.__setitem__("s_sc_max_mva", 0.0), "ext_grid 0: s_sc_max_mva"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(spoil, said):
    net = street()
    spoil(net)
    with pytest.raises(InputError, match=said):
        load_grid(net).by_phase()
