"""What the tests of an outside plant build on: its tables, a plant in plain pandapower, and independent peers."""

import copy
import socket
import sys
import threading
import time
from contextlib import contextmanager

import pandapower as pp
import pytest
from rig import PATIENCE_S, PEERS, in_background, until

from scenarios.emulation import emulate
from scenarios.scenario import read_scenario
from scenarios.study import prepare


def free_udp_port():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def villas():
    """The formats and samples of the package villas-node."""
    if str(PEERS / "python") not in sys.path:
        sys.path.append(str(PEERS / "python"))
    reason = "needs villas-node; .ci/peers installs it"
    return (pytest.importorskip(f"villas.node.{module}", reason=reason) for module in ("formats", "sample"))


@contextmanager
def emulators(study, *quirks):
    ready = threading.Event()
    with in_background(emulate(prepare(read_scenario(study)), lambda _: ready.set(), quirks)):
        assert ready.wait(PATIENCE_S)
        yield


class VillasPeer:
    """The plant's end of the wire, on villas-node's own code. The test says when it sends."""

    def __init__(self, form="villas.human"):
        formats, self._samples = villas()
        self.form = form
        self._format = formats.VillasHuman() if form == "villas.human" else formats.Protobuf()
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.bind(("127.0.0.1", 0))
        self.socket.settimeout(PATIENCE_S)
        self.run_port = free_udp_port()
        self.table = {"protocol": "villas", "format": form, "listen": self.run_port}
        self.table["connect"] = self.socket.getsockname()[1]
        self.sequence = 0

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def datagram(self, values, ago_s=0.0):
        self.sequence += 1
        stamp = self._samples.Timestamp.fromtimestamp(time.time() - ago_s)
        sample = self._samples.Sample(ts_origin=stamp, sequence=self.sequence, data=[float(one) for one in values])
        return self._format.dumps([sample]).encode() if self.form == "villas.human" else self._format.dumpb([sample])

    def post(self, *datagrams):
        for data in datagrams:
            self.socket.sendto(data, ("127.0.0.1", self.run_port))

    def receive(self):
        data = self.socket.recv(65_535)
        (sample,) = self._format.loads(data.decode()) if self.form == "villas.human" else self._format.loadb(data)
        return sample

    def drain(self):
        """The samples that are waiting."""
        self.socket.setblocking(False)
        waiting = []
        try:
            while True:
                waiting.append(self.receive())
        except BlockingIOError:
            self.socket.settimeout(PATIENCE_S)
        return waiting

    @contextmanager
    def greeting(self, rig, values):
        """Sends `values` until the run has opened its link."""
        over = threading.Event()

        def greet():
            while not over.wait(0.02) and not (
                hasattr(rig, "bench") and rig.bench.outside and link_of(rig)._ready.is_set()
            ):
                self.post(self.datagram(values))

        thread = threading.Thread(target=greet, daemon=True)
        thread.start()
        try:
            yield
        finally:
            over.set()
            thread.join()


def link_of(rig):
    return rig.bench.outside.link


def solved(net, loads_kw):
    """A copy of `net` with these further loads by bus, after `runpp`."""
    net = copy.deepcopy(net)
    for bus, p_kw in loads_kw.items():
        pp.create_load(net, bus, p_kw / 1e3)
    pp.runpp(net, numba=False)
    return net


def settle(means, count=8):
    """Wait until an emulator has answered the set-points, and let only what follows count."""
    for least in (count, 1):
        means.begin(0.0)
        until(lambda least=least: means._counts.max() >= least)
