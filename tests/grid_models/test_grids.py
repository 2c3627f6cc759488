"""Sources of grids, the SimBench cache, and what is refused."""

import copy
import json
import random
import sys

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import simbench
from feeders import element_kw
from pandapower import networks

from grid_models.errors import InputError
from grid_models.grids import load_grid
from grid_models.timeline import Timeline

CODE = "1-LV-rural1--2-sw"
DAY = Timeline(pd.Timestamp("2016-01-03", tz="Europe/Berlin"), 900, 96)


@pytest.fixture(scope="module")
def simple():
    return networks.example_simple()


@pytest.fixture
def net(simple):
    return copy.deepcopy(simple)


@pytest.fixture(scope="module")
def original():
    return simbench.get_simbench_net(CODE)


@pytest.fixture
def builds(original, monkeypatch, tmp_path):
    """An empty cache, and the list of the codes that SimBench was asked to build."""
    asked = []
    monkeypatch.setenv("GRIDLOOP_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(simbench, "get_simbench_net", lambda code: asked.append(code) or copy.deepcopy(original))
    return asked


def test_simbench_profiles_give_simbenchs_own_power_flow(builds, original):
    grid = load_grid(f"simbench:{CODE}")
    flow = grid.network().solve(grid.background(DAY).window(0, 96))
    absolute = simbench.get_absolute_values(original, profiles_instead_of_study_cases=True)
    tapped = copy.deepcopy(original)
    tapped.trafo["tap_changer_type"] = "Ratio"  # Without it pandapower ignores the tap position in SimBench's data.
    for net, slot in ((tapped, 48), (copy.deepcopy(grid.net), 76)):
        for (table, column), values in absolute.items():
            net[table][column] = values.loc[2 * 96 + slot]
        pp.runpp(net, numba=False)
        np.testing.assert_allclose(flow.vm_pu[:, slot], net.res_bus.vm_pu, atol=1e-8, rtol=0)
    storage_kw = 1000 * absolute["storage", "p_mw"][2 * 96 : 3 * 96].T
    np.testing.assert_allclose(element_kw(grid, "storage", grid.net.storage.index, DAY), storage_kw)


def test_simbenchs_taps_are_applied_from_its_code_its_net_and_an_older_results_folder(builds, original, tmp_path):
    assert original.trafo.tap_pos.tolist() == [1]
    older = copy.deepcopy(original)
    del older["profiles"]
    older["gridloop_simbench_profiles"] = CODE
    pp.to_json(older, tmp_path / "network.json")
    for source, noted in ((f"simbench:{CODE}", False), (original, True), (tmp_path / "network.json", True)):
        described = load_grid(source).describe()
        assert described["vm_max_pu"] == pytest.approx(1.05879, abs=1e-5)
        assert any("trafo 0: SimBench's tap_pos is applied" in note for note in described["notes"]) == noted
    assert original.trafo.tap_changer_type.isna().all()


@pytest.mark.parametrize(("kind", "position", "noted"), [(None, 2, True), (None, 0, False), ("Ratio", 2, False)])
def test_a_tap_without_a_type_is_ignored_as_by_runpp_with_a_note(net, kind, position, noted):
    net.trafo["tap_changer_type"] = kind
    net.trafo["tap_pos"] = position
    described = load_grid(net).describe()
    pp.runpp(net, numba=False)
    assert described["losses_kw"] == pytest.approx(1e3 * (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()))
    assert any("trafo 0: tap_pos is ignored" in note and "'Ratio'" in note for note in described["notes"]) == noted


def test_a_cached_grid_and_its_json_repeat_the_first_load_without_simbench(builds, tmp_path, monkeypatch):
    first = load_grid(f"simbench:{CODE}")
    monkeypatch.setitem(sys.modules, "simbench", None)
    first.to_json(tmp_path / "network.json")
    assert (tmp_path / "network.json").stat().st_size < 500_000
    assert len(pp.from_json(tmp_path / "network.json").load) == len(first.net.load)
    for again in (load_grid(f"simbench:{CODE}"), load_grid(tmp_path / "network.json")):
        np.testing.assert_array_equal(again.background(DAY).window(0, 96), first.background(DAY).window(0, 96))
        assert again.describe()["losses_kw"] == first.describe()["losses_kw"]
    assert builds == [CODE]


def test_a_corrupt_cache_is_mended_and_an_unwritable_one_is_passed_over(builds, tmp_path, monkeypatch):
    expected = load_grid(f"simbench:{CODE}").describe()
    (file,) = (tmp_path / "cache").iterdir()
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)
    assert load_grid(f"simbench:{CODE}").describe() == load_grid(f"simbench:{CODE}").describe() == expected
    assert len(builds) == 2
    monkeypatch.setenv("GRIDLOOP_CACHE", str(file / "below-a-file"))
    assert load_grid(f"simbench:{CODE}").describe() == expected


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("simbench:1-LV-rural1-2-sw", "Did you mean '1-LV-rural1--2-sw'"),
        ("simbench:../x", "no such SimBench code"),
        ("simbnech:1-LV-rural1--2-sw", "Did you mean 'simbench'"),
        ("pandapower:case33", "Did you mean 'case3"),
        ("pandapower:create_empty_network", "no builder of this name"),
        ("pandapower:runpp", "no builder of this name"),
        ("absent.json", "absent.json"),
        (7, "not a grid"),
    ],
)
def test_unknown_sources_are_refused(source, message):
    with pytest.raises(InputError, match=message):
        load_grid(source)


def test_a_random_builder_always_gives_the_same_grid():
    random.seed(1)
    state = random.getstate()
    first = load_grid("pandapower:create_kerber_landnetz_kabel_1")
    assert random.getstate() == state
    random.seed(2)
    assert load_grid("pandapower:create_kerber_landnetz_kabel_1").net.line.equals(first.net.line)


def test_the_callers_net_is_untouched_and_the_description_is_pandapowers(net):
    before = pp.to_json(net)
    grid = load_grid(net)
    grid.network(frozenset({1}))
    described = json.loads(json.dumps(grid.describe()))
    assert pp.to_json(net) == pp.to_json(grid.net) == before
    assert load_grid(grid) is grid
    pp.runpp(net, numba=False)
    assert described["vm_min_pu"] == pytest.approx(net.res_bus.vm_pu.min(), abs=1e-8)
    assert described["losses_kw"] == pytest.approx(1000 * (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()))
    assert (described["buses"], list(grid.load_buses), grid.has_profiles) == (7, [6], False)
    with pytest.raises(InputError, match="there is no line 99"):
        grid.network(frozenset({99}))


def test_a_grid_that_diverges_as_saved_is_described_without_figures(net):
    net.load.p_mw *= 1e4
    described = load_grid(net).describe()
    assert described["vm_min_pu"] is described["losses_kw"] is None
    assert "does not converge" in described["notes"][-1]


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("ext_grid", "in_service", False, "no external grid"),
        ("bus", "in_service", False, "no external grid"),
        ("bus", "vn_kv", np.nan, "bus 0: vn_kv is not a number"),
        ("line", "r_ohm_per_km", np.nan, "line 0: r_ohm_per_km is not a number"),
        ("line", "length_km", 0, "line 0: length_km must be above 0"),
        ("line", "in_service", "no", "line 0: in_service is empty or unclear"),
        ("load", "bus", 99, "load 0: bus is not a bus of the grid"),
        ("load", "p_mw", "much", "load 0: p_mw is not a number"),
        ("load", "const_z_p_percent", 101, "load 0: const_z_p_percent and const_i_p_percent exceed 100"),
        ("trafo", "vkr_percent", 50, "trafo 0: vkr_percent exceeds vk_percent"),
        ("switch", "element", 99, "switch 0: its bus does not exist"),
        ("switch", "et", "x", "switch 0: et is not one of"),
        ("gen", "bus", 0, "cannot build the grid's model"),
    ],
)
def test_faults_are_named_with_their_element(net, table, column, value, message):
    net[table][column] = net[table][column].astype(object)
    net[table].loc[0, column] = value
    with pytest.raises(InputError, match=message):
        load_grid(net)


def test_all_faults_come_together(net):
    pp.create_svc(net, 3, 1, -10, 1.0, 90)
    net.sgen.q_mvar = np.nan
    with pytest.raises(InputError, match=r"(?s)sgen 0: q_mvar.*svc 0: this kind of element is not modelled"):
        load_grid(net)


def test_loose_column_types_and_gaps_in_idle_elements_are_accepted(net):
    expected = load_grid(net).describe()["losses_kw"]
    pp.create_load(net, 6, np.nan, in_service=False)
    net.load, net.line, net.bus = net.load.astype(object), net.line.astype(object), net.bus.astype(object)
    net.sgen["bus"] = net.sgen.bus.astype(float)
    assert load_grid(net).describe()["losses_kw"] == pytest.approx(expected)


def test_what_is_left_aside_is_noted(net):
    pp.control.DiscreteTapControl(net, 0, 0.99, 1.01)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    pp.create_load(net, pp.create_bus(net, 20, index=50), 1)
    net.line.loc[1, "max_i_ka"] = np.nan
    grid = load_grid(net)
    for words in ("controller 0: taps and", "enforce_q_lims=True", "line 1: no rating", "bus 50: not connected"):
        assert any(words in note for note in grid.notes), words
    assert 50 not in grid.load_buses
    assert np.isfinite(grid.describe()["max_loading_percent"])
