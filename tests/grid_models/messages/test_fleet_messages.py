"""What fleets send and receive: through JSON and back, and when it is malformed."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from feeders import scenario
from samples import SAMPLES

from controllers.fleets.registry import FLEETS, fleet_class, parse_state
from grid_models.errors import InputError
from grid_models.messages.power import FleetPower
from grid_models.messages.record import FleetRecord
from grid_models.messages.set_points import FleetSetPoints
from grid_models.messages.states.fleet import FleetState, Signal
from grid_models.messages.states.vehicles import Trips
from mosaik_adapters.devices import DeviceSimulator, FleetEntity
from scenarios.scenario import read_scenario
from scenarios.study import prepare

SENDER = "Devices-0.Fleet-0"


def entity(folder, agent):
    if agent == "ev-held":  # Only real chargers have it, so it has no sample.
        tables = {"ocpp": {"charger": [{"id": "CP1", "bus": 14}]}}
        changes = {"realtime.speed": 1}
    else:
        tables, changes = SAMPLES[agent](np.random.default_rng(0))
    made = scenario(folder, time={"step": "30min", "horizon": "3h"}, **tables)
    devices = prepare(read_scenario(made, changes)).devices
    return FleetEntity(next(fleet for fleet in devices if fleet.agent == agent), SENDER)


def through_json(message):
    return json.loads(json.dumps(message, allow_nan=False))


def refusal(parse, message):
    with pytest.raises(InputError, match=SENDER) as caught:
        parse(message, SENDER)
    return str(caught.value)


@pytest.mark.parametrize("agent", FLEETS)
def test_messages_come_back_from_json_as_they_were_sent(tmp_path, agent):
    fleet = entity(tmp_path, agent)
    for step in range(2):
        sent = fleet.state_message()
        state = parse_state(through_json(sent), SENDER)
        assert type(state) is fleet_class(agent).state_type
        assert not state.model_extra
        assert json.dumps(state.plain(), sort_keys=True) == json.dumps(sent, sort_keys=True)
        assert fleet.devices.state_message(step).plain() | {"drawn": fleet.power} == sent
        fleet.advance(step, [], [], [])
        assert FleetPower.parse(through_json(fleet.power), SENDER).plain() == fleet.power
        assert FleetRecord.parse(through_json(fleet.record), SENDER).plain() == fleet.record


@pytest.mark.parametrize("agent", FLEETS)
def test_a_malformed_state_names_its_sender_and_its_faults(tmp_path, agent):
    sent = through_json(entity(tmp_path, agent).state_message())
    missing = [key for key in sent if key != "agent"]
    named = re.search(r"lacks (.*?)\.", refusal(parse_state, {"agent": agent}))[1]
    assert sorted(named.split(", ")) == sorted(missing)
    for key, value in sent.items():
        assert key in refusal(parse_state, sent | {key: {"wrong": [[]]} if isinstance(value, str) else "wrong"})
        if isinstance(value, list):
            assert key in refusal(parse_state, sent | {key: value + value[:1]})
            if not key.endswith(("import_kw", "export_kw")):
                assert key in refusal(parse_state, sent | {key: [None] * len(value)})


@pytest.mark.parametrize("agent", FLEETS)
def test_restored_devices_go_on_as_the_saved_ones_do(tmp_path, agent):
    fleet = entity(tmp_path, agent)
    twin = entity(tmp_path, agent)
    rng = np.random.default_rng(1)
    names = list(fleet.devices.names)
    orders = [[FleetSetPoints(name=names, p_kw=rng.uniform(-5, 5, len(names)) ** 3)] for _ in range(4)]

    def live(fleet, step):
        fleet.advance(step, orders[step], [], [])
        return fleet.record, fleet.state_message()

    for step in (0, 1):
        live(fleet, step)
    saved = fleet.devices.state()
    expected = [live(fleet, step) for step in (2, 3)]
    twin.devices.restore(saved)
    assert [live(twin, step) for step in (2, 3)] == expected


def test_a_state_that_is_no_fleets_is_refused(tmp_path):
    sent = entity(tmp_path, "pv").state_message()
    assert "is a list" in refusal(parse_state, [sent])
    assert "lacks agent, drawn, name, bus." in refusal(parse_state, {})
    assert "the agent 'batery'" in refusal(parse_state, sent | {"agent": "batery"})
    assert "lacks drawn.p_kw, sun.step_s, sun.last, sun.coming." in refusal(
        parse_state, sent | {"drawn": {"bus": []}, "sun": {"start_s": 0}}
    )
    assert "profiles in sun" in refusal(parse_state, sent | {"profile": [99] * len(sent["name"])})
    assert "whole numbers" in refusal(parse_state, sent | {"bus": [1.5] * len(sent["name"])})


def test_a_fleet_without_devices_needs_only_the_common_fields():
    state = parse_state({"agent": "ev", "name": [], "bus": []}, SENDER, first=True)
    assert state.plain() == {"agent": "ev", "drawn": {"bus": [], "p_kw": [], "q_kvar": []}, "name": [], "bus": []}


def test_an_infinity_in_a_state_stays_one(tmp_path):
    sent = entity(tmp_path, "generator").state_message()
    sent["ramp_kw_per_h"] = [np.inf] * len(sent["name"])
    assert parse_state(sent, SENDER).plain() == sent


def test_a_missing_set_point_travels_as_none():
    sent = {"name": ["a", "b"], "p_kw": [None, 2.0], "held": True}
    set_points = FleetSetPoints.parse(sent, SENDER)
    assert np.isnan(set_points.p_kw[0])
    assert set_points.zero_order_hold
    assert set_points.plain() == sent


@pytest.mark.parametrize(
    ("kind", "message", "fault"),
    [
        (FleetPower, {"q_kvar": []}, "lacks bus, p_kw."),
        (FleetPower, {"bus": [1, 2], "p_kw": [1.0]}, "bus has 2 entries and p_kw has 1"),
        (FleetPower, {"bus": [1], "p_kw": [None]}, "p_kw: it must be a list of numbers"),
        (FleetSetPoints, {"p_kw": [1.0]}, "lacks name"),
        (FleetSetPoints, {"name": ["a"], "p_kw": 1.0}, "p_kw: it must be a list of numbers"),
        (FleetSetPoints, {"name": ["a"], "p_kw": [[1.0]]}, "p_kw: it must be a list of numbers"),
        (FleetSetPoints, {"name": ["a"], "q_kvar": [1.0, 2.0]}, "name has 1 entries and q_kvar has 2"),
        (FleetRecord, {"kind": "ev"}, "lacks columns, totals, tables, notices."),
        (FleetRecord, {"kind": "ev", "columns": {}, "totals": {}, "tables": {}, "notices": {}}, "columns.device"),
    ],
)
def test_other_malformed_messages(kind, message, fault):
    assert fault in refusal(kind.parse, message)


@pytest.mark.parametrize("message", [[1.0], {"Devices.Battery-0": {"p_kw": [1.0]}}])
def test_the_simulator_names_the_controller_that_sent_bad_set_points(tmp_path, message):
    simulator = DeviceSimulator()
    simulator.sid = "Devices"
    simulator.create(1, "Battery", prepared=entity(tmp_path, "battery").devices)
    with pytest.raises(InputError, match=r"Mine-0\.Rule: its set_points message"):
        simulator.advance(0, {"Battery-0": {"set_points": {"Mine-0.Rule": message}}})


def test_the_manual_lists_every_field():
    page = (Path(__file__).parents[3] / "docs/messages.md").read_text(encoding="utf-8")
    listed = set(re.findall(r"`([\w-]+)`", page))
    kinds = [FleetState, FleetPower, FleetSetPoints, FleetRecord, Signal, Trips]
    kinds += [fleet_class(agent).state_type for agent in FLEETS]
    fields = {field.serialization_alias or key for kind in kinds for key, field in kind.model_fields.items()}
    assert (fields | set(FLEETS)) - listed == set()
