"""What the tests of links build on: waiting for conditions, a clock that the test turns, and a Modbus device."""

import asyncio
import os
import shutil
import socket
import socketserver
import struct
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest

from controllers.mpc.controller import RecedingHorizon
from mosaik_adapters.hardware.bench import Bench
from mosaik_adapters.hardware.bridge import LinkSettings
from mosaik_adapters.hardware.settings import HardwareTable
from mosaik_adapters.pacing.clock import Pace
from scenarios import run

PEERS = Path(__file__).resolve().parents[1] / ".peers"
PATIENCE_S = 300


def until(condition):
    """The first true value of `condition`. The limit only keeps a broken test from hanging."""
    give_up = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < give_up, "the condition never came true"
        time.sleep(0.04)
    return value


async def eventually(condition):
    """`until`, for a test that shares its event loop with the link."""
    give_up = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < give_up, "the condition never came true"
        await asyncio.sleep(0.01)
    return value


class QuickTerms(LinkSettings):
    poll_s = 0.02
    answer_s = 60


def terms(**hardware):
    """For a link on its own: it polls fast, and nothing runs out unless the test says so."""
    patient = {"stale_after": "1h", "revert_after": "1h", "follow_within": "1h", "wait": f"{PATIENCE_S}s"}
    return QuickTerms(HardwareTable.parse(patient | hardware, "hardware"), 3600)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def program(name):
    found = shutil.which(name, path=os.pathsep.join([str(PEERS / "bin"), os.environ["PATH"]]))
    return found or pytest.skip(f"needs {name}; .ci/peers installs it")


@contextmanager
def in_background(work):
    """Runs a coroutine in a thread of its own, and cancels it afterwards."""
    loop = asyncio.new_event_loop()
    task = loop.create_task(work)

    def live():
        with suppress(asyncio.CancelledError), asyncio.Runner(loop_factory=lambda: loop) as runner:
            runner.get_loop().run_until_complete(task)

    thread = threading.Thread(target=live, daemon=True)
    thread.start()
    try:
        yield
    finally:
        if not task.done():
            loop.call_soon_threadsafe(task.cancel)
        thread.join(PATIENCE_S)


class Rig:
    """Runs a scenario with hardware under a script: a generator that acts within an interval and yields to end it.

    `set_points`, by device, replace the controller's from the next interval on. A value is kW + j kvar.
    """

    def __init__(self, monkeypatch):
        self.monkeypatch = monkeypatch
        self.set_points = {}
        self.seen = []
        opening = Bench.open
        planning = RecedingHorizon.step

        def open_and_keep(bench, *arguments):
            self.bench = bench
            opening(bench, *arguments)

        def plan_and_replace(horizon, step, states, *arguments):
            orders, report = planning(horizon, step, states, *arguments)
            self.seen.append([name for state in states.values() for name in state.name])
            for message in orders.values():
                if (names := message.name) and all(name in self.set_points for name in names):
                    powers = [complex(self.set_points[name]) for name in names]
                    message.p_kw = np.real(powers)
                    message.q_kvar = np.imag(powers)
            return orders, report

        monkeypatch.setattr(Bench, "open", open_and_keep)
        monkeypatch.setattr(RecedingHorizon, "step", plan_and_replace)
        monkeypatch.setattr(LinkSettings, "poll_s", 0.05)
        # Steps that are due when the script says need no warm start.
        monkeypatch.setattr("scenarios.world.warm_up", lambda *_, **__: None)
        monkeypatch.setattr("scenarios.world.gc", Mock())

    def bridge(self, name):
        return next(bridge for bridge in self.bench.bridges.values() if name in bridge.names)

    def run(self, study, script, steps, **hardware):
        async def reach(pace, simulated_s):
            if simulated_s % 900:
                next(script, None)
            return time.monotonic()

        self.monkeypatch.setattr(Pace, "reach", reach)
        patient = {"stale_after": "1h", "revert_after": "1h", "follow_within": "1h", "wait": f"{PATIENCE_S}s"}
        changes = {"time.duration": f"{15 * steps}min", "realtime.speed": 1, "hardware": patient | hardware}
        results = run(study, changes=changes)
        assert next(script, "finished") == "finished", "the run ended before its script"
        return results


_TIMERS = {
    "WSetRvrtTms": "WSetEna",
    "WMaxLimPct_RvrtTms": "WMaxLim_Ena",
    "VArPct_RvrtTms": "VArPct_Ena",
    "InOutWRte_RvrtTms": "StorCtl_Mod",
}


class Inverter(socketserver.ThreadingTCPServer):
    """A SunSpec device that shares no code with ours: pysunspec2 lays out its registers, at the second base address.

    `mode` is "well", "down", "slow" or "rubbish". Points in `deaf` ignore what is written to them, and a write to one
    in `refused` gets an exception. `log` has each point that was written, with its raw value. Timers go by reads
    and not by time: `timer` is "counts", "runs out" for one that shows only by that, or "stored" for a dead one.
    `elsewhere` is what it does when asked for an address that it lacks: "refuses", "is silent" or "hangs up".
    """

    daemon_threads = True
    BASE = 50_000

    def __init__(self, points, deaf=(), timer="counts", elsewhere="refuses"):
        super().__init__(("127.0.0.1", 0), _Modbus)
        self._layout = pytest.importorskip("sunspec2.device", reason="needs pysunspec2").Model
        self.port = self.server_address[1]
        self.mode = "well"
        self.requests = 0
        self.writes = 0
        self.timer = timer
        self.elsewhere = elsewhere
        self.deaf = set(deaf)
        self.refused = set()
        self.log = []
        self.places = {}
        self._reads = 0
        self.data = bytearray(b"SunS")
        self._spans = {}
        for number, values in points.items():
            start = len(self.data)
            self.data += self._layout(number).get_mb()
            self._spans[number] = slice(start, len(self.data))
            self.data[start : start + 4] = struct.pack(">2H", number, (len(self.data) - start) // 2 - 2)
            self.set(number, **values)
            for name, point in self.model(number).points.items() if number in (123, 124, 704) else ():
                self.places[name] = slice(start + 2 * point.offset, start + 2 * (point.offset + point.len))
        self.data += b"\xff\xff\0\0"
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def __exit__(self, *_):
        self.mode = "down"
        self.shutdown()
        self.server_close()

    def model(self, number):
        return self._layout(number, data=bytes(self.data[self._spans[number]]))

    def get(self, name, number=704):
        """A point, scaled."""
        return self.model(number).points[name].cvalue

    def raw(self, name):
        return int.from_bytes(self.data[self.places[name]], signed=True)

    def write(self, span, data):
        """False if it refuses."""
        names = [name for name, place in self.places.items() if span.start <= place.start < span.stop]
        if self.refused.intersection(names):
            return False
        after = self.data.copy()
        after[span] = data
        for name in names:
            self.log.append((name, int.from_bytes(after[self.places[name]], signed=True)))
            if name not in self.deaf:
                self.data[self.places[name]] = after[self.places[name]]
        self.writes += 1
        self._reads = 0
        return True

    def tick(self):
        """Before each read. The first after a write sees a timer at its start."""
        for name in ("WSet", "VarSet", "WMaxLimPct") if 704 in self._spans and self.timer != "runs out" else ():
            left = self.raw(f"{name}RvrtTms") - min(self._reads, 9) * (self.timer == "counts")
            self.data[self.places[f"{name}RvrtRem"]] = max(left, 0).to_bytes(4)
        for timer, enable in _TIMERS.items() if self.timer == "runs out" and self._reads else ():
            if timer in self.places and 0 < self.raw(timer) < 10:
                self.data[self.places[enable]] = bytes(2)
        self._reads += 1

    def set(self, number, **raw):
        model = self.model(number)
        for name, value in raw.items():
            point = model.points[name]
            start = self._spans[number].start + 2 * point.offset
            point.value = value
            self.data[start : start + 2 * point.len] = point.get_mb()


class _Modbus(socketserver.BaseRequestHandler):
    def handle(self):
        device = self.server
        with suppress(OSError):
            while len(head := self.request.recv(7, socket.MSG_WAITALL)) == 7:
                request = self.request.recv(int.from_bytes(head[4:6]) - 1, socket.MSG_WAITALL)
                device.requests += 1
                astray = int.from_bytes(request[1:3]) < device.BASE
                if device.mode == "down" or (astray and device.elsewhere == "hangs up"):
                    return
                if astray and device.elsewhere == "is silent":
                    continue
                until(lambda: device.mode != "slow")
                answer = self._answer(request)
                frame = head[:4] + (len(answer) + 1).to_bytes(2) + head[6:] + answer
                self.request.sendall(frame[:7] + b"\x03\x02garbage" if device.mode == "rubbish" else frame)

    def _answer(self, request):
        device = self.server
        function, address, count = struct.unpack(">B2H", request[:5])
        span = slice(2 * (address - device.BASE), 2 * (address - device.BASE + count))
        if span.start < 0 or span.stop > len(device.data):
            return bytes([function | 0x80, 2])
        if function == 3:
            device.tick()
            return bytes([3, 2 * count]) + device.data[span]
        return request[:5] if device.write(span, request[6:]) else bytes([function | 0x80, 3])
