"""Batteries, bidirectional vehicles and inverters in closed loop."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from feeders import at, feeder, power, replay, scenario

from grid_models.errors import InputError
from scenarios import run

SHORT = {"duration": "1h", "horizon": "1h"}


def battery(**keys):
    return [{"name": "b", "bus": 14, "capacity_kwh": 10, "max_kw": 5, "efficiency": 0.9, **keys}]


def sunny(folder, factor=1.0, **keys):
    folder.mkdir(exist_ok=True)
    pd.DataFrame({"time": [at(hour) for hour in range(9)], "sun": factor}).to_csv(folder / "sun.csv", index=False)
    return [{"name": "roof", "bus": 14, "file": str(folder / "sun.csv"), "column": "sun", **keys}]


def assert_balanced(results, name, start_kwh, efficiency):
    rows = results.devices[results.devices.device == name]
    gain = (
        np.where(rows.p_kw > 0, rows.p_kw * efficiency, rows.p_kw / efficiency) * results.summary["interval_s"] / 3600
    )
    assert rows.stored_kwh.to_numpy() == pytest.approx(start_kwh + gain.cumsum(), abs=1e-6)


@pytest.mark.parametrize("method", ["admm", "central"])
def test_a_battery_below_its_minimum_recovers(tmp_path, method):
    made = scenario(tmp_path, battery=battery(soc=0.14, min_soc=0.15), control={"method": method}, time=SHORT)
    results = run(made)
    assert results.summary["statuses"] == {"optimal": 4}
    assert results.devices.soc.min() >= 0.15 - 1e-5
    assert_balanced(results, "b", 1.4, 0.9)


@pytest.mark.parametrize("method", ["admm", "price-only", "self-consumption", "uncontrolled"])
def test_an_empty_battery_does_not_discharge_at_the_peak_price(tmp_path, method):
    results = run(scenario(tmp_path, battery=battery(soc=0), control={"method": method}))
    assert power(results).b[:4].tolist() == pytest.approx([0] * 4, abs=1e-6)
    assert_balanced(results, "b", 0.0, 0.9)


def test_a_battery_is_not_drained_for_free_and_trades_only_above_its_wear(tmp_path):
    flat = run(scenario(tmp_path, battery=battery(), price={"per_mwh": 100}))
    worn, fresh = (run(scenario(tmp_path, battery=battery(wear_per_mwh=wear))) for wear in (200, 10))
    assert flat.devices.p_kw.abs().max() < 1e-3
    assert worn.devices.p_kw.abs().max() < 1e-3
    assert power(fresh).b[:4].sum() < -15
    assert fresh.summary["wear_cost"] == pytest.approx(-fresh.devices.p_kw.clip(upper=0).sum() / 4 * 10 / 1e3)


def test_at_negative_prices_the_plan_is_what_the_battery_does(tmp_path):
    results = run(scenario(tmp_path, battery=battery(soc=0.9, max_kw=20), price={"per_mwh": -50}))
    assert results.devices.p_kw.abs().max() > 10
    assert results.steps.planned_vm_min_pu.to_numpy() == pytest.approx(results.grid.vm_min_pu.to_numpy(), abs=1e-6)
    assert results.summary["violation_steps"] == 0
    assert_balanced(results, "b", 9.0, 0.9)


@pytest.mark.parametrize("objective", ["cost", "losses"])
@pytest.mark.parametrize("price", [80, -80])
def test_overvoltage_is_met_by_reactive_power_first(tmp_path, objective, price):
    """The optimum absorbs just enough to hold 1.05 pu. Reaching it takes a finer gap than the default.

    With the objective `cost`, a third more reactive power than needed costs under 0.02 % of the objective, so a plan
    within the default 0.1 % may stop at 1.048 pu. It must still keep the band and curtail nothing.
    """
    pv = sunny(tmp_path, peak_kw=55, max_kva=65)
    made = scenario(tmp_path, pv=pv, time=SHORT, control={"objective": objective}, price={"per_mwh": price})
    default = run(made)
    exact = run(made, changes={"control.gap_percent": 1e-4})
    for results in (default, exact):
        assert results.summary["curtailed_kwh"] < 0.01
        assert results.devices.q_kvar.min() > 3
    assert 1.045 < replay(feeder(), default, [0])[0].max(axis=None) <= 1.05
    assert replay(feeder(), exact, [0])[0].max(axis=None) == pytest.approx(1.05, abs=2e-4)


def test_an_inverter_at_full_output_curtails_no_more_than_it_must(tmp_path):
    results = run(scenario(tmp_path, pv=sunny(tmp_path, peak_kw=60, max_kva=60), time=SHORT))
    first = results.devices.iloc[0]
    net = feeder()
    assert first.curtailed_kw > 1
    assert np.hypot(first.p_kw, first.q_kvar) == pytest.approx(60, abs=0.05)
    assert results.summary["violation_steps"] == 0
    more_kw = 0.3 - first.p_kw
    pp.create_sgen(net, 14, more_kw / 1e3, -np.sqrt(60**2 - more_kw**2) / 1e3)
    pp.runpp(net, numba=False)
    assert net.res_bus.vm_pu.max() > 1.05


def test_volt_var_settles_on_the_default_curve(tmp_path):
    pv = sunny(tmp_path, peak_kw=60, max_kva=60)
    results = run(scenario(tmp_path, pv=pv, time=SHORT, control={"method": "volt-var"}))
    vm_pu = replay(feeder(), results, [0])[0][14].iloc[0]
    assert 1.03 < vm_pu < 1.08
    assert results.devices.q_kvar.tolist() == pytest.approx([0.44 * 60 * (vm_pu - 1.02) / 0.06] * 4, abs=0.01)
    assert np.hypot(results.devices.p_kw, results.devices.q_kvar).tolist() == pytest.approx([60] * 4)
    assert results.summary["messages"] == 0


def test_self_consumption_stores_the_surplus_and_then_covers_the_load(tmp_path):
    pv = sunny(tmp_path, [1, 1, 0, 0, 0, 0, 0, 0, 0], peak_kw=7)
    stores = battery(soc=0) + battery(name="full", soc=1, min_soc=1)
    results = run(scenario(tmp_path, pv=pv, battery=stores, control={"method": "self-consumption"}))
    assert power(results).b[:12].tolist() == pytest.approx([3] * 8 + [-4] * 4, abs=1e-6)
    assert_balanced(results, "b", 0.0, 0.9)


@pytest.mark.parametrize("changes", [{}, {"control.method": "price-only"}, {"control.step": "30min"}])
def test_a_vehicle_feeds_back_at_the_peak_and_leaves_with_what_it_asked_for(tmp_path, changes):
    keys = {"ev.v2g": True, "ev.capacity_kwh": 40, "ev.soc": 0.3, "ev.efficiency": 0.9, **changes}
    results = run(scenario(tmp_path, sessions=[("car", 12, 0, 3.9, 6.0, 11.0)]), changes=keys)
    # It sells down to its reserve of 8 kWh, and what the cheap hour stores beyond its need.
    assert results.summary["v2g_discharged_kwh"] == pytest.approx(0.9 * (4 + 0.5), abs=0.05)
    assert results.summary["unserved_kwh"] < 1e-3
    assert results.devices.stored_kwh.iloc[-1] == pytest.approx(12 + 0.9 * 6, abs=1e-3)
    assert_balanced(results, "car", 12.0, 0.9)


def test_the_grids_adopted_elements_count_once_also_when_a_run_is_repeated(tmp_path):
    net = feeder()
    pp.create_sgen(net, 14, 0.1, 0.002, sn_mva=0.06, scaling=0.5, index=7)
    pp.create_sgen(net, 22, 0.005, in_service=False, index=9)
    pp.create_storage(net, 23, 0.004, 0.02, soc_percent=25, sn_mva=0.008, index=3)
    tables = {"pv": [{"sgens": "all"}], "battery": [{"storages": [3]}], "time": {"duration": "1h"}}
    first = run(scenario(tmp_path, net, **tables), tmp_path / "first")
    again = run(first.folder / "scenario.toml", tmp_path / "again")
    assert set(first.devices.device) == {"sgen7", "storage3"}
    assert power(first).sgen7.tolist() == pytest.approx([-50] * 4, abs=0.05)
    assert_balanced(first, "storage3", 5.0, 0.95)
    recorded = first.buses.pivot(index="time", columns="bus", values="vm_pu")
    assert replay(feeder(), first)[0].to_numpy() == pytest.approx(recorded.to_numpy(), abs=1e-7)
    pd.testing.assert_frame_equal(first.buses, again.buses)

    alone = {"control.method": "uncontrolled"}
    taken, left = (run(scenario(tmp_path, net, time=SHORT, **t), changes=alone) for t in ({"pv": tables["pv"]}, {}))
    assert taken.buses.vm_pu.to_numpy() == pytest.approx(left.buses.vm_pu.to_numpy(), abs=1e-9)


def test_seeded_batteries_stand_beside_seeded_pv(tmp_path):
    tables = {"pv": [{"count": 3}, {"count": 0}], "battery": [{"count": 3}], "time": SHORT}
    bus = run(scenario(tmp_path, **tables)).devices.groupby("device", observed=True).bus.first()
    assert [bus[f"pv00{k}"] for k in range(3)] == [bus[f"battery00{k}"] for k in range(3)]
    assert bus.nunique() == 3


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"battery": [{"bus": 99}]}, r"battery\[1\]: bus 99"),
        ({"battery": [{"efficiency": 95}]}, r"battery\[1\].efficiency"),
        ({"battery": [{"min_soc": 0.6, "max_soc": 0.4}]}, "min_soc"),
        ({"battery": [{"storages": "all"}]}, "finds no such storage"),
        ({"pv": [{"sgens": [4]}]}, "there is no sgen 4"),
        ({"pv": [{"sgens": "all", "bus": 12}]}, "Remove bus"),
        ({"pv": [{"name": "a"}], "battery": [{"name": "a"}]}, "used twice"),
        ({"ev": [{"count": 2, "soc": 0.5}]}, "v2g = true"),
    ],
)
def test_bad_tables_are_refused(tmp_path, tables, message):
    with pytest.raises(InputError, match=message):
        run(scenario(tmp_path, **tables))


def test_a_profile_in_watts_is_refused(tmp_path):
    with pytest.raises(InputError, match="Set unit"):
        run(scenario(tmp_path, pv=sunny(tmp_path, 800.0)))


def test_the_example_holds_the_limits_that_volt_var_breaks():
    noon = {"time.start": "2016-05-27 09:00", "time.duration": "5h", "time.horizon": "10h"}
    local, planned = (run("microgrid", changes=noon | {"control.method": method}) for method in ("volt-var", "admm"))
    assert local.summary["violation_steps"] > 5
    assert local.summary["vm_max_pu"] > 1.07
    assert any("8 storage(s) stand for a plant" in note for note in planned.summary["notes"])
    assert planned.summary["violation_steps"] == 0
    assert planned.summary["curtailed_kwh"] < 0.01 * planned.summary["pv_kwh"]
    assert_balanced(planned, "barn000", 30.0, 0.95)
    rows = planned.devices[planned.devices.kind == "battery"]
    summary = planned.summary
    assert rows.p_kw.sum() / 4 == pytest.approx(summary["battery_gain_kwh"] + summary["battery_losses_kwh"])
