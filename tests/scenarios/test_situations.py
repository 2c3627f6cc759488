"""Closed-loop runs in the situations that users meet, judged by plain pandapower or by arithmetic."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from feeders import at, crowd, feeder, power, replay, scenario

from scenarios import InputError, run


@pytest.mark.parametrize("method", ["admm", "central"])
@pytest.mark.parametrize("objective", ["cost", "flatten"])
def test_coordination_holds_the_limits_that_the_baselines_break(tmp_path, method, objective):
    made = scenario(tmp_path, sessions=crowd(), control={"method": method, "objective": objective})
    results = run(made)
    vm_pu, loading = replay(feeder(), results, [0, 8, 11, 12])
    reported = results.buses.pivot(index="time", columns="bus", values="vm_pu")
    assert reported.loc[vm_pu.index, vm_pu.columns].to_numpy() == pytest.approx(vm_pu.to_numpy(), abs=1e-7)
    assert vm_pu.min().min() >= 0.95
    assert loading.max() <= 100
    assert results.summary["violation_steps"] == 0
    assert power(results).sum().to_numpy() / 4 == pytest.approx(9.0, abs=1e-3)
    if objective == "flatten":
        assert results.grid.device_kw.to_numpy() == pytest.approx(18.0, rel=0.02)
    elif method == "admm":
        others = {name: run(made, changes={"control.method": name}).summary for name in ("uncontrolled", "price-only")}
        assert all(summary["violation_steps"] > 0 for summary in others.values())
        assert others["price-only"]["device_cost"] == pytest.approx(72 * 0.060)
        assert others["uncontrolled"]["device_cost"] == pytest.approx(72 * 0.140)
        central = run(made, changes={"control.method": "central"}).summary
        assert results.summary["device_cost"] == pytest.approx(central["device_cost"], rel=1e-3)


@pytest.mark.parametrize(("limit", "element"), [(45, "trafo"), (40, "line")])
def test_line_and_transformer_limits_are_used_in_full(tmp_path, limit, element):
    net = feeder()
    net.trafo.sn_mva = 0.1 if element == "trafo" else 0.4
    results = run(scenario(tmp_path, net, crowd(), grid={"vm_min_pu": 0.8, "max_loading_percent": limit}))
    assert replay(net, results, [9])[1].iloc[0] == pytest.approx(limit - 0.1, abs=0.1)
    assert results.grid.worst_element[9].startswith(element)
    assert (results.summary["violation_steps"], results.summary["unserved_kwh"]) == (0, 0)


def test_a_meshed_grid_with_two_infeeds_holds(tmp_path):
    net = feeder()
    pp.create_line(net, 14, 23, 0.2, "NAYY 4x50 SE")
    pp.create_bus(net, 0.4, index=90)
    pp.create_gen(net, 90, 0.002, vm_pu=0.97)
    pp.create_line(net, 22, 90, 0.4, "NAYY 4x50 SE")
    results = run(scenario(tmp_path, net, crowd(12)))
    assert replay(net, results, [8, 10])[0].min().min() == pytest.approx(0.9501, abs=1e-4)
    assert (results.summary["violation_steps"], results.summary["unserved_kwh"]) == (0, 0)


@pytest.mark.parametrize("method", ["admm", "central"])
def test_when_not_all_can_be_served_limits_hold_and_the_shortfall_is_shared(tmp_path, method):
    sessions = [("small", 14, 0, 4, 30, 22), ("middle", 14, 0, 4, 40, 22), ("large", 14, 0, 4, 60, 22)]
    results = run(scenario(tmp_path, sessions=sessions, control={"method": method}))
    vehicles = results.table("vehicles").set_index("device")
    share = vehicles.unserved_kwh / vehicles.requested_kwh
    assert results.summary["violation_steps"] == 0
    assert results.grid.vm_min_pu.max() < 0.9503
    assert share.min() > 0.1
    assert share.max() - share.min() < 0.02
    assert results.summary["unserved_kwh"] == pytest.approx(130 - power(results).sum().sum() / 4)


@pytest.mark.parametrize("method", ["admm", "central"])
def test_a_limit_that_the_base_load_breaks_is_not_made_worse(tmp_path, method):
    factors = "".join(f"{at(hour)},{factor}\n" for hour, factor in enumerate([1, 1, 3.5, 1]))
    (tmp_path / "load.csv").write_text("time,f\n" + factors)
    tables = {"load": {"file": tmp_path / "load.csv"}, "control": {"method": method}}
    idle = run(scenario(tmp_path, **tables))
    results = run(scenario(tmp_path, sessions=crowd(kwh=6), **tables))
    broken = idle.grid.violated
    assert broken.sum() == 4
    assert results.grid.violated.equals(broken)
    assert (idle.grid.vm_min_pu - results.grid.vm_min_pu)[broken].max() < 5e-5
    assert results.summary["notices"]["base-load"]["count"] == 4
    assert results.summary["unserved_kwh"] < 0.01


def test_an_unannounced_load_is_answered_in_the_next_step(tmp_path):
    event = {"kind": "load", "at": at(2), "until": at(3), "bus": 14, "p_kw": 6}
    results = run(scenario(tmp_path, sessions=crowd(), event=[event]))
    assert np.flatnonzero(results.grid.violated).tolist() == [8]
    assert results.summary["unserved_kwh"] < 0.01


def test_an_announced_cap_is_kept_from_its_first_step(tmp_path):
    results = run(scenario(tmp_path, sessions=crowd(), event=[{"kind": "power_cap", "at": at(2), "p_kw": 12}]))
    assert 11.9 < results.grid.device_kw[8:].min() <= results.grid.device_kw[8:].max() <= 12
    assert results.summary["cap_missed_steps"] == 0
    blind = run(results.folder, changes={"control.method": "price-only"}).summary
    assert blind["cap_missed_kwh"] == pytest.approx(72 - 12 * blind["cap_missed_steps"] / 4)
    assert results.summary["unserved_kwh"] < 0.01


def test_a_thousandfold_load_marks_one_step_as_diverged(tmp_path):
    event = {"kind": "load", "at": at(2), "until": at(2.25), "bus": 14, "p_kw": 20_000}
    results = run(scenario(tmp_path, sessions=crowd(), event=[event]))
    voltages = results.buses.pivot(index="time", columns="bus", values="vm_pu")
    assert np.flatnonzero(~results.grid.converged).tolist() == [8]
    assert voltages.isna().sum(axis=1).tolist() == [0] * 8 + [7] + [0] * 7
    assert voltages.iloc[9].to_numpy() == pytest.approx(replay(feeder(), results, [9])[0].iloc[0].to_numpy(), abs=1e-7)
    assert [results.summary[key] for key in ("diverged_steps", "violation_steps", "unserved_kwh")] == [1, 1, 0]


def test_a_thousandfold_profile_is_foreseen_and_planned_around(tmp_path):
    factors = "".join(f"{at(k / 4)},{1000 if k == 9 else 1}\n" for k in range(16))
    (tmp_path / "load.csv").write_text("time,f\n" + factors)
    results = run(scenario(tmp_path, sessions=crowd(), load={"file": tmp_path / "load.csv"}))
    assert np.flatnonzero(results.grid.violated).tolist() == [9]
    assert results.grid.device_kw[9] < 0.05
    assert set(results.steps.status) == {"optimal"}
    assert results.summary["unserved_kwh"] < 0.01


def test_a_line_switched_out_cuts_off_its_buses_and_their_devices(tmp_path):
    sessions = [("dark", 23, 0, 4, 10, 11), ("lit", 14, 0, 4, 10, 11)]
    results = run(
        scenario(tmp_path, sessions=sessions, event=[{"kind": "line_out", "line": 3, "at": at(2), "until": at(3)}])
    )
    net = feeder()
    net.line.loc[3, "in_service"] = False
    reported = results.buses.pivot(index="time", columns="bus", values="vm_pu")
    assert reported.iloc[9].to_numpy() == pytest.approx(replay(net, results, [9])[0].iloc[0].to_numpy(), nan_ok=True)
    assert reported[23].isna().tolist() == [False] * 8 + [True] * 4 + [False] * 4
    assert not power(results)["dark"].iloc[8:12].any()
    assert "22, 23" in results.summary["notices"]["cut-off"]["message"]
    assert "dark" in results.summary["notices"]["devices-cut-off"]["message"]
    assert "measurement" not in results.summary["notices"]
    assert results.summary["unserved_kwh"] < 0.01


def test_an_idle_device_beside_a_voltage_dependent_load_changes_no_voltage(tmp_path):
    net = feeder(const_z_p_percent=100.0, const_z_q_percent=100.0)
    results = run(scenario(tmp_path, net, [("full", 14, 0, 4, 0, 11)]))
    pp.runpp(net, numba=False, tolerance_mva=1e-11, max_iteration=50)
    assert results.buses.vm_pu[:7].to_numpy() == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-7)


def test_a_vehicle_that_wants_too_much_gets_what_its_charger_gives(tmp_path):
    other = [("other", 14, 0, 4, 10, 11)]
    alone, results = (run(scenario(tmp_path, sessions=other + more)) for more in ([], [("greedy", 23, 0, 1, 40, 7)]))
    vehicles = results.table("vehicles").set_index("device")
    assert vehicles.loc["greedy", ["delivered_kwh", "unserved_kwh"]].tolist() == pytest.approx([7, 33])
    assert results.summary["unserved_kwh"] == pytest.approx(33)
    assert power(results)["other"].to_numpy() == pytest.approx(power(alone)["other"].to_numpy(), abs=0.05)


def test_a_session_at_a_bus_that_does_not_exist_is_refused_with_its_row(tmp_path):
    made = scenario(tmp_path, sessions=[("fine", 14, 0, 4, 10, 11), ("lost", 99, 0, 4, 10, 11)])
    with pytest.raises(InputError, match=r"sessions.csv, row 3: bus 99"):
        run(made, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("method", ["admm", "uncontrolled"])
def test_arrivals_and_departures_inside_a_slot_draw_only_while_plugged_in(tmp_path, method):
    sessions = [("tight", 12, 0.1, 0.6, 5, 10), ("brief", 22, 1.05, 1.15, 1, 10), ("easy", 23, 0.4, 3.1, 8, 10)]
    drawn = power(run(scenario(tmp_path, sessions=sessions, control={"method": method})))
    assert drawn["tight"].iloc[:4].tolist() == pytest.approx([6, 10, 4, 0])
    assert drawn["brief"].iloc[3:6].tolist() == pytest.approx([0, 4, 0])
    assert (drawn.sum() / 4).to_dict() == pytest.approx({"tight": 5, "brief": 1, "easy": 8})


def test_the_controller_does_not_see_future_arrivals(tmp_path):
    early = crowd(4, kwh=27)
    late = [(f"late{k}", 14, 2, 4, 10, 11) for k in range(3)]
    alone, joined = (power(run(scenario(tmp_path, sessions=sessions))) for sessions in (early, early + late))
    assert alone.iloc[:8].sum().sum() > 1
    assert joined[alone.columns].iloc[:8].equals(alone.iloc[:8])


def test_a_horizon_past_the_end_of_the_data_follows_a_stated_rule(tmp_path):
    (tmp_path / "price.csv").write_text(
        "time,price\n" + "".join(f"{at(h)},{p}\n" for h, p in enumerate([90, 50, 80, 99]))
    )
    price = {"file": tmp_path / "price.csv"}
    time = {"horizon": "8h"}
    results = run(scenario(tmp_path, sessions=[("stays", 12, 0, 7, 5, 11)], price=price, time=time))
    assert any("the last value holds" in note for note in results.summary["notes"])
    # Zeros beyond the data would have drawn the charging there.
    assert results.summary["device_cost"] == pytest.approx(5 * 0.050, rel=2e-3)


def test_energy_that_can_still_be_delivered_after_the_study_is_pending_not_unserved(tmp_path):
    summary = run(scenario(tmp_path, sessions=[("stays", 12, 0, 4, 5, 11)], time={"duration": "1h"})).summary
    assert (summary["unserved_kwh"], summary["pending_kwh"]) == (0, pytest.approx(5, abs=0.02))


@pytest.mark.parametrize("control_step", [90, 40, 300])
def test_the_controller_may_step_at_another_rate_than_the_grid(tmp_path, control_step):
    time = {"step": "60s", "duration": "30min", "horizon": "30min"}
    control = {"step": f"{control_step}s"}
    results = run(scenario(tmp_path, sessions=crowd(kwh=1.2, leave=0.5), time=time, control=control))
    assert len(results.grid) == 30
    assert results.steps.time.diff().dropna().unique().tolist() == [pd.Timedelta(seconds=control_step)]
    assert len(results.steps) == 1800 // control_step
    drawn = power(results).to_numpy()
    assert drawn[0].sum() > 0
    assert np.array_equal(drawn[1], drawn[0]) or control_step < 60
    assert results.summary["violation_steps"] == 0
    assert results.summary["unserved_kwh"] < 0.02


def test_a_run_without_devices_has_all_its_tables(tmp_path):
    results = run(scenario(tmp_path))
    assert results.summary["complete"]
    assert set(results.steps.status) == {"idle"}
    assert results.devices.empty
    assert {"time", "device", "kind", "bus", "p_kw", "q_kvar"} <= set(results.devices)
    assert str(results.devices.time.dt.tz) == "Europe/Berlin"


def test_the_same_seed_gives_the_same_results(tmp_path):
    made = scenario(tmp_path, ev=[{"count": 8}], time={"duration": "14h", "step": "1h", "horizon": "14h"})
    first, again, other = (run(made, changes={"seed": seed, "control.forecast": "noisy"}) for seed in (1, 1, 2))
    assert first.devices.equals(again.devices)
    assert first.buses.equals(again.buses)
    assert not first.buses.equals(other.buses)
