"""Whole runs against the emulators, and what signals and a full disk do to a run."""

import errno
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
import tomli_w
from feeders import crowd, power, scenario
from rig import PATIENCE_S, Rig, free_port, in_background, until

from controllers.methods.admm.method import Admm
from mosaik_adapters.recording import recording
from mosaik_adapters.recording.folder import read_summary
from scenarios import Results, RunError, run
from scenarios.emulation import emulate
from scenarios.scenario import read_scenario
from scenarios.study import prepare


@pytest.fixture
def hardware():
    for library in ("pymodbus", "ocpp"):
        pytest.importorskip(library, reason="needs the extra `hardware`")


def on_free_ports(example):
    tables = read_scenario(example).plain()
    port = free_port()
    for link in tables["sunspec"]:
        link["connect" if "connect" in link else "listen"] = port
    if "ocpp" in tables:
        tables["ocpp"]["listen"] = free_port()
    return tables


@pytest.mark.slow
def test_the_lab_example_runs_against_its_emulators_as_it_does_on_models(hardware, tmp_path, monkeypatch):
    def script():
        store = rig.bridge("store")
        vehicles = rig.bridge("garage")
        for _ in range(3):
            for connector in vehicles._connectors:
                limit_kw = connector.order.standing * connector.charger.kw_per_a
                accepted = vehicles.central.stations[connector.charger.id]._sent
                until(lambda c=connector, sent=accepted: 1 in sent and sent[1][0][1] == c.order.standing)
                until(lambda c=connector, kw=limit_kw: c.meter.latest == pytest.approx(kw, abs=1e-3))
                connector.meter.begin()
            until(lambda: store.link.meter.latest == pytest.approx(store.link.order.standing, abs=2e-3))
            store.link.meter.begin()
            yield

    tables = on_free_ports("lab")
    rig = Rig(monkeypatch)
    tables["time"]["step"] = "15min"
    tables["realtime"]["speed"] = 1
    (file := tmp_path / "lab.toml").write_text(tomli_w.dumps(tables))
    command = [sys.executable, "-m", "scenarios", "emulate", str(file)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as emulators:
        try:
            assert "store: SunSpec unit 1" in emulators.stdout.readline()
            results = rig.run(tables, script(), 3)
        finally:
            emulators.kill()
    rows = results.devices.query("device != 'roof'")
    assert np.allclose(rows.p_kw, rows.set_kw, atol=2e-3) and not results.devices.stale.any()
    assert set(rig.seen[-1]) == {"store", "roof", "garage", "carport"} and results.summary["violation_steps"] == 0
    models = {key: table for key, table in tables.items() if key not in ("sunspec", "ocpp", "realtime")}
    rehearsed = power(run(models, changes={"time.duration": "45min"}))
    assert power(results).store.iloc[0] == pytest.approx(rehearsed.store.iloc[0], abs=0.1) == pytest.approx(10, abs=0.1)


@pytest.mark.slow
def test_the_server_example_leaves_its_devices_to_their_own_rule_while_nobody_writes(hardware):
    results = run(on_free_ports("sunspec-server"), changes={"time.duration": "4min", "realtime.speed": 2400})
    assert (power(results).store == 0).all() and (power(results).roof < 0).all()


def test_emulators_stay_on_loopback(hardware, gridloop, tmp_path):
    study = scenario(tmp_path, battery=[{"bus": 14}], realtime={"speed": 1})
    (file := tmp_path / "lab.toml").write_text(tomli_w.dumps(study))
    assert "nothing to emulate" in gridloop("emulate", file)[2]
    file.write_text(tomli_w.dumps(study | {"sunspec": [{"device": "battery1", "connect": "inverter.invalid:502"}]}))
    code, _, errors = gridloop("emulate", file)
    assert code == 2 and "--set sunspec.connect=127.0.0.1:PORT" in errors


@contextmanager
def watched_emulators(study, monkeypatch):
    """Gives the emulated battery's registers and the emulated charger."""
    from mosaik_adapters.hardware.ocpp.emulator import EmulatedCharger
    from mosaik_adapters.hardware.sunspec.image import Image

    made = {}
    ready = threading.Event()
    for kind in (Image, EmulatedCharger):

        def keep(self, *arguments, kind=kind, make=kind.__init__):
            make(made.setdefault(kind, self), *arguments)

        monkeypatch.setattr(kind, "__init__", keep)
    with in_background(emulate(prepare(read_scenario(study)), lambda _: ready.set())):
        assert ready.wait(PATIENCE_S)
        yield made[Image], made[EmulatedCharger]


@pytest.mark.parametrize(("sent", "revert_after"), [("SIGINT", "1h"), ("SIGKILL", "2s")])
@pytest.mark.slow
def test_a_signal_leaves_devices_safe_and_finished_steps_readable(hardware, tmp_path, monkeypatch, sent, revert_after):
    study = scenario(
        tmp_path,
        time={"duration": "30d"},
        battery=[{"name": "store", "bus": 14}],
        sunspec=[{"device": "store", "connect": free_port()}],
        ocpp={"listen": free_port(), "charger": [{"id": "CP1", "bus": 13, "energy_kwh": 9999}]},
        realtime={"speed": 3600},
        hardware={"revert_after": revert_after, "wait": f"{PATIENCE_S}s"},
    )
    (file := tmp_path / "lab.toml").write_text(tomli_w.dumps(study))
    command = [sys.executable, "-m", "scenarios", "run", str(file), "--out", str(out := tmp_path / "out"), "--json"]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # A shell starts background jobs with SIGINT ignored, and children inherit that.
    options["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    with watched_emulators(study, monkeypatch) as (battery, charger), subprocess.Popen(command, **options) as process:
        try:
            until(lambda: process.poll() is not None or (read_summary(out) or {}).get("steps"))
            assert process.poll() is None, process.stderr.read()
            until(lambda: battery.orders().controlled and charger.power_kw(1) > 10)
            process.send_signal(getattr(signal, sent))
            output, errors = process.communicate(timeout=PATIENCE_S)
        finally:
            process.kill()
        # With an hour to revert in, only the run's own release can have done this.
        until(lambda: not battery.orders().controlled and charger.power_kw(1) == pytest.approx(6 * 0.69))
    results = Results(out)
    assert process.returncode != 0 and not output
    beginnings = [line.split()[0] for line in errors.splitlines() if line and not line.startswith("Compiling")]
    assert "This run writes no checkpoints" in errors and beginnings == ["This", *["Interrupted."] * (sent == "SIGINT")]
    assert not results.summary["complete"] and len(results.grid) >= results.summary["steps"] >= 1
    assert sent == "SIGKILL" or len(results.grid) == results.summary["steps"] == results.buses.time.nunique()


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_method_that_would_never_return(tmp_path, monkeypatch, sent):
    plan = Admm.plan
    calls = []

    def stuck_at_the_fourth(self, problem):
        calls.append(problem)
        if len(calls) == 4:
            signal.raise_signal(sent)
            time.sleep(10 * PATIENCE_S)
        return plan(self, problem)

    monkeypatch.setattr(Admm, "plan", stuck_at_the_fourth)
    before = signal.signal(sent, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run(scenario(tmp_path, sessions=crowd()), tmp_path / "out")
    finally:
        signal.signal(sent, before)
    results = Results(tmp_path / "out")
    assert not results.summary["complete"] and len(results.grid) == results.summary["steps"] == 3


@pytest.mark.parametrize("full_at", [4, 16])
def test_a_full_disk_fails_the_run_and_keeps_what_was_written(tmp_path, monkeypatch, full_at):
    out = tmp_path / "out"
    add = recording.Recording.add_interval

    def cut_short(file):
        Path(file).write_bytes(b"PAR1")
        raise OSError(errno.ENOSPC, "No space left on device")

    def fill(self, step, *arguments):
        if step + 1 == full_at:
            monkeypatch.setattr(pq, "write_table", lambda table, file, **_: cut_short(file))
            monkeypatch.setattr(Path, "write_text", lambda file, *_, **__: cut_short(file))
        add(self, step, *arguments)

    monkeypatch.setattr(recording, "FLUSH_EVERY_S", 0.0)
    monkeypatch.setattr(recording.Recording, "add_interval", fill)
    with pytest.raises(RunError, match="No space left on device"):
        run(scenario(tmp_path, sessions=crowd()), out)
    results = Results(out)
    assert not results.summary["complete"] and results.summary["steps"] == full_at - 1
    assert {results.table(name).time.nunique() for name in ("devices", "buses", "steps", "grid")} == {full_at - 1}
