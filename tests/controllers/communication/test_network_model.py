"""A user's model of the network decides the fate of each message."""

import numpy as np
import pytest
from feeders import crowd, power, scenario

import gridloop


class Scripted(gridloop.NetworkModel):
    timeout_rounds = 5

    def __init__(self, decide):
        self.decide = decide
        self.seen = []

    def delay(self, message):
        self.seen.append(message)
        return self.decide(message)


def test_it_is_asked_once_about_each_message_that_is_sent_and_is_obeyed():
    delays = {"0": 0.9, "1": 2.5, "2": None, "3": 6}
    network = Scripted(lambda message: delays[message.receiver])
    channel = gridloop.Channel(network=network, log=True, loss=0.9)
    box = channel.star(5).broadcast("price", np.zeros((5, 3)))
    arrived = []
    for number in range(8):
        channel.begin_round()
        box.send(1.0, (np.arange(5) < 4) & (number == 0))
        arrived += [(agent, number) for agent in np.flatnonzero(box.fresh)]
    assert arrived == [(0, 0), (1, 2)]
    assert [message.fate for message in channel.log] == ["delivered", "late", "lost", "lost"]
    assert {(m.sender, m.sender_bus, m.round, m.topic, m.bytes) for m in network.seen} == {
        ("coordinator", None, 1, "price", 24)
    }
    assert [message.receiver for message in network.seen] == ["0", "1", "2", "3"]


FILE = """
import gridloop

class Shadow(gridloop.NetworkModel):
    def __init__(self, bus, answer=None):
        self.bus = bus
        self.answer = answer

    def delay(self, message):
        if self.answer == "fail":
            return 1 / 0
        return self.answer if self.bus in (message.sender_bus, message.receiver_bus) else 0
"""


def shadowed(tmp_path, model="Shadow", **parameters):
    (tmp_path / "network.py").write_text(FILE)
    network = {"model": model, "file": str(tmp_path / "network.py"), "parameters": parameters}
    return scenario(tmp_path, sessions=crowd(), time={"duration": "30min"}, communication={"network": network})


def test_a_bus_that_it_never_reaches_is_as_in_an_outage(tmp_path):
    made = shadowed(tmp_path, bus=13)
    modelled = gridloop.run(made)
    cut = gridloop.run(made | {"communication": {"outage": [{"buses": [13]}]}})
    assert modelled.steps.status.tolist() == ["partial"] * 2
    assert modelled.steps.unreached.tolist() == cut.steps.unreached.tolist() == [2, 2]
    assert np.allclose(power(modelled)[["car1", "car5"]], power(cut)[["car1", "car5"]])
    assert modelled.summary["violation_steps"] == 0


def test_delays_cost_rounds_and_change_no_plan(tmp_path):
    made = shadowed(tmp_path, bus=13, answer=1)
    slow = gridloop.run(made)
    perfect = gridloop.run(made | {"communication": {}})
    assert np.allclose(power(slow), power(perfect), atol=1e-6)
    assert slow.summary["rounds"] == 3 * perfect.summary["rounds"]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"bus": 13, "answer": -1}, "Shadow.delay: it gave -1"),
        ({"bus": 13, "answer": "soon"}, "Return a number of rounds"),
        ({"bus": 13, "answer": "fail"}, r"ZeroDivisionError.*network.py, line 11"),
        ({"buss": 13}, "communication.network.*buss"),
        ({"model": "Shade"}, "no subclass of gridloop.NetworkModel called 'Shade'"),
    ],
)
def test_its_faults_are_named(tmp_path, keys, words):
    with pytest.raises(gridloop.InputError, match=words):
        gridloop.run(shadowed(tmp_path, **keys))
