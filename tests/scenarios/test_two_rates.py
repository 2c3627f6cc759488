"""Plans every few minutes, and corrections every second."""

import json
import threading
import time
import tomllib
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from feeders import START, crowd, feeder, power, replay, scenario
from regulated import regulated_feeder
from rig import until
from samples import SAMPLES
from three_phase import replayed, village

import gridloop
from controllers.methods.admm.method import Admm
from controllers.mpc.correction.two_rates import TwoRates
from gridloop import InputError, run
from mosaik_adapters.pacing.clock import Pace
from scenarios.bundled import example_file
from scenarios.report.caveats import caveats

OFF = {"control": {"step": "5min"}}


def second(count):
    return (START + pd.Timedelta(seconds=count)).isoformat()


def surprise(p_kw=10, bus=14, at=3, until=8):
    return {"kind": "load", "bus": bus, "p_kw": p_kw, "at": second(at), "until": second(until)}


def fast(folder, net=None, sessions=None, seconds=24, **tables):
    """By default, vehicles in a hurry, which the plan takes right to the lower voltage limit."""
    tables = {"event": [surprise()], "control": {"step": "5min", "correct_every": "1s"}} | tables
    time = {"step": "1s", "duration": f"{seconds}s", "horizon": "1h"} | tables.pop("time", {})
    return scenario(folder, net, crowd(leave=1) if sessions is None else sessions, time=time, **tables)


def broken(results):
    return np.flatnonzero(results.grid.violated).tolist()


@pytest.mark.slow
def test_an_unannounced_load_among_120_vehicles_is_corrected_at_the_next_step(tmp_path):
    made = tomllib.loads(example_file("demo").read_text())
    made = {key: table for key, table in made.items() if key not in ("thermal", "battery", "pv")}
    made["time"] |= {"start": "2016-01-21 02:00", "step": "1s", "duration": "8s", "horizon": "12h"}
    made["control"] |= {"step": "5min", "correct_every": "1s"}
    made["event"] = [{"kind": "load", "bus": 40, "p_kw": 30, "at": "2016-01-21 02:00:03"}]
    results = run(made, tmp_path / "out")
    assert results.devices.device.nunique() == 120
    import simbench

    net = simbench.get_simbench_net("1-LV-rural2--0-sw")
    row = net.profiles["load"].index[net.profiles["load"].time == "21.01.2016 02:00"][0]
    for (table, column), values in simbench.get_absolute_values(net, profiles_instead_of_study_cases=True).items():
        if len(net[table]):
            net[table][column] = values.loc[row]
    before = replay(net, results, [2])
    pp.create_load(net, 40, 0.03)
    voltages, loadings = replay(net, results, [3, 4, 7])
    assert before[1].max() < 100 < 110 < loadings.iloc[0]
    # It gives up no more than it must.
    assert loadings.iloc[1:].between(99.8, 100).all()
    assert voltages.iloc[1:].stack().between(0.95, 1.05).all()
    assert broken(results) == [3]


def test_a_correction_is_recorded_and_released(tmp_path):
    results = run(fast(tmp_path))
    net = feeder()
    pp.create_load(net, 14, 0.01)
    assert replay(net, results, [4, 7])[0].min(axis=1).between(0.95, 0.9502).all()
    assert broken(results) == [3]
    drawn = power(results)
    pd.testing.assert_series_equal(drawn.iloc[-1], drawn.iloc[0], check_names=False, check_exact=True)
    steps = results.steps
    assert steps.status.tolist() == ["optimal", *["following"] * 3, *["corrected"] * 14, *["following"] * 6]
    assert np.flatnonzero(steps.messages).tolist() == [0, 4, 18]
    assert steps.plan_age_s.tolist() == list(range(24))
    moved = results.table("corrections").merge(results.devices, on=["time", "device"])
    assert moved.p_kw_x.to_numpy() == pytest.approx(moved.p_kw_y.to_numpy())
    assert moved.planned_kw.to_numpy() == pytest.approx(drawn.iloc[0][moved.device].to_numpy())
    assert results.summary["corrected_steps"] == 14 and caveats(results.summary) == []
    assert results.summary["corrected_kwh"] == pytest.approx((drawn - drawn.iloc[0]).abs().sum().sum() / 3600)


def test_without_the_key_the_limit_stays_broken_and_the_verdict_names_it(tmp_path):
    results = run(fast(tmp_path, seconds=10, **OFF))
    assert broken(results) == [3, 4, 5, 6, 7]
    assert 'control.correct_every = "1s"' in caveats(results.summary)[0]
    assert caveats(results.summary | {"violation_steps": 0}) == []


@pytest.mark.slow
@pytest.mark.parametrize("agent", SAMPLES)
def test_every_kind_of_device_keeps_the_plan_until_it_must_move_and_then_does_as_it_is_told(tmp_path, agent):
    tables, changes = SAMPLES[agent](np.random.default_rng(0))
    changes |= {"control.method": "central"} if agent == "connection" else {}
    at = pd.Timestamp(changes.get("time.start", START)) + pd.Timedelta(seconds=2)
    event = {"kind": "load", "bus": 14, "p_kw": 90, "at": at.isoformat()}
    tables = {"sessions": (), **tables, "event": [event], "seconds": 5}
    results = run(fast(tmp_path, **tables), changes=changes | {"control.step": "5min", "control.correct_every": "1s"})
    assert results.steps.status[1] == "following" or results.grid.violated[0]
    assert results.grid.violated[2]
    assert results.grid.vm_min_pu[4] >= results.grid.vm_min_pu[2] - 1e-6
    exhausted = "correction-exhausted" in results.summary["notices"]
    assert results.grid.violated[4] == exhausted or agent == "connection"
    moved = results.table("corrections").merge(results.devices, on=["time", "device"])
    for column in ("p_kw", "q_kvar"):
        assert moved[f"{column}_x"].tolist() == pytest.approx(moved[f"{column}_y"].tolist(), abs=1e-3)


def test_an_idle_battery_steps_in_for_as_long_as_it_has_energy(tmp_path):
    battery = {"bus": 14, "capacity_kwh": 0.04, "max_kw": 30, "soc": 0.5, "efficiency": 1.0, "wear_per_mwh": 500}
    results = run(fast(tmp_path, sessions=(), battery=[battery], event=[surprise(40, until=99)], seconds=16))
    drawn = power(results).iloc[:, 0]
    assert drawn.iloc[2] == pytest.approx(0, abs=1e-3) and drawn.iloc[4] < -5
    assert not results.grid.violated[4] and results.grid.violated.iloc[-1]
    assert "correction-exhausted" in results.summary["notices"]


@pytest.mark.slow
def test_on_off_chargers_are_switched_once_and_do_not_take_turns(tmp_path):
    results = run(fast(tmp_path, event=[surprise(14, until=12)], seconds=26), changes={"ev.on_off": True})
    drawn = power(results)
    assert broken(results) == [3]
    assert set(drawn.stack().round(6)) == {0.0, 11.0}
    assert np.flatnonzero(drawn.diff().abs().sum(axis=1)).tolist() == [4, 22]


def test_a_charger_that_the_limits_have_room_for_is_not_switched_off(tmp_path):
    # The first two share the cable whose end is too low, but the second moves that voltage little.
    cars = [("far", 14, 0, 1, 11.0, 11.0), ("near", 12, 0, 1, 10.9, 11.0), ("aside", 22, 0, 1, 10.9, 11.0)]
    made = fast(tmp_path, sessions=cars, event=[surprise(14)], seconds=6)
    results = run(made, changes={"ev.on_off": True})
    drawn = power(results)
    assert broken(results) == [3]
    assert drawn.iloc[2].tolist() == [11, 11, 11]
    assert drawn.iloc[5].to_dict() == {"far": 0, "near": 11, "aside": 11}


def test_chargers_with_a_minimum_are_turned_down_before_any_is_switched_off(tmp_path):
    results = run(fast(tmp_path, event=[surprise(5, until=99)], seconds=6), changes={"ev.min_kw": 1.4})
    drawn = power(results)
    assert broken(results) == [3]
    assert (drawn.iloc[5] >= 1.4 - 1e-9).equals(drawn.iloc[2] > 0)


def test_a_site_keeps_its_limit_when_its_own_load_rises_and_when_the_grid_needs_its_battery(tmp_path):
    sites = [
        {"name": "home", "buses": [12], "max_import_kw": 12},
        {"name": "barn", "buses": [13], "max_export_kw": 1},
    ]
    battery = {"bus": 13, "capacity_kwh": 30, "max_kw": 30, "soc": 0.5, "wear_per_mwh": 500}
    events = [surprise(3, bus=12, at=2, until=99), surprise(28, at=5, until=99)]
    made = fast(tmp_path, sessions=crowd(1, 11, [12], 1), site=sites, battery=[battery], event=events, seconds=8)
    results = run(made)
    drawn = power(results)
    assert drawn.car0[1:5].tolist() == pytest.approx([8, 8, 5, 5], abs=0.01)
    assert drawn.drop(columns="car0").iloc[-1].item() == pytest.approx(-5, abs=0.01)


def test_a_line_that_fails_between_plans_is_answered(tmp_path):
    net = feeder()
    pp.create_line(net, 14, 23, 0.1, "NAYY 4x50 SE")
    results = run(fast(tmp_path, net, event=[{"kind": "line_out", "line": 3, "at": second(3)}], seconds=6))
    assert broken(results) == [3]


def test_each_phase_is_corrected(tmp_path):
    made = fast(tmp_path, village(), grid={"unbalanced": True}, event=[surprise(12)], seconds=6)
    results = run(made, changes={"ev.phases": "a"})
    assert broken(results) == [3]
    net = replayed(results, results.grid.time[5])
    pp.create_load(net, 14, 0.012)
    pp.runpp_3ph(net, numba=False)
    assert net.res_bus_3ph.vm_a_pu.min() == pytest.approx(0.95, abs=3e-4)


@pytest.mark.parametrize("controls", ["local", "planned"])
def test_taps_and_corrections_work_together(tmp_path, controls):
    grid = {"controls": controls, "tap_move_cost": 0.01}
    results = run(fast(tmp_path, regulated_feeder(), grid=grid, event=[surprise(20, until=99)], seconds=8))
    assert broken(results) == [3]
    assert not results.steps.corrected_kw[:4].any()


@pytest.mark.slow
def test_noisy_late_readings_do_not_shake_the_set_points(tmp_path, monkeypatch):
    metering = {"voltage_noise": 0.002, "power_noise": 0.03, "delay": "1s"}
    made = fast(tmp_path, event=[surprise(19, until=50)], seconds=66, metering=metering)

    def cut_again_kw(results):
        return -results.grid.device_kw.diff().clip(upper=0)[7:50].sum()

    results = run(made)
    assert broken(results) == [3, 4]
    assert results.steps.corrected_kw[30] > 2 and results.steps.corrected_kw.iloc[-1] == 0
    monkeypatch.setattr("controllers.mpc.correction.disturbances.HOLD_S", 0)
    monkeypatch.setattr("controllers.mpc.correction.disturbances.LEAST_HELD", 1)
    monkeypatch.setattr("controllers.mpc.correction.restoring.DEADBAND", 0.0)
    assert cut_again_kw(results) < 0.2 * cut_again_kw(run(made))


def test_a_load_that_flickers_is_not_chased(tmp_path):
    events = [surprise(at=at, until=at + 2) for at in range(3, 20, 4)]
    results = run(fast(tmp_path, event=events, seconds=20))
    assert broken(results) == [3]
    assert np.flatnonzero(results.steps.messages).tolist() == [0, 4]


def test_a_device_that_hears_no_correction_keeps_its_set_point_and_others_make_room(tmp_path):
    outage = {"devices": ["car0"], "at": second(1)}
    results = run(fast(tmp_path, event=[surprise(6)], communication={"loss": 0.2, "outage": [outage]}, seconds=8))
    drawn = power(results)
    assert drawn.car0.nunique() == 1 and drawn.car0.iloc[0] > 1
    assert results.steps.unreached[4] == 1 and results.steps.lost[4] > 0
    assert broken(results) == [3]


def test_a_method_that_ignores_the_grid_is_corrected_and_one_without_set_points_is_not(tmp_path):
    made = fast(tmp_path, seconds=5)
    assert broken(run(made, changes={"control.method": "price-only"})) == [3]
    summary = run(made, changes={"control.method": "uncontrolled"}).summary
    assert summary["violation_steps"] == 5 and "correct_every is not used" in " ".join(summary["notes"])


def test_stale_readings_bring_the_safe_rule_at_once_and_fresh_ones_a_new_plan(tmp_path, monkeypatch):
    step = TwoRates.step

    def stale_for_a_while(self, number, states, measurement, *rest):
        return step(self, number, states, replace(measurement, stale=number in (2, 3)), *rest)

    monkeypatch.setattr(TwoRates, "step", stale_for_a_while)
    results = run(
        fast(tmp_path, sessions=crowd(1, kwh=6, leave=2), event=[], seconds=6), changes={"time.horizon": "2h"}
    )
    assert results.steps.status.tolist() == ["optimal", "following", "fallback", "fallback", "optimal", "following"]
    # The first hour is the dearer one. The safe rule spreads 6 kWh over both.
    assert power(results).car0.tolist() == pytest.approx([0, 0, 3, 3, 0, 0], abs=0.2)


def test_corrections_may_be_slower_than_the_grid(tmp_path):
    results = run(fast(tmp_path, event=[surprise(until=99)], seconds=12), changes={"control.correct_every": "5s"})
    assert broken(results) == [3, 4]
    assert len(results.steps) == 3


def test_a_paced_run_steps_on_while_a_plan_is_made(tmp_path, monkeypatch):
    plan = Admm.plan
    go_on = threading.Event()

    def second_plan_waits(self, problem):
        if problem.grid_forecast.window.start_s > START.timestamp():
            go_on.wait(60)
        return plan(self, problem)

    async def reach(pace, simulated_s):
        if simulated_s == 16:
            go_on.set()
        if simulated_s in (1, 16):
            until(lambda: "gridloop-plan" not in [thread.name for thread in threading.enumerate()])
        return time.monotonic()

    monkeypatch.setattr(Admm, "plan", second_plan_waits)
    monkeypatch.setattr(Pace, "reach", reach)
    monkeypatch.setattr("scenarios.world.warm_up", lambda *_, **__: None)
    made = fast(tmp_path, event=[surprise(at=12, until=99)], seconds=18, realtime={"speed": 0.01})
    results = run(made, changes={"control.step": "10s", "time.horizon": "10min"})
    steps = results.steps
    assert np.flatnonzero(steps.status == "optimal").tolist() == [1, 16]
    assert steps.plan_age_s[15] == 15 and steps.plan_age_s[16] == 6
    assert broken(results) == [12]


def test_a_paced_run_ends_without_a_plan_that_hangs(tmp_path, monkeypatch):
    async def reach(pace, simulated_s):
        return time.monotonic()

    def hang(self, problem):
        while True:
            time.sleep(0.01)

    monkeypatch.setattr(Admm, "plan", hang)
    monkeypatch.setattr(Pace, "reach", reach)
    monkeypatch.setattr("scenarios.world.warm_up", lambda *_, **__: None)
    results = run(fast(tmp_path, seconds=5, realtime={"speed": 0.01}))
    assert results.summary["complete"] and results.steps.plan_age_s.isna().all()
    until(lambda: not any(thread.name in ("gridloop-plan", "gridloop-method") for thread in threading.enumerate()))


def loop_on_pandapower(draws, seconds=16):
    """Yields each second's result and lowest voltage. A load comes at second 3, and only voltages are read."""
    net = feeder()
    controller = gridloop.GridController(
        {"grid": {"source": net, "vm_min_pu": 0.95}, "time": {"horizon": "1h"}, "control": {"correct_every": "1s"}}
    )
    loads = dict(zip("abc", pp.create_loads(net, [14, 14, 13], 0.0), strict=True))
    measurements = None
    drawn = dict.fromkeys(loads)
    for now in range(seconds):
        cars = [
            gridloop.EvState(
                name=name,
                bus=net.load.bus[load],
                max_kw=22,
                remaining_kwh=20,
                departure=second(3600),
                last_p_kw=drawn[name],
            )
            for name, load in loads.items()
        ]
        result = controller.step(second(now), cars, measurements)
        drawn = {name: draws(name, point.p_kw, drawn[name]) for name, point in result.set_points.items()}
        net.load.loc[list(loads.values()), "p_mw"] = np.array(list(drawn.values())) / 1e3
        if now == 3:
            pp.create_load(net, 14, 0.005)
        pp.runpp(net, numba=False)
        measurements = gridloop.Measurements(vm_pu=net.res_bus.vm_pu.copy())
        yield result, net.res_bus.vm_pu.min()


def test_grid_controller_corrects_between_its_plans():
    results, voltages = zip(*loop_on_pandapower(lambda name, told_kw, last_kw: told_kw, 6), strict=True)
    assert [result.status for result in results] == ["optimal", *["following"] * 3, *["corrected"] * 2]
    assert [vm_pu < 0.9499 for vm_pu in voltages] == [False, False, False, True, False, False]
    schedule = results[5].schedules["a"]
    assert schedule.index[:2].tolist() == [pd.Timestamp(second(5)), pd.Timestamp(second(900))]
    assert schedule.p_kw.tolist() == [results[5].set_points["a"].p_kw, *results[0].schedules["a"].p_kw[1:]]
    json.dumps(results[5].figures)


def test_grid_controller_gives_powers_to_hold_and_not_means_over_the_plans_slot():
    controller = gridloop.GridController({"grid": {"source": feeder()}, "control": {"correct_every": "1s"}})
    car = gridloop.EvState(name="car", bus=12, max_kw=11, remaining_kwh=0.5, departure=second(301))
    assert controller.step(second(0), [car]).set_points["car"].p_kw == pytest.approx(6, abs=0.01)


def test_a_cap_that_is_given_between_plans_holds_at_once_and_ends_at_once():
    controller = gridloop.GridController({"grid": {"source": feeder()}, "control": {"correct_every": "1s"}})
    car = gridloop.EvState(name="car", bus=12, max_kw=11, remaining_kwh=50, departure=second(3600))
    caps = enumerate([None, 4.0, 0.0, None])
    told = [controller.step(second(now), [car], cap_kw=cap_kw).set_points["car"].p_kw for now, cap_kw in caps]
    assert told == pytest.approx([11, 4, 0, 11], abs=0.03)
    assert told[1] <= 4 and told[2] < 1e-3


def test_others_make_up_for_a_device_that_does_not_follow():
    def stuck(name, told_kw, last_kw):
        return last_kw if name == "a" and last_kw is not None else told_kw

    voltages = [vm_pu for _, vm_pu in loop_on_pandapower(stuck)]
    assert voltages[4] < 0.949 < 0.9499 < voltages[-1]


@pytest.mark.parametrize(
    ("changes", "remedy"),
    [
        ({"control": {}, "time.horizon": "12h"}, 'set control.step = "5min" and control.correct_every = "1s"'),
        ({"control.correct_every": "7s"}, "must be a whole number of corrections"),
        ({"time.step": "2s"}, "Lengthen it, or shorten time.step"),
    ],
)
def test_rates_that_do_not_fit_are_told_the_remedy(tmp_path, changes, remedy):
    with pytest.raises(InputError, match=remedy):
        run(fast(tmp_path), changes=changes)
