"""`gridloop watch`, on runs that the tests themselves hold back and let go."""

import http.client
import json
import os
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import pytest
from browser import CHROMIUM, chromium
from feeders import crowd, scenario
from rig import until

from controllers.mpc.controller import RecedingHorizon
from mosaik_adapters.recording.lock import locked
from scenarios import InputError, run
from scenarios.watch.server import WatchServer

NAME = "</script><img src=x onerror=alert(1)>"


@contextmanager
def watching(folder):
    with WatchServer(folder) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def ask(port, path="/", method="GET", **headers):
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request(method, path, headers=headers)
        answer = connection.getresponse()
        return answer.status, answer.read().decode()


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("watched")
    return run(scenario(folder, sessions=crowd(2), time={"duration": "1h"}), folder / "out").folder


@pytest.mark.slow
@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium, which .ci/browser installs")
def test_a_browser_sees_the_page_advance_from_before_the_run_to_its_end(tmp_path, monkeypatch):
    made = scenario(tmp_path, sessions=[(NAME, 14, 0, 1, 5, 11), *crowd(2)], time={"duration": "2h"})
    gates = {2: threading.Event(), 5: threading.Event()}
    step = RecedingHorizon.step

    def held_back(self, number, *rest):
        assert number not in gates or gates[number].wait(300)
        return step(self, number, *rest)

    monkeypatch.setattr(RecedingHorizon, "step", held_back)
    monkeypatch.setattr("mosaik_adapters.recording.recording.FLUSH_EVERY_S", 0.0)
    monkeypatch.setattr("scenarios.watch.following.REST_FACTOR", 0)
    with watching(tmp_path / "out") as server, chromium() as tab, ThreadPoolExecutor(1) as pool:

        def text(selector):
            return tab.evaluate(f"document.querySelector('{selector}').innerText")

        def last_time_drawn():
            return tab.evaluate("document.querySelector('.plot').layout.xaxis.range[1]")

        tab.go_online()
        tab.visit(server.url)
        assert "No run yet" in text("h1") and not (tmp_path / "out").exists()
        running = pool.submit(run, made, tmp_path / "out")
        try:
            until(lambda: text("header .quiet").startswith("2 steps"))
            assert "Step 2 of 8" in text("#live")
            earlier = last_time_drawn()
            gates[2].set()
            until(lambda: text("header .quiet").startswith("5 steps"))
            assert last_time_drawn() > earlier and "19:00" in text("#moment")
            tab.evaluate("document.querySelector('.plot').dispatchEvent(new Event('pointerdown'))")
        finally:
            for gate in gates.values():
                gate.set()
        assert running.result().summary["complete"]
        until(lambda: "Finished" in text("#live"))
        assert text("header .quiet").startswith("5 steps")
        tab.evaluate("document.querySelector('#live button').click()")
        until(lambda: text("header .quiet").startswith("8 steps"))
        assert NAME in tab.evaluate("document.querySelector('main').textContent")
        assert tab.complaints == []
        assert set(tab.requests) == {server.url + path for path in ("", "status", "plotly.js")}


def test_it_serves_the_page_alone_and_only_under_its_own_name(finished):
    with watching(finished) as server:
        address, port = server.server_address
        assert address == "127.0.0.1"
        assert "admm on grid.json" in ask(port, Host="localhost:9")[1]
        for path in ("/summary.json", "/scenario.toml", "/../grid.json", "/%2e%2e/grid.json", "/report.html"):
            assert ask(port, path)[0] == 404
        for host in ("example.org", f"localhost.example.org:{port}", f"127.0.0.1:{port}@example.org", ""):
            assert {ask(port, path, Host=host)[0] for path in ("/", "/status", "/plotly.js")} == {403}
        assert {ask(port, method=method)[0] for method in ("POST", "PUT", "DELETE")} == {501}


def test_it_changes_nothing_and_needs_no_lock(finished):
    def stamps():
        return {path: path.stat().st_mtime_ns for path in (finished, *finished.rglob("*"))}

    with locked(finished):
        before = stamps()
        with watching(finished) as server:
            assert "Finished, after 4 steps" in ask(server.server_address[1])[1]
        assert stamps() == before


def test_a_silent_run_and_damaged_results_are_named(finished, tmp_path):
    summary = json.loads((finished / "summary.json").read_text()) | {"complete": False}
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    os.utime(tmp_path / "summary.json", (0, 0))
    with watching(tmp_path) as server:
        assert "may have stopped" in ask(server.server_address[1], "/status")[1]
        assert "The results cannot be read" in ask(server.server_address[1])[1]


def test_a_file_a_comparison_and_a_taken_port_are_refused(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(InputError, match="Choose another"):
        WatchServer(tmp_path, taken.getsockname()[1])
    (tmp_path / "comparison.json").write_text("{}")
    for place, remedy in ((tmp_path, "one of them"), (tmp_path / "comparison.json", "it is a file")):
        with pytest.raises(InputError, match=remedy):
            WatchServer(place)


@pytest.mark.slow
def test_the_command_prints_its_address_and_ends_quietly(finished):
    command = [sys.executable, "-m", "gridloop", "watch", str(finished)]
    heard = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.default_int_handler)}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **heard) as process:
        try:
            port = int(process.stdout.readline().rpartition(":")[2].partition("/")[0])
            assert json.loads(ask(port, "/status")[1])["complete"]
        finally:
            process.send_signal(signal.SIGINT)
        assert (process.wait(60), process.stderr.read()) == (0, "")
