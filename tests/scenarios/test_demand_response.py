"""Buildings in closed loop, and the two ways of switching them."""

import itertools

import numpy as np
import pandas as pd
import pytest
from feeders import at, crowd, feeder, power, replay, scenario

from controllers.communication.channel import Channel
from controllers.communication.members import COORDINATOR
from controllers.methods.adal_threshold.method import AdalThreshold
from controllers.methods.admm.method import Admm
from controllers.methods.central import CentralMethod
from controllers.rounding import round_plan
from scenarios import run
from scenarios.reproduce.building_event import SLOTS, BuildingEvent, integer_optimum

PUMPS = {"count": 12, "on_off": True, "max_kw": 3.0, "min_on": "30min", "min_off": "30min", "setpoint_c": 20.6}


def bound(p_kw, kind="power_cap", hours=(1.5, 3)):
    return [{"kind": kind, "at": at(hours[0]), "until": at(hours[1]), "p_kw": p_kw}]


def study(folder, **tables):
    return run(scenario(folder, **{"thermal": [PUMPS], **tables}), folder / "out")


@pytest.mark.parametrize("objective", ["cost", "flatten"])
@pytest.mark.slow
def test_200_buildings_heat_ahead_keep_the_cap_and_make_no_new_peak(tmp_path, objective):
    changes = {"time.start": "2016-01-20 14:00", "time.duration": "10h", "time.horizon": "8h"}
    changes["control.objective"] = objective
    results = run("demand-response", tmp_path, changes=changes)
    p_kw = power(results)
    summary = results.summary
    warmth = power(results, "temperature_c").mean(axis=1)
    during = p_kw.sum(axis=1).iloc[12:24]
    assert 50 < during.max() <= 60
    assert ((p_kw == 0) | (p_kw == p_kw.max())).all().all()
    assert warmth.iloc[11] > warmth.iloc[-1] + 0.5
    assert summary["rebound_peak_kw"] == pytest.approx(p_kw.sum(axis=1).iloc[24:].max())
    assert summary["rebound_peak_kw"] <= (0.9 if objective == "cost" else 1.03) * p_kw.sum(axis=1).iloc[:12].max()
    assert summary["discomfort_kelvin_hours"] < 0.1
    assert summary["violation_steps"] == summary["cap_missed_steps"] == 0
    baseline = run("demand-response", tmp_path / "baseline", changes=changes | {"control.method": "thermostat"})
    assert summary["rebound_peak_kw"] < power(baseline).sum(axis=1).max()
    assert baseline.summary["cap_missed_steps"] == 12


def test_the_example_serves_everyone_and_makes_no_new_peak(tmp_path):
    summary = run("demand-response", tmp_path).summary
    assert summary["rebound_peak_kw"] < 0.9 * summary["peak_before_cap_kw"]
    assert summary["notices"] == {}


@pytest.mark.parametrize(("method", "objective"), [("admm", "cost"), ("central", "cost"), ("admm", "losses")])
def test_rounded_plans_hold_under_the_ac_flow_beside_vehicles(tmp_path, method, objective):
    pumps = [PUMPS | {"buses": [13, 14]}, {"count": 2, "order": 2}]
    tables = {"time": {"duration": "2h", "horizon": "2h"}, "control": {"method": method, "objective": objective}}
    results = study(tmp_path, thermal=pumps, sessions=crowd(4, 9.0, leave=2), **tables)
    voltages, loadings = replay(feeder(), results)
    assert 0.95 <= voltages.min().min() < (0.953 if objective == "cost" else 0.97)
    assert loadings.max() <= 100
    assert set(results.steps.status) <= {"rounded", "optimal"}
    steps = results.steps[results.steps.status == "rounded"]
    assert steps.gap_percent.to_numpy() == pytest.approx(100 * (1 - steps.bound / steps.objective))


def test_vehicles_squeezed_by_switches_are_planned_again_in_few_rounds(tmp_path):
    pumps = [PUMPS | {"buses": [13, 14]}, {"count": 2, "order": 2}]
    results = study(tmp_path, thermal=pumps, sessions=crowd(4, 20.0))
    assert results.steps.rounds.max() < 1500
    assert results.summary["unserved_kwh"] < 0.01
    assert results.summary["violation_steps"] == 0


@pytest.mark.parametrize(
    ("method", "communication"),
    [("admm", {}), ("admm", {"loss": 0.2}), ("admm", {"rounds": 15}), ("adal-threshold", {"loss": 0.1})],
)
def test_minimum_times_are_kept_across_windows_without_breaking_the_cap(tmp_path, method, communication):
    control = {"method": method, "options": {"max_rounds": 40} if method != "admm" else {}}
    results = study(tmp_path, event=bound(7.0), control=control, communication=communication, time={"horizon": "2h"})
    p_kw = power(results)
    assert 3 <= p_kw.sum(axis=1).iloc[6:12].max() <= 7
    assert set(p_kw.to_numpy().ravel()) == {0.0, 3.0}
    assert min(n for name in p_kw for n in [9, *[len(list(r)) for _, r in itertools.groupby(p_kw[name])][1:-1]]) >= 2


@pytest.mark.parametrize("method", ["admm", "adal-threshold"])
def test_a_floor_is_met(tmp_path, method):
    results = study(tmp_path, event=bound(28.0, "power_floor", (1, 2)), control={"method": method})
    assert power(results).sum(axis=1).iloc[4:8].min() >= 28
    assert results.summary["floor_missed_steps"] == 0


def test_an_impossible_floor_gets_all_that_there_is_and_is_named(tmp_path):
    results = study(tmp_path, event=bound(50.0, "power_floor", (1, 2)), grid={"vm_min_pu": 0.8})
    assert results.summary["floor_missed_kwh"] == pytest.approx(50 - 36)
    assert "floor" in results.summary["notices"]


@pytest.mark.parametrize("on_off", [False, True])
def test_an_impossible_band_runs_the_device_flat_out_and_is_named(tmp_path, on_off):
    weak = {"bus": 12, "name": "shed", "max_kw": 0.5, "outdoor_c": -15, "initial_c": 20, "on_off": on_off}
    results = study(tmp_path, thermal=[weak])
    assert results.devices.p_kw.to_numpy() == pytest.approx(0.5, abs=1e-3)
    assert results.summary["discomfort_kelvin_hours"] == pytest.approx((20 - results.devices.temperature_c).sum() / 4)
    assert "shed at bus 12" in results.summary["notices"]["discomfort"]["message"]


@pytest.mark.parametrize("p_kw", [0.0, 4.0])
def test_a_cap_that_comfort_cannot_bear_holds_and_the_cold_is_shared(tmp_path, p_kw):
    rooms = [{"count": 6, "outdoor_c": -10, "initial_c": 20.0}]
    results = study(tmp_path, thermal=rooms, event=bound(p_kw, hours=(0, 9)))
    assert results.summary["cap_missed_steps"] == 0
    assert "discomfort" in results.summary["notices"]
    if p_kw:
        assert power(results).sum(axis=1).min() > p_kw - 0.1
        assert np.ptp(power(results, "temperature_c").iloc[-3]) < 0.5


def test_idle_rooms_are_proven_optimal_at_once(tmp_path):
    results = study(tmp_path, thermal=[{"count": 2, "outdoor_c": 25, "order": order} for order in (1, 2)])
    assert results.summary["statuses"] == {"optimal": 16}
    assert results.summary["device_kwh"] == 0
    assert results.steps.rounds.max() < 100


def test_agents_learn_rooms_that_differ_from_their_models(tmp_path):
    hours = pd.date_range("2024-01-16", periods=48, freq="h", tz="UTC")
    pd.DataFrame({"time": hours, "temperature": np.linspace(-8, 0, 48)}).to_csv(tmp_path / "w.csv", index=False)
    rooms = [{"count": 8, "model_error": 0.3, "max_kw": 8, "file": str(tmp_path / "w.csv"), "initial_c": 20.4}]
    results = study(tmp_path, thermal=rooms, time={"duration": "6h"})
    assert results.devices.outdoor_c.iloc[0] == pytest.approx(-8 + 8 * 17 / 47, abs=0.1)
    assert results.devices.temperature_c.min() > 19.9
    assert power(results, "discomfort_k").iloc[12:].max().max() < 0.01
    assert power(results, "temperature_c").iloc[-1].max() < 21.5


def test_rounding_comes_within_two_percent_of_the_integer_optimum():
    event = BuildingEvent(3, seed=100)
    method = Admm()
    problem = event.problem()
    best = integer_optimum(event.problem(), 30)
    plan = round_plan(problem, method.plan(problem), method)
    assert plan.bound <= best.bound <= plan.objective <= 1.02 * best.objective


@pytest.mark.parametrize("relaxation", ["adal", "dual"])
def test_both_relaxations_approach_the_central_optimum(relaxation):
    event = BuildingEvent(5)
    manager = AdalThreshold(options={"relaxation": relaxation}).manager(problem := event.problem())
    assert manager.solve(3000)
    assert problem.cost(manager.buildings.schedules) == pytest.approx(
        CentralMethod().plan(event.problem()).objective, 0.01
    )


def test_the_manager_hears_only_building_totals():
    event = BuildingEvent(3)
    channel = Channel(log=True)
    problem = event.problem()
    plan = AdalThreshold(channel, {"open_loop": True, "max_rounds": 15}).plan(problem)
    heard = [message for message in channel.log if message.receiver == COORDINATOR]
    assert {(message.sender, np.shape(message.payload)) for message in heard} == {(k, (SLOTS,)) for k in range(3)}
    assert all(COORDINATOR in (message.sender, message.receiver) for message in channel.log)
    assert np.array([message.payload for message in heard[-3:]]) == pytest.approx(sum(plan.schedules)[:, 0])
    assert problem.totals(plan.schedules).max() <= event.cap_kw + 1e-6
    for fleet, schedule in zip(problem.fleets, plan.schedules, strict=True):
        assert not fleet.discrete or ((schedule[:, 0] == 0) | (schedule[:, 0] == fleet.rating_kw[:, None])).all()
