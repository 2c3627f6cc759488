"""The control loop plans with stand-ins: what it learns, and that it loses nothing by it."""

import inspect
import re

import numpy as np
import pytest
from feeders import crowd, scenario
from groups_apart import PRIVATE, SESSIONS, Loop, Threaded, assert_partial, assert_same_plans
from regulated import regulated_feeder
from samples import SAMPLES

import gridloop
from controllers.communication.transport import processes
from controllers.communication.transport.packets import Packet, dump
from controllers.fleets.fleet import Fleet
from controllers.fleets.stand_ins import StandIn
from controllers.methods.admm.method import Admm
from controllers.mpc.groups.gateway import Gateway

APART = {"communication.transport": "processes"}


@pytest.fixture(autouse=True)
def threaded(monkeypatch):
    monkeypatch.setattr(processes, "Worker", Threaded)


def test_the_coordinator_gets_only_a_census_ratings_bounds_sums_and_costs(tmp_path, monkeypatch):
    censuses = []
    answers = []
    take = Gateway.take
    call = Gateway.call

    def watched(*arguments):
        replies = call(*arguments)()
        answers.extend(replies.answers.values())
        return lambda: replies

    monkeypatch.setattr(Gateway, "take", lambda *arguments: censuses.append(take(*arguments)) or censuses[-1])
    monkeypatch.setattr(Gateway, "call", watched)
    made = scenario(tmp_path, sessions=SESSIONS, battery=[{"bus": 14}] * 2, time={"duration": "30min"})
    assert gridloop.run(made, changes=APART | {"communication.groups": 1}).summary["statuses"] == {"optimal": 2}
    plain = [census.plain() for step in censuses for census in step.values()]
    assert not re.search(PRIVATE, dump({"all": plain}).decode())
    assert [len(census["drawn"]["bus"]) for census in plain[2:]] in ([4, 1], [1, 4]), "one sum for each bus"
    shapes = {(key.split()[0], np.shape(value)) for answer in answers for key, value in answer.items()}
    assert shapes == {
        *(("ratings", (devices,)) for devices in (8, 2)),
        *(("bounds", (2, 1, buses, 16)) for buses in (4, 1)),
        *(("sums", (buses, 1, 16)) for buses in (4, 1)),
        ("totals", (1, 4, 16)),
        *((key, ()) for key in ("step", "drift", "private", "least", "changed")),
    }


def test_a_group_is_sent_only_what_it_lacks(tmp_path, monkeypatch):
    opened = []
    put = Threaded.put

    def watched(worker, data):
        if (packet := Packet.decoded(data)).kind == "open":
            opened.append(packet.body["devices"])
        put(worker, data)

    monkeypatch.setattr(Threaded, "put", watched)
    loop = Loop(scenario(tmp_path, communication={"transport": "processes", "groups": 1}))
    with loop.controller:
        loop.step(price_per_mwh=[10, 200])
        loop.step()
        loop.transport.workers["0"].kill()
        assert loop.step().status == "optimal", "its successor has been told everything"
    first, second, refused, again = opened
    assert "departure_s" in first["states"]["single devices: ev"]
    assert "remaining_kwh" in second["states"]["single devices: ev"]
    assert not second["states"]["single devices: ev"].keys() & {"name", "bus", "max_kw", "departure_s"}
    assert ["plans" in body for body in (second, refused, again)] == [False, False, True]
    assert again["plans"]["single devices: ev"][1].shape == (8, 1, 7)


@pytest.mark.parametrize("kind", ["open", "begin", "prox", "costs", "finish", "commit"])
def test_a_group_may_die_at_any_call(tmp_path, kind):
    """Its vehicles hold an old plan for the first slot, whose room the new plan gives to two that are in a hurry."""
    groups = [{"name": "dead", "devices": ["car0", "car1"]}]
    loop = Loop(scenario(tmp_path, communication={"transport": "processes", "groups": groups}))
    with loop.controller:
        loop.need = dict.fromkeys(loop.need, 0.0) | {"car0": 2.7, "car1": 2.7}
        old = loop.step(price_per_mwh=[200, 10, 200]).schedules
        loop.need |= {"car4": 20.0, "car5": 20.0}
        result = loop.step(loop.transport.workers["0"].kill, kind, price_per_mwh=[200, 10])
        assert_partial(result, "dead")
        for car in ("car0", "car1"):
            assert result.set_points[car].p_kw == old[car].p_kw.iloc[1] > 5
        assert result.set_points["car4"].p_kw + result.set_points["car5"].p_kw > 1
        assert loop.step().status == "optimal"


def test_a_stand_in_has_every_operation_on_a_schedule():
    """One that it inherited would take the sums by node for devices, and tell no group."""
    takes_a_schedule = {
        name
        for name, member in vars(Fleet).items()
        if inspect.isfunction(member) and "schedule" in inspect.signature(member).parameters
    }
    assert takes_a_schedule - vars(StandIn).keys() == {"fix_directions", "free_directions"}, "admm asks the groups"


def mix(tmp_path, **tables):
    rng = np.random.default_rng(0)
    devices = {"battery": [{"bus": 14}] * 2, **SAMPLES["pv"](rng)[0], "thermal": [{"count": 3, "on_off": True}]}
    time = {"start": "2024-01-16 11:00", "duration": "30min", "horizon": "2h"} | tables.pop("time", {})
    sessions = [(name, bus, -7, -5, *rest) for name, bus, _, _, *rest in SESSIONS]
    return scenario(tmp_path, sessions=sessions, time=time, **devices | tables)


@pytest.mark.parametrize(
    "tables",
    [
        {"communication": {"loss": 0.3, "outage": [{"devices": ["car0", "car1"]}]}},
        {"communication": {"rounds": 2}},
        {"time": {"step": "5min"}, "control": {"step": "15min", "forecast": "noisy"}, "grid": {"vm_max_pu": 1.02}},
        {"control": {"objective": "losses+cost"}},
        {"event": [{"kind": "line_out", "line": 2, "at": "2024-01-16 11:00"}]},
        pytest.param({"grid": {"unbalanced": True}}, marks=pytest.mark.slow),
        {
            "site": [{"name": "farm", "buses": [13, 14, 23], "max_export_kw": 5, "export_per_mwh": 20}],
            "control": {"envelopes": True},
        },
        {
            "control": {"curtailment": "equal"},
            "ev": [],
            "battery": [],
            "thermal": [],
            "event": [{"kind": "power_floor", "p_kw": -1, "until": "2024-01-16 14:00"}],
        },
    ],
    ids=[
        "silent devices",
        "cut back",
        "sun within a step",
        "losses",
        "no supply",
        "by phase",
        "a site",
        "equal shares",
    ],
)
def test_the_rest_of_the_loop_works_on_sums(tmp_path, tables):
    made = mix(tmp_path, **tables)
    changes = {"control.branch_and_bound": False}
    assert_same_plans(gridloop.run(made, changes=changes | APART), gridloop.run(made, changes=changes))


def test_planned_taps_compare_several_plans_of_one_step(tmp_path):
    grid = {"controls": "planned", "tap_move_cost": 0.01}
    made = scenario(tmp_path, regulated_feeder(0.99, 1.01), crowd(leave=1), grid=grid, time={"duration": "30min"})
    apart = gridloop.run(made, changes=APART)
    whole = gridloop.run(made)
    assert_same_plans(apart, whole)
    assert apart.table("taps").position.tolist() == whole.table("taps").position.tolist() != [0, 0]


def test_a_method_that_fails_leaves_the_groups_their_last_plan(tmp_path, monkeypatch):
    plan = Admm.plan
    monkeypatch.setattr(
        Admm, "plan", lambda method, problem: plan(method, problem) if not method.channel.step else 1 / 0
    )
    made = scenario(
        tmp_path, sessions=SESSIONS, time={"duration": "45min"}, price={"tariff": {"18:00": 9, "19:00": 90}}
    )
    apart = gridloop.run(made, changes=APART)
    assert_same_plans(apart, gridloop.run(made))
    assert apart.steps.status.tolist() == ["optimal", "fallback", "fallback"]


def test_a_sites_devices_share_a_group(tmp_path):
    made = scenario(tmp_path, site=[{"name": "farm", "buses": [14, 23]}], communication={"transport": "processes"})
    grouping = gridloop.GridController(made).horizon.channel.transport.grouping
    assert grouping.of(["a", "b", "c"], np.array([14, 23, 22])) == ["feeder-12", "feeder-12", "feeder-22"]
