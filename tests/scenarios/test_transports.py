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
import time
from base64 import b64decode
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from feeders import feeder, scenario
from groups_apart import PRIVATE, SESSIONS, Loop, Threaded, assert_partial, assert_same_plans
from samples import SAMPLES

import gridloop
from controllers.communication.settings import CommunicationTable
from controllers.communication.transport import processes
from controllers.communication.transport.groups import Grouping
from controllers.communication.transport.packets import Packet
from controllers.communication.transport.settings import PASSWORD

ROOT = Path(gridloop.__file__).parents[1]
PATH = os.pathsep.join([str(ROOT / ".peers/bin"), os.environ["PATH"], "/usr/sbin"])
PATIENCE_S = 120


def until(condition):
    give_up = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < give_up
        time.sleep(0.02)


@pytest.mark.parametrize("agent", sorted(SAMPLES.keys() - {"connection"}))
def test_every_kind_plans_in_groups_as_in_one_process(tmp_path, monkeypatch, agent):
    monkeypatch.setattr(processes, "Worker", Threaded)
    tables, changes = SAMPLES[agent](np.random.default_rng(2))
    made = scenario(tmp_path, **tables)
    changes = changes | {"time.duration": "30min", "control.forecast": "noisy", "communication.groups": "bus"}
    changes["control.branch_and_bound"] = False  # It would need the devices' models.
    apart = gridloop.run(made, changes=changes | {"communication.transport": "processes"})
    assert_same_plans(apart, gridloop.run(made, changes=changes), on_the_wire=agent != "own")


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
        yield from (b"\xff\x00", b"[]", b"[" * 5000, data[:-5], data.replace(b'"version":2', b'"version":1'))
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
    assert {key.split()[0] for each in messages for key in each["body"]} <= {
        *("groups", "key", "window", "nodes", "fleets", "devices", "contexts", "components", "lost", "starts"),
        *("prices", "penalty", "shortfall_penalty", "halpern_weight", "restart", "label"),
        *("totals", "step", "drift", "private", "least", "changed", "ratings", "bounds", "sums"),
        *("schedules", "headroom", "keep", "valid_slots"),
    }
    committed = [each["body"]["schedules"] for each in messages if each["kind"] == "commit"]
    assert {type(label) for labels in committed for label in labels.values()} == {str}
    sealed = [each["body"]["devices"] for each in messages if "devices" in each["body"]]
    assert [part.keys() for part in sealed] == [{"key", "sealed"}] * 16, "states and set-points, of 2 groups in 4 steps"
    readable = b"".join([*map(str.encode, heard), *(b64decode(part["sealed"]) for part in sealed)])
    assert not re.search(f"{PRIVATE}|p_kw|car0".encode(), re.sub(rb'"(sealed|float64|key)":"[^"]*"', b"", readable))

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
