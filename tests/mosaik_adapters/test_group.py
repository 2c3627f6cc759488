"""Groups of agents as simulators, which keep their devices' states from the controller."""

import gc
import json
import re
import socket
from contextlib import nullcontext

import mosaik
import numpy as np
import pytest
from feeders import power, scenario
from groups_apart import PRIVATE, SESSIONS, assert_same_plans

import gridloop
from controllers.mpc.groups.gateway import Gateway
from controllers.mpc.groups.side_connection import GatewayClient, GatewayServer
from mosaik_adapters.simulator import Simulator
from scenarios.remote.link import SimulatorLink


@pytest.fixture
def made(tmp_path):
    return scenario(tmp_path, sessions=SESSIONS, battery=[{"bus": 14}], time={"duration": "45min"})


def run_by_hand(made, out, control=None, group=None, together=True, devices_too=False, grouped=2, config=None):
    clock = made["time"]
    shared = {"grid": made["grid"], "price": made["price"]}
    with mosaik.World(
        gridloop.SIM_CONFIG | (config or {}), {"start_timeout": 120}, skip_greetings=True, configure_logging=False
    ) as world:
        with world.group() if together else nullcontext():
            controller = world.start("Controller", **clock).Controller(**shared, **control or {})
            groups = [world.start("Group", **clock).Group(**group or {}) for _ in range(grouped)]
            devices = world.start("Devices", **clock) if devices_too else None
        devices = devices or world.start("Devices", **clock)
        fleets = [devices.EV(grid=made["grid"], **made["ev"][0]), devices.Battery(grid=made["grid"], bus=14)]
        grid = world.start("Grid", **clock).Grid(grid=made["grid"])
        recorder = world.start("Recorder", **clock).Recorder(out=str(out), **shared)
        shares = {each: [fleet] for each, fleet in zip(groups, fleets, strict=False)}
        gridloop.connect_loop(world, grid, fleets, controller, recorder, shares)
        world.run(until=2700, print_progress=False)
    return gridloop.Results(out)


def test_the_controller_hears_of_no_state_and_plans_alike(made, tmp_path, monkeypatch):
    whole = gridloop.run(made)
    heard = []
    sent = []
    advance = gridloop.ControllerSimulator.advance
    exchange = GatewayClient._exchange
    get_data = Simulator.get_data

    def spied(simulator, step, inputs):
        heard.append(inputs)
        advance(simulator, step, inputs)
        sent.append(simulator.output("Controller", "set_points"))

    monkeypatch.setattr(gridloop.ControllerSimulator, "advance", spied)
    monkeypatch.setattr(GatewayClient, "_exchange", lambda *call: heard.append(exchange(*call)) or heard[-1])
    monkeypatch.setattr(Simulator, "get_data", lambda *call: json.loads(json.dumps(get_data(*call), allow_nan=False)))
    assert_same_plans(run_by_hand(made, tmp_path / "out"), whole)
    assert heard[0]["Controller"].keys() == {"census", "measurements"}
    assert len(heard) > whole.summary["rounds"]
    assert not re.search(PRIVATE, json.dumps(heard, default=lambda array: "numbers"))
    assert sent == [{}] * 3


def test_some_fleets_may_stay_with_the_controller_which_may_step_less_often(made, tmp_path):
    made["time"]["step"] = "5min"
    step = {"step": "15min"}
    apart = run_by_hand(made, tmp_path / "out", control=step, group=step, grouped=1)
    assert np.allclose(power(apart), power(gridloop.run(made, changes={"control.step": "15min"})), atol=1e-5)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"together": False}, "within `with world.group"),
        ({"devices_too": True}, "Start only the controller and the groups"),
        ({"control": {"method": "central"}}, "only admm plans with groups"),
        ({"control": {"correct_every": "15min"}}, "correct_every needs the states"),
        ({"control": {"step": "30min"}}, 'Create it with step="30'),
        ({"group": {"name": "twin"}}, "Two simulators hold a group 'twin'"),
        ({"group": {"listen": "127.0.0.1:80"}}, "without a port"),
    ],
)
def test_a_world_that_cannot_work_is_explained(made, tmp_path, keys, words):
    with pytest.raises(gridloop.InputError, match=words):
        run_by_hand(made, tmp_path / "out", **keys)
    gc.collect()  # mosaik leaves tasks behind, which complain when they are collected.


def test_the_side_connection_answers_only_with_its_key():
    server = GatewayServer(Gateway(None), "127.0.0.1")
    request = b'\n{"window": {"start_s": 0, "step_s": 900, "slots": 4}}\n'
    for key, answer in ((b"0" * 32, b""), (server.key.encode(), b'{"slots":0}\n')):
        with socket.create_connection(server.address.split(":"), 10) as connection:
            connection.sendall(key + request)
            assert connection.recv(100) == answer
    server.close()


@pytest.mark.slow
def test_a_controller_in_its_own_process_is_sent_no_state(made, monkeypatch):
    steps = []
    start = SimulatorLink.start

    async def tapped(*arguments, **keys):
        proxy = await start(*arguments, **keys)
        send = proxy.send
        proxy.send = lambda request: steps.append(request) or send(request)
        return proxy

    monkeypatch.setattr(SimulatorLink, "start", tapped)
    apart = gridloop.run(made, changes={"simulators.controller.cmd": True, "communication.transport": "processes"})
    assert_same_plans(apart, gridloop.run(made))
    inputs = [request[1][1]["Controller"] for request in steps if request[0] == "step"]
    assert [each.keys() for each in inputs] == [{"census", "measurements"}] * 3
    assert not re.search(PRIVATE, json.dumps(inputs))


@pytest.mark.slow
def test_a_group_in_a_process_of_its_own(made, tmp_path):
    script = tmp_path / "group.py"
    script.write_text("import gridloop, mosaik_api_v3\nmosaik_api_v3.start_simulation(gridloop.GroupSimulator())")
    config = {"Group": {"cmd": f"%(python)s {script} %(addr)s"}}
    assert_same_plans(run_by_hand(made, tmp_path / "out", grouped=1, config=config), gridloop.run(made))
