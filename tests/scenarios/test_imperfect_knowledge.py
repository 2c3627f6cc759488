"""`[metering]` and `[control.model]` in whole runs."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from feeders import START, crowd, feeder, scenario

import gridloop
from controllers.mpc.controller import RecedingHorizon
from grid_models.errors import InputError
from grid_models.forecasts import FORECASTS
from scenarios import run
from scenarios.remote.parcel import pack, unpack
from scenarios.scenario import read_scenario
from scenarios.study import prepare

TIGHT = {"grid.vm_min_pu": 0.97}
FEW_METERS = {"share": 0.1, "branches": "transformers", "voltage_noise": 0.002, "power_noise": 0.01}


@pytest.mark.parametrize("seed", range(1, 6))
def test_a_tenth_of_the_buses_and_a_wrong_model_keep_the_limits(seed):
    changes = TIGHT | {"seed": seed, "metering": FEW_METERS, "control.model.impedance_factor": 0.8}
    results = run("ev-charging", changes=changes)
    summary = results.summary
    assert summary["violation_steps"] <= 3
    assert summary["vm_min_pu"] > 0.965
    assert summary["unserved_kwh"] < 0.01
    assert "round limit" not in summary["statuses"]
    estimates = results.table("estimates")
    last = estimates[estimates.time == estimates.time.max()]
    assert last.read_vm_pu.notna().sum() == 10
    assert last.impedance_ratio.median() == pytest.approx(1.25, abs=0.06)


@pytest.mark.slow
def test_noise_costs_about_as_many_rounds_as_none_whether_it_is_told_or_not(monkeypatch):
    exact = run("ev-charging", changes=TIGHT).summary
    told = run("ev-charging", changes=TIGHT | {"metering.voltage_noise": 0.002}).summary
    rng = np.random.default_rng(0)
    step = RecedingHorizon.step

    def noisy_step(self, number, states, seen, *rest):
        vm_pu = seen.vm_pu * (1 + 0.002 * rng.standard_normal(len(seen.vm_pu)))
        return step(self, number, states, replace(seen, vm_pu=vm_pu), *rest)

    monkeypatch.setattr(RecedingHorizon, "step", noisy_step)
    untold = run("ev-charging", changes=TIGHT).summary
    assert "estimates" not in exact["tables"]
    assert list(untold["notices"]) == ["noisy-readings"]
    for summary in (told, untold):
        assert summary["rounds"] < 1.6 * exact["rounds"]
        assert summary["violation_steps"] == 0
        assert summary["total_cost"] == pytest.approx(exact["total_cost"], rel=0.005)


def test_meters_are_where_and_as_noisy_and_late_as_stated(tmp_path):
    net = feeder()
    net.bus.loc[23, "name"] = "End"
    metering = {"buses": [14, "End"], "branches": [0, "trafo 0"], "voltage_noise": 0.003, "delay": "12min"}
    made = scenario(tmp_path, net, crowd(kwh=5), metering=metering, time={"step": "5min", "duration": "10h"})
    results = run(made, out=tmp_path / "out")
    both = results.table("estimates").merge(results.buses, on=["time", "bus"], suffixes=("", "_true"))
    read = both.dropna(subset="read_vm_pu")
    assert set(read.bus) == {14, 23}
    assert (read.read_vm_pu / read.vm_pu_true).std() == pytest.approx(0.003, rel=0.15)
    assert both.time.max() == results.grid.time.iloc[-1] - pd.Timedelta("20min")
    assert (both.vm_pu - both.vm_pu_true).std() < 0.001
    assert results.summary["violation_steps"] == 0
    assert not results.summary["notices"]
    assert "Estimated against true voltages" in (tmp_path / "out" / "report.html").read_text()


def test_the_controller_shares_nothing_with_the_plant_and_scales_only_its_own_impedances(tmp_path):
    made = scenario(tmp_path, sessions=crowd())
    study = prepare(read_scenario(made))
    ours = study.controller.horizon.network
    assert not np.shares_memory(ours.equations.admittance, study.plant.network.equations.admittance)
    assert study.controller.grid.net.line is not study.plant.grid.net.line
    study = prepare(read_scenario(made, {"control.model.impedance_factor": 0.5}))
    halved = feeder()
    halved.line[["r_ohm_per_km", "x_ohm_per_km"]] *= 0.5
    halved.trafo[["vk_percent", "vkr_percent"]] *= 0.5
    for net, network in ((halved, study.controller.horizon.network), (feeder(), study.plant.network)):
        pp.runpp(net, numba=False)
        vm_pu = network.solve(study.plant.background.at(0)[:, None]).vm_pu[:, 0]
        assert vm_pu == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-7)


@pytest.mark.slow
def test_an_own_grid_and_forecast_reach_the_controller_alone_and_are_archived(tmp_path):
    own = feeder()
    own.line.length_km *= 0.8
    own.bus = own.bus.iloc[::-1]
    pp.to_json(own, tmp_path / "own.json")
    (tmp_path / "own.csv").write_text("time,f\n" + "".join(f"2024-01-16 {hour}:00,0.7\n" for hour in range(17, 24)))
    model = {"grid": tmp_path / "own.json", "load": {"file": tmp_path / "own.csv"}}
    made = scenario(tmp_path, sessions=crowd(kwh=6), control={"model": model}, metering={"buses": [13, 23]})
    study = prepare(read_scenario(made))
    believed = study.controller.horizon.model
    assert believed.background.window(believed.time_s(0), 1)[:, 0] == pytest.approx(0.7 * study.plant.background.at(0))
    first = run(made, out=tmp_path / "out")
    assert first.summary["violation_steps"] == 0
    assert first.summary["unserved_kwh"] < 0.01
    assert run(made, changes={"control.estimator": "bias"}).summary["violation_steps"] > 0
    parcel = pack(study, tmp_path)
    (tmp_path / "own.json").unlink()
    (tmp_path / "own.csv").unlink()
    assert run(tmp_path / "out").grid.device_kw.tolist() == pytest.approx(first.grid.device_kw.tolist(), abs=1e-6)
    elsewhere = prepare(unpack(parcel, tmp_path / "elsewhere"))
    assert elsewhere.controller.grid.net.line.length_km.tolist() == pytest.approx([0.08] * 5)


def test_an_unbalanced_grid_is_metered_by_phase(tmp_path):
    made = scenario(tmp_path, feeder(2.0), grid={"unbalanced": True}, control={"model": {"impedance_factor": 0.8}})
    made["ev"] = [{"sessions": scenario(tmp_path / "cars", sessions=crowd(4, kwh=6))["ev"][0]["sessions"]}]
    results = run(made, changes={"metering": {"buses": [13, 23], "voltage_noise": 0.001}})
    both = results.table("estimates").merge(results.buses, on=["time", "bus"], suffixes=("", "_true"))
    assert (both.vm_pu - both.vm_pu_true).abs().max() < 0.003
    assert results.summary["violation_steps"] == 0
    assert not results.summary["notices"]


@pytest.mark.parametrize("estimator", [None, "wls"])
def test_in_a_users_loop_one_meter_protects_the_other_buses_or_a_notice_names_the_key(estimator):
    model = feeder(2.0)
    true = feeder(2.0)
    true.line.length_km *= 1.3
    charger = pp.create_load(true, 14, 0.0)
    tables = {"grid": {"source": model, "vm_min_pu": 0.95}, "control": {"estimator": estimator}}
    controller = gridloop.GridController(tables)
    measurements = None
    lowest = []
    codes = []
    for step in range(10):
        now = START + pd.Timedelta(minutes=15 * step)
        leaves = now + pd.Timedelta("1h")
        car = gridloop.EvState(name="car", bus=14, max_kw=50, remaining_kwh=50, departure=leaves)
        result = controller.step(now, [car], measurements)
        true.load.loc[charger, "p_mw"] = result.set_points["car"].p_kw / 1e3
        pp.runpp(true, numba=False)
        measurements = gridloop.Measurements(vm_pu=true.res_bus.vm_pu[[13]])
        lowest.append(true.res_bus.vm_pu.min())
        codes += result.notices
    assert codes.count("few-meters") == (estimator is None)
    assert lowest[-1] < 0.96
    assert (min(lowest) >= 0.95) == (estimator == "wls")


def test_under_persistence_an_unmetered_bus_follows_its_profile():
    forecast = FORECASTS["persistence"](900, 0.2, np.random.default_rng(0))
    for _ in range(3):
        forecast.observe(np.array([5.0, np.nan]), np.array([1.0, 1.0]))
    forecast.observe(np.array([np.nan, np.nan]), np.array([1.0, 1.0]))
    profiles = np.array([[2.0, 3.0], [2.0, 3.0]])
    assert forecast.predict(profiles).tolist() == [[5.0, 5.0], [2.0, 3.0]]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"metering.buses": [14, 99]}, "metering.buses: The grid has no bus 99"),
        ({"metering.buses": "all"}, "metering.buses: it must list"),
        ({"metering": {"buses": [14], "share": 0.5}}, "Remove one"),
        ({"metering.branches": ["line 9"]}, "metering.branches: the grid has no line 9"),
        ({"metering.branches": "lines"}, 'write "transformers"'),
        ({"metering.voltage_noise": 0.2}, "For 0.2 %, write 0.002"),
        ({"metering.delay": 5}, "Write it with a unit"),
        ({"control.model.impedance_factor": 0}, "control.model.impedance_factor"),
        ({"control.model.grid": "absent.json"}, "control.model.grid: .*absent.json"),
        ({"control.model.grid": "pandapower:case9"}, "control.model.grid: it lacks the plant's bus"),
        ({"control.model.load.file": "absent.csv"}, "control.model.load: .*absent.csv"),
    ],
)
def test_bad_keys_are_named(tmp_path, changes, words):
    with pytest.raises(InputError, match=words):
        prepare(read_scenario(scenario(tmp_path), changes))
