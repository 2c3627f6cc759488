"""Whole runs over a faulty network."""

import numpy as np
import pytest
from feeders import at, crowd, feeder, power, replay, scenario

from controllers.communication.channel import Channel
from controllers.communication.members import COORDINATOR
from controllers.communication.settings import CommunicationTable
from grid_models.errors import InputError
from scenarios import run


def night(folder, sessions=None, method="admm", objective="cost", **communication):
    control = {"method": method, "objective": objective}
    return scenario(folder, sessions=sessions or crowd(), control=control, communication=communication)


def outcome(results):
    return results.summary["violation_steps"], round(results.summary["unserved_kwh"], 2)


@pytest.mark.slow
def test_the_audit_passes_when_three_messages_in_ten_are_lost(audit):
    steps = audit("ev-night", **{"communication.loss": 0.3}).steps
    assert steps.lost.sum() / steps.messages.sum() == pytest.approx(0.3, abs=0.01)
    assert steps.gap_percent.max() <= 0.1


@pytest.mark.parametrize("hours", [("16 18:00", "16 20:00"), ("17 05:00", "17 07:00")])
def test_every_vehicle_is_served_when_the_link_is_cut_for_two_hours(shared, hours):
    outage = {"at": f"2024-01-{hours[0]}", "until": f"2024-01-{hours[1]}"}
    results = run(shared("cases/ev-night/scenario.toml"), changes={"communication.outage": [outage]})
    assert outcome(results) == (0, 0)
    assert results.summary["statuses"]["no contact"] == results.summary["notices"]["no-set-point"]["count"] == 8


def test_the_bundled_example_keeps_the_limits():
    assert outcome(run("lossy-network")) == (0, 0)


@pytest.mark.parametrize(
    "faults",
    [
        {"loss": 0.3, "burst": 5},
        {"delay": 2, "jitter": 2, "slowest_clock": 3},
        {"loss": 0.05, "topology": "feeder-tree"},
        {"loss": 0.05, "topology": ["ring", "random"]},
    ],
)
def test_admm_reaches_the_same_cost_in_more_rounds(tmp_path, faults):
    perfect = run(night(tmp_path))
    faulty = run(night(tmp_path, **faults))
    assert outcome(faulty) == (0, 0)
    assert faulty.summary["device_cost"] == pytest.approx(perfect.summary["device_cost"], rel=2e-3)
    assert faulty.summary["rounds"] > 1.5 * perfect.summary["rounds"]


@pytest.mark.parametrize("loss", [0, 0.2])
def test_a_budget_is_kept_and_so_are_the_limits(tmp_path, loss):
    results = run(night(tmp_path, rounds=4, loss=loss))
    assert results.steps.rounds.max() == 4
    assert "round limit" in results.summary["statuses"]
    assert results.summary["violation_steps"] == 0


def test_without_set_points_a_vehicle_follows_its_last_plan_and_then_its_safe_rule(tmp_path):
    made = night(tmp_path, [("old", 12, 0, 4, 8, 11), ("new", 12, 1, 3, 6, 11)], outage=[{"at": at(0.25)}])
    drawn = power(run(made))
    assert drawn["old"].iloc[8:12].sum() / 4 == pytest.approx(8, abs=0.02)
    assert drawn["new"].iloc[4:12].to_numpy() == pytest.approx(3)
    drawn = power(run(made, changes={"time.horizon": "1h"}))
    assert drawn["old"].iloc[4:].to_numpy() == pytest.approx((8 - drawn["old"].iloc[:4].sum() / 4) / 3)


@pytest.mark.parametrize("method", ["admm", "central"])
def test_the_others_leave_room_for_devices_that_are_never_heard(tmp_path, method):
    results = run(night(tmp_path, method=method, outage=[{"devices": ["car0", "car4"]}]))
    voltages, _ = replay(feeder(), results, steps=[0, 8, 9, 12])
    assert 0.95 <= voltages.min(axis=None) < 0.951
    assert results.summary["violation_steps"] == 0
    assert power(results)["car0"].to_numpy() == pytest.approx(9 / 4)
    assert results.steps.gap_percent.isna().all()
    assert (results.steps.unreached == 2).all()
    assert "car0, car4" in results.summary["notices"]["no-set-point"]["message"]


def test_batteries_and_inverters_keep_the_limits_beside_silent_ones(tmp_path):
    made = night(tmp_path, crowd(4), loss=0.2, outage=[{"buses": [13], "at": at(1), "until": at(3)}])
    made |= {"battery": [{"bus": bus, "capacity_kwh": 20, "max_kw": 10} for bus in (13, 14)], "pv": [{"bus": 23}]}
    results = run(made)
    assert outcome(results) == (0, 0)
    assert results.summary["statuses"]["partial"] == 8


def logged(monkeypatch, made):
    channel = Channel(log=True, **made["communication"])
    monkeypatch.setattr(CommunicationTable, "channel", lambda *_: channel)
    return run(made), channel.log


@pytest.mark.parametrize("method", ["admm", "price-leveling"])
def test_devices_talk_only_to_the_coordinator_and_tell_no_private_parameter(tmp_path, monkeypatch, method):
    sessions = [(f"car{k}", bus, 0, 1.6 + k / 7, 4.137 + k / 3, 11.0) for k, bus in enumerate((14, 14, 13, 23))]
    commuter = {"bus": 14, "capacity_kwh": 17.293, "soc": 0.2371, "end_soc": 0.3119, "efficiency": 0.9173}
    trip = {"leave": "18:45", "back": "19:15", "energy_kwh": 5.477}
    made = night(tmp_path, sessions, method, "flatten", loss=0.1) | {"commuter": [commuter | {"trips": [trip]}]}
    made["time"] |= {"duration": "2h"}
    results, log = logged(monkeypatch, made)
    assert len(log) == results.summary["messages"]
    assert all((m.sender == COORDINATOR) != (m.receiver == COORDINATOR) for m in log)
    told = [m for m in log if m.receiver == COORDINATOR and m.payload is not None]
    assert {m.topic for m in told} == ({"schedule", "costs"} if method == "admm" else {"profile"})
    for message in told:
        slots = 9 - message.step
        assert np.size(message.payload) in ((2,) if message.topic == "costs" else (slots, slots + 1))
    private = [*commuter.values(), trip["energy_kwh"], *(value for row in sessions for value in row[3:5])]
    numbers = np.concatenate([np.ravel(m.payload) for m in log if m.payload is not None])
    assert numbers.max() < 1e9, "no time stamp"
    assert not np.isclose(numbers[:, None], private, rtol=1e-9, atol=0).any()


def test_a_log_changes_nothing(tmp_path, monkeypatch):
    made = night(tmp_path, crowd(6))
    plain = run(made)
    results, _ = logged(monkeypatch, made)
    assert power(results).to_numpy() == pytest.approx(power(plain).to_numpy(), abs=1e-6)
    assert results.summary["rounds"] == plain.summary["rounds"]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"loss": 30}, "communication.loss"),
        ({"delay": "200ms"}, "not a number of rounds"),
        ({"topology": "mesh"}, "Choose from"),
        ({"topology": "custom"}, "go together"),
        ({"links": [[12, 13, 14]]}, "is not a link"),
        ({"links": [[12, 99]]}, "no bus 99"),
        ({"outage": {"devices": "car"}}, "no device 'car'. Did you mean"),
        ({"outage": [{"at": at(2), "until": at(1)}]}, "must come after"),
        ({"outage": [{"at": "soon"}]}, r"outage\[1\]: 'soon' is not a date"),
        ({"outage": [{"partition": True}]}, "needs devices or buses"),
    ],
)
def test_a_bad_table_is_refused_before_the_run(tmp_path, table, message):
    with pytest.raises(InputError, match=message):
        run(night(tmp_path, **table))
