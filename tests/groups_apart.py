"""What the tests of agents in groups share."""

import threading

import numpy as np
import pandapower as pp
import pandas as pd
from feeders import START, crowd, feeder, power

import gridloop
from controllers.communication.transport.server import Server
from controllers.mpc.groups.hosted import HostedGroup

SESSIONS = [(name, bus, 0, 3.25 + k % 2 / 2, 8.765, kw) for k, (name, bus, *_, kw) in enumerate(crowd(8))]
PRIVATE = r"remaining_kwh|energy_kwh|departure|stored_kwh|modes_c"
"""Fields of states, of which no message to the controller and nothing readable on a broker may hold any."""


class Threaded:
    """In place of a worker's process: the same server and the same bytes, without the seconds that a start takes."""

    ended = False

    def __init__(self, name, received, left):
        self.name = name
        self.received = received
        self.left = left
        self.server = Server([name], HostedGroup, lambda group, data: self.ended or self.send(data))
        self.outbox = self
        threading.Thread(target=self.server.serve, daemon=True).start()

    def send(self, data):
        self.received(data)

    def put(self, data):
        self.server.receive(data)

    def kill(self):
        self.ended = True
        self.left(self.name)

    def end(self):
        self.server.stop()


def assert_same_plans(apart, whole, on_the_wire=True):
    assert np.allclose(power(apart), power(whole), atol=1e-5)
    assert np.allclose(power(apart, "q_kvar"), power(whole, "q_kvar"), atol=1e-5)
    assert apart.steps.status.tolist() == whole.steps.status.tolist()
    assert apart.summary["notices"].keys() == whole.summary["notices"].keys()
    assert (apart.summary["wire_bytes"] > 0, whole.summary["wire_bytes"]) == (on_the_wire, 0)


class Loop:
    """A controller of eight vehicles, whose set-points pandapower judges."""

    def __init__(self, made):
        self.controller = gridloop.GridController({key: value for key, value in made.items() if key != "ev"})
        self.transport = self.controller.horizon.channel.transport
        self.time = START
        self.need = {name: kwh for name, _, _, _, kwh, _ in SESSIONS}

    def step(self, interruption=None, before="prox", **keys):
        """`interruption` is called just `before` the first call of that kind."""
        call = self.transport.call
        pending = [interruption] if interruption else []

        def interrupted(kind, *arguments):
            if kind == before and pending:
                pending.pop()()
            return call(kind, *arguments)

        self.transport.call = interrupted
        leave = START + pd.Timedelta(hours=2)
        cars = [
            gridloop.EvState(name=name, bus=bus, max_kw=11, remaining_kwh=self.need[name], departure=leave)
            for name, bus, *_ in SESSIONS
        ]
        result = self.controller.step(self.time, devices=cars, **keys)
        del self.transport.call
        assert not pending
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
