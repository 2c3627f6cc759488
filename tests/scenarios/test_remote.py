"""Simulators in other processes and behind a port: the same results, and no hang or false success when they fail."""

import asyncio
import os
import signal
import socket
import subprocess
import sys
import threading
from base64 import b64encode
from importlib.metadata import version

import pandas as pd
import pytest
from feeders import crowd, scenario
from rig import PATIENCE_S, free_port, in_background

from mosaik_adapters import ControllerSimulator
from mosaik_adapters.recording.mirror import put_new_files
from mosaik_adapters.recording.recording import Recording
from scenarios import InputError, Results, RunError, run
from scenarios.remote import host
from scenarios.remote.link import SimulatorLink
from scenarios.remote.parcel import unpack

PARTS = ("grid", "devices", "controller", "recorder")


@pytest.fixture
def study(tmp_path):
    outage = {"kind": "line_out", "line": 4, "at": "2024-01-16 19:00", "until": "2024-01-16 19:30"}
    devices = {"battery": [{"bus": 14}], "pv": [{"bus": 23}]}
    return scenario(tmp_path, sessions=crowd(), control={"forecast": "noisy"}, event=[outage], **devices)


@pytest.fixture
def port():
    """Of a simulator that waits in a thread, where a test can break it."""
    listener = socket.create_server(("127.0.0.1", 0))

    async def serve():
        async with await asyncio.start_server(host.attend, sock=listener):
            await asyncio.Event().wait()

    with in_background(serve()):
        yield listener.getsockname()[1]


@pytest.fixture
def links(monkeypatch):
    started = []
    start = SimulatorLink.start
    monkeypatch.setattr(
        SimulatorLink, "start", lambda link, *arguments: started.append(link) or start(link, *arguments)
    )
    return started


def assert_same(ours, theirs):
    assert ours.summary | {"step_s_median": 0} == theirs.summary | {"step_s_median": 0}
    for name in ours.summary["tables"]:
        tables = (
            results.table(name).drop(columns=["solve_s", "wall_s"], errors="ignore") for results in (ours, theirs)
        )
        pd.testing.assert_frame_equal(*tables, check_exact=True)


def assert_unfinished(folder, steps):
    results = Results(folder)
    assert (results.summary["complete"], results.summary["steps"], len(results.grid)) == (False, steps, steps)


def assert_gone(process_id):
    with pytest.raises(ProcessLookupError):
        os.kill(process_id, 0)


@pytest.mark.slow
def test_a_controller_in_another_process_gives_the_same_results(study, links, tmp_path, monkeypatch):
    (tmp_path / "numpy.py").write_text("raise SystemExit('a file beside the scenario was run')")
    monkeypatch.chdir(tmp_path)
    assert_same(run(study), run(study, changes={"simulators.controller.cmd": True}))
    assert_gone(links[0]._proxy._process[0].pid)


@pytest.mark.slow
def test_all_four_on_a_host_that_has_none_of_the_files_give_the_same_results(study, tmp_path):
    (elsewhere := tmp_path / "elsewhere").mkdir()
    command = [sys.executable, "-m", "scenarios", "simulator", "--listen", str(port := free_port())]
    with subprocess.Popen(command, cwd=elsewhere, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert f"127.0.0.1:{port}" in server.stdout.readline()
            with socket.create_connection(("127.0.0.1", port)) as stray:
                stray.sendall(b"\0\0\0\2hi")
            assert_same(run(study), run(study | {"simulators": {part: {"connect": port} for part in PARTS}}))
        finally:
            server.kill()
    assert not list(elsewhere.iterdir())


def test_a_remote_controller_keeps_to_the_clock_too(study, port, monkeypatch):
    monkeypatch.setattr(host.gc, "freeze", lambda: None)
    results = run(study, changes={"simulators.controller.connect": port, "realtime.speed": 1e11, "time.duration": "1h"})
    assert results.summary["deadline_misses"] == 4 and (results.steps.latency_s > results.steps.solve_s).all()


@pytest.mark.parametrize(("fault", "message"), [("raises", "failed .KeyError: 'oops'"), ("hangs", "no answer in 1 s")])
def test_a_remote_controller_that_raises_or_hangs_fails_the_run(
    study, port, links, tmp_path, monkeypatch, fault, message
):
    advance = ControllerSimulator.advance
    add = Recording.add_interval
    released = threading.Event()

    def faulty(self, step, inputs):
        if step == 5:
            released.wait() if fault == "hangs" else {}["oops"]
        advance(self, step, inputs)

    def impatient_at_the_fault(self, step, *arguments):
        add(self, step, *arguments)
        vars(links[0].limits)["timeout"] = 1 if step == 4 and fault == "hangs" else PATIENCE_S

    monkeypatch.setattr(ControllerSimulator, "advance", faulty)
    monkeypatch.setattr(Recording, "add_interval", impatient_at_the_fault)
    try:
        with pytest.raises(RunError, match=f"The controller at 127.0.0.1:{port} .*{message}"):
            run(study, tmp_path / "out", changes={"simulators.controller.connect": port})
    finally:
        released.set()
    assert_unfinished(tmp_path / "out", 5)


@pytest.mark.slow
@pytest.mark.parametrize(("fault", "message"), [("SIGKILL", "has ended"), ("SIGSTOP", "gave no answer")])
def test_a_controller_process_that_is_killed_or_frozen_fails_the_run(
    study, links, tmp_path, monkeypatch, fault, message
):
    add = Recording.add_interval

    def strike(self, step, *arguments):
        add(self, step, *arguments)
        if step == 2:
            os.kill(links[0]._proxy._process[0].pid, getattr(signal, fault))
            vars(links[0].limits)["timeout"] = 1 if fault == "SIGSTOP" else 10 * PATIENCE_S

    monkeypatch.setattr(Recording, "add_interval", strike)
    with pytest.raises(RunError, match=f"The controller process {message}"):
        run(study, tmp_path / "out", changes={"simulators.controller.cmd": True})
    assert_unfinished(tmp_path / "out", 3)
    assert_gone(links[0]._proxy._process[0].pid)


def test_a_remote_recorder_hands_over_the_finished_steps_of_a_failed_run(study, port, tmp_path, monkeypatch):
    advance = ControllerSimulator.advance
    monkeypatch.setattr(
        ControllerSimulator, "advance", lambda self, step, inputs: advance(self, step + 0 // (step < 5), inputs)
    )
    with pytest.raises(RunError, match="ZeroDivisionError"):
        run(study, tmp_path / "out", changes={"simulators.recorder.connect": port})
    assert_unfinished(tmp_path / "out", 5)


def test_a_host_that_is_not_there_is_named(study):
    with pytest.raises(RunError, match=r"The grid at 127.0.0.1:\d+ cannot be reached"):
        run(study, changes={"simulators.grid.connect": free_port()})


@pytest.mark.parametrize(
    "place", [{"cmd": "touch ran"}, {"cmd": ["touch", "ran"]}, {"python": "os:abort"}, "touch ran"]
)
def test_a_scenario_cannot_name_a_command_line(study, place):
    with pytest.raises(InputError, match=r"simulators\.controller"):
        run(study | {"simulators": {"controller": place}})


def test_neither_end_of_a_link_reaches_outside_its_folder(tmp_path):
    (inside := tmp_path / "inside").mkdir()
    (tmp_path / "private.csv").write_text("time,price\n")
    grid = {"grid": {"source": "pandapower:case9"}}
    content = b64encode(b"x").decode()
    for tables, files in (
        (grid, {"../planted": content}),
        (grid | {"price": {"file": "../private.csv"}}, {}),
        ({"grid": {"source": str(tmp_path / "private.csv")}}, {}),
    ):
        with pytest.raises(InputError, match="only the files that the run sends"):
            unpack({"version": version("gridloop"), "scenario": tables, "files": files}, inside)
    with pytest.raises(RunError, match="no part of a table"):
        put_new_files(inside, {"parts": {"../planted": content}, "summary": None})
    assert not (tmp_path / "planted").exists()
