"""Groups of agents in other processes: behind pipes, and behind a real mosquitto on loopback."""

import getpass
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from base64 import b64decode
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import tomli_w
from feeders import START, crowd, feeder, power, scenario
from samples import SAMPLES

import gridloop
from controllers.communication.settings import CommunicationTable
from controllers.communication.transport import processes
from controllers.communication.transport.groups import Grouping
from controllers.communication.transport.packets import Packet
from controllers.communication.transport.server import Server
from controllers.communication.transport.settings import PASSWORD
from controllers.methods.admm.hosted import HostedGroup

ROOT = Path(gridloop.__file__).parents[1]
PATH = os.pathsep.join([str(ROOT / ".peers/bin"), os.environ["PATH"], "/usr/sbin"])
PATIENCE_S = 120
SESSIONS = [(name, bus, 0, 3.25 + k % 2 / 2, 8.765, kw) for k, (name, bus, *_, kw) in enumerate(crowd(8))]


def until(condition):
    give_up = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < give_up
        time.sleep(0.02)


class Threaded:
    """In place of a worker's process: the same server and the same bytes, without the seconds that a start takes."""

    ended = False

    def __init__(self, name, received, left):
        self.received = received
        self.server = Server([name], HostedGroup.opened, lambda group, data: self.send(data))
        self.outbox = self
        threading.Thread(target=self.server.serve, daemon=True).start()

    def send(self, data):
        self.received(data)

    def put(self, data):
        self.server.receive(data)

    def end(self):
        self.server.stop()


def assert_same_plans(apart, whole):
    assert np.allclose(power(apart), power(whole), atol=1e-5)
    assert np.allclose(power(apart, "q_kvar"), power(whole, "q_kvar"), atol=1e-5)
    assert apart.steps.status.tolist() == whole.steps.status.tolist()
    assert apart.summary["notices"].keys() == whole.summary["notices"].keys()
    assert apart.summary["wire_bytes"] > 0 == whole.summary["wire_bytes"]


@pytest.mark.parametrize("agent", sorted(SAMPLES.keys() - {"connection", "own"}))
def test_every_kind_plans_in_groups_as_in_one_process(tmp_path, monkeypatch, agent):
    monkeypatch.setattr(processes, "Worker", Threaded)
    tables, changes = SAMPLES[agent](np.random.default_rng(2))
    made = scenario(tmp_path, **tables)
    changes = changes | {"time.duration": "30min", "control.forecast": "noisy", "communication.groups": "bus"}
    apart = gridloop.run(made, changes=changes | {"communication.transport": "processes"})
    assert_same_plans(apart, gridloop.run(made, changes=changes))


def test_loss_and_outages_wrap_a_transport(tmp_path, monkeypatch):
    monkeypatch.setattr(processes, "Worker", Threaded)
    faults = {"loss": 0.2, "delay": 0.3, "outage": [{"devices": ["car1"], "at": "2024-01-16 18:15"}]}
    faults["groups"] = [{"name": "one", "devices": "car0"}, {"name": "far", "buses": [13, 14]}]
    made = scenario(tmp_path, sessions=SESSIONS, time={"duration": "30min"}, communication=faults)
    whole = gridloop.run(made)
    apart = gridloop.run(made, changes={"communication.transport": "processes"})
    assert_same_plans(apart, whole)
    assert apart.steps.lost.tolist() == whole.steps.lost.tolist()
    assert apart.steps.status.tolist() == ["optimal", "partial"]


def test_malformed_stale_and_repeated_messages_change_nothing(tmp_path, monkeypatch):
    workers = []

    def spoilt(data):
        packet = Packet.decoded(data)
        arrays = {key: np.zeros(3) for key in ("prices", "totals", "private", "schedules", "changed")}
        yield from (b"\xff\x00", b"[]", b"[" * 5000, data[:-5], data.replace(b'"version":1', b'"version":2'))
        yield packet.model_copy(update={"run": "another", "kind": "prox"}).encoded()
        if packet.body.keys() & {"totals", "penalty"}:
            yield packet.model_copy(
                update={"body": packet.body | arrays, "number": packet.number + ("penalty" in packet.body)}
            ).encoded()

    class Noisy(Threaded):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            workers.append(self)

        def send(self, data):
            for each in [*spoilt(data), data, data]:
                self.received(each)

        def put(self, data):
            for each in [*spoilt(data), data, data]:
                self.server.receive(each)

    monkeypatch.setattr(processes, "Worker", Noisy)
    made = scenario(tmp_path, sessions=SESSIONS, time={"duration": "15min"})
    apart = gridloop.run(made, changes={"communication.transport": "processes"})
    assert_same_plans(apart, gridloop.run(made))
    assert min(apart.steps.dropped[0], *(worker.server.dropped for worker in workers)) > 7 * apart.summary["rounds"]


def test_groups_follow_the_grid(tmp_path):
    network = gridloop.load_grid(feeder()).network()
    assert Grouping("feeder", network).names() == ["feeder-5", "feeder-12", "feeder-22"]
    assert Grouping(2, network).names() == ["1", "2"]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"transport": "mqtt"}, "needs a broker"),
        ({"transport": "mqtt", "broker": "broker.invalid"}, "needs TLS and a password"),
        ({"transport": "mqtt", "broker": "mqtts://broker.invalid"}, "needs TLS and a password"),
        ({"broker": "mqtt://me:secret@localhost"}, PASSWORD),
        ({"groups": 0}, "a number of groups"),
        ({"groups": [{"name": "a/#", "buses": 12}]}, "name"),
        ({"groups": [{"name": "a", "buses": 12}, {"name": "b", "buses": 12}]}, "bus 12 is listed twice"),
    ],
)
def test_unsafe_or_unclear_settings_are_refused_as_they_are_read(table, words):
    with pytest.raises(gridloop.InputError, match=words):
        CommunicationTable.parse(table, "communication")


class Loop:
    """A controller of eight vehicles, whose set-points pandapower judges."""

    def __init__(self, made):
        self.controller = gridloop.GridController({key: value for key, value in made.items() if key != "ev"})
        self.transport = self.controller.horizon.channel.transport
        self.time = START
        self.need = {name: kwh for name, _, _, _, kwh, _ in SESSIONS}

    def step(self, at_first_round=None):
        call = self.transport.call
        pending = [at_first_round] if at_first_round else []

        def interrupted(kind, *arguments):
            if kind == "prox" and pending:
                pending.pop()()
            return call(kind, *arguments)

        self.transport.call = interrupted
        leave = START + pd.Timedelta(hours=2)
        cars = [
            gridloop.EvState(name=name, bus=bus, max_kw=11, remaining_kwh=self.need[name], departure=leave)
            for name, bus, *_ in SESSIONS
        ]
        result = self.controller.step(self.time, devices=cars)
        del self.transport.call
        net = feeder()
        for car in cars:
            p_kw = result.set_points[car.name].p_kw
            pp.create_load(net, car.bus, p_kw / 1e3)
            self.need[car.name] = max(self.need[car.name] - p_kw / 4, 0.0)
        pp.runpp(net, numba=False)
        assert net.res_bus.vm_pu.min() >= 0.95
        assert net.res_trafo.loading_percent.max() <= 100
        self.time += pd.Timedelta(minutes=15)
        return result


def assert_partial(result, group):
    assert result.status == "partial"
    assert np.isnan(result.figures["gap_percent"] or np.nan)
    assert group in result.notices["silent-group"]


@pytest.mark.slow
def test_a_killed_process_is_planned_around_and_started_again(tmp_path):
    loop = Loop(scenario(tmp_path, communication={"transport": "processes"}))
    with loop.controller:
        assert loop.step().status == "optimal"
        assert_partial(loop.step(loop.transport.workers["0"].process.kill), "feeder-12")
        assert loop.step().status == "optimal"
        started = [worker.process for worker in loop.transport.workers.values()]
    assert [process.poll() is not None for process in started] == [True, True]


class Mosquitto:
    def __init__(self, folder, settings="allow_anonymous true"):
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self.file = folder / "mosquitto.conf"
        self.file.write_text(
            f"user {getpass.getuser()}\nset_tcp_nodelay true\nlistener {self.port} 127.0.0.1\n{settings}\n"
        )

    def start(self):
        command = [shutil.which("mosquitto", path=PATH), "-c", self.file]
        self.process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
        assert any(line.endswith(" running\n") for line in self.process.stderr)

    def stop(self):
        self.process.kill()
        self.process.communicate()


@pytest.fixture
def ending():
    pytest.importorskip("paho.mqtt")
    if not shutil.which("mosquitto", path=PATH):
        pytest.skip("mosquitto is not installed")
    with ExitStack() as stack:
        yield stack


def start_agent(ending, file, group):
    command = [sys.executable, "-m", "gridloop", "agent", file, "--group", group]
    # A shell starts background jobs with SIGINT ignored, and their children would inherit that.
    hear_interrupts = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    process = subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, preexec_fn=hear_interrupts)
    ending.enter_context(process)
    ending.callback(process.kill)
    assert process.stdout.readline().startswith(f"Serving {group}")
    return process


@pytest.mark.slow
def test_agents_behind_a_broker(tmp_path, ending):
    """One story, since each agent takes seconds to start: a recorded run, and then a run in which things die."""
    from paho.mqtt.client import CallbackAPIVersion, Client

    broker = Mosquitto(tmp_path)
    broker.start()
    ending.callback(broker.stop)
    communication = {"transport": "mqtt", "broker": f"127.0.0.1:{broker.port}", "timeout": "60s"}
    made = scenario(
        tmp_path, sessions=SESSIONS, battery=[{"bus": 14}], time={"duration": "1h"}, communication=communication
    )
    (file := tmp_path / "study.toml").write_text(tomli_w.dumps(made))
    first = start_agent(ending, file, "feeder-12")
    second = start_agent(ending, file, "feeder-22")

    heard = []
    listener = Client(CallbackAPIVersion.VERSION2)
    listener.on_message = lambda client, data, message: heard.append(message.payload.decode())
    listener.connect("127.0.0.1", broker.port)
    listener.subscribe("#")
    listener.loop_start()
    until(lambda: heard)
    apart = gridloop.run(made)
    listener.publish("end", "{}")
    until(lambda: "{}" in heard)
    listener.disconnect()
    listener.loop_stop()
    assert_same_plans(apart, gridloop.run(made, changes={"communication.transport": "simulated"}))
    messages = [json.loads(text) for text in heard if text != "{}"]
    assert len({each["number"] for each in messages if "prices" in each["body"]}) == apart.summary["rounds"] > 20
    talk = sum(len(text) for text in heard if '"kind":"hello"' not in text) - 2
    assert talk <= apart.summary["wire_bytes"] <= sum(map(len, heard))
    assert {key for each in messages for key in each["body"]} <= {
        *("groups", "key", "sealed", "prices", "penalty", "shortfall_penalty", "halpern_weight", "restart"),
        *("totals", "step", "drift", "private", "least", "changed", "schedules"),
    }
    opened = b"".join(b64decode(each["body"].get("sealed", "")) for each in messages)
    assert opened
    assert not re.search(rb"remaining_kwh|departure|stored_kwh|8\.765", opened)

    del made["battery"]
    loop = Loop(made)
    ending.enter_context(loop.controller)

    def restart_broker():
        broker.stop()
        broker.start()

    assert loop.step().status == "optimal"
    assert loop.step(restart_broker).status == "optimal", "the calls that the broker lost are repeated"
    assert_partial(loop.step(second.kill), "feeder-22")
    assert_partial(loop.step(), "feeder-22")
    start_agent(ending, file, "feeder-22")
    until(lambda: loop.transport.gather(["feeder-22"], 0.0))
    assert loop.step().status == "optimal"
    loop.transport._timeout_s = 1.0
    assert loop.step(broker.stop).status == "no contact"
    loop.transport._timeout_s = 60.0
    stopped = time.monotonic()
    broker.start()
    until(lambda: all(loop.transport._hosts[name].heard_at > stopped for name in ("feeder-12", "feeder-22")))
    assert loop.step().status == "optimal"
    first.send_signal(signal.SIGINT)
    assert first.communicate(timeout=PATIENCE_S)[0].startswith("Answered")


@pytest.mark.slow
def test_tls_and_a_password_are_checked(tmp_path, ending, monkeypatch):
    if not (shutil.which("openssl") and shutil.which("mosquitto_passwd", path=PATH)):
        pytest.skip("openssl or mosquitto_passwd is not installed")
    for command in (
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -keyout key.pem -out ca.pem "
        "-subj /CN=test -addext subjectAltName=IP:127.0.0.1",
        "mosquitto_passwd -c -b passwords lab right",
    ):
        subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True, env=os.environ | {"PATH": PATH})
    broker = Mosquitto(
        tmp_path, f"certfile {tmp_path}/ca.pem\nkeyfile {tmp_path}/key.pem\npassword_file {tmp_path}/passwords"
    )
    broker.start()
    ending.callback(broker.stop)
    network = gridloop.load_grid(feeder()).network()

    def connect(password, **keys):
        monkeypatch.setenv(PASSWORD, password)
        table = {"transport": "mqtt", "broker": f"mqtts://127.0.0.1:{broker.port}", "username": "lab", **keys}
        transport = CommunicationTable.parse(table, "communication").transport_on(network)
        ending.callback(transport.close)
        return transport.gather([], 0.0)

    ca_file = str(tmp_path / "ca.pem")
    assert connect("right", ca_file=ca_file) == []
    for password, keys, words in (
        ("wrong", {"ca_file": ca_file}, "refuses us"),
        ("", {"ca_file": ca_file}, "password is missing"),
        ("right", {}, "failed at TLS"),
    ):
        with pytest.raises(gridloop.InputError, match=words):
            connect(password, **keys)
