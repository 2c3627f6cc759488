"""Paced runs. Nothing here needs the machine to be quick: waits are checked from below, or on a clock of our own."""

import asyncio
import json
import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from feeders import crowd, scenario
from rich.console import Console

from controllers.methods.admm.method import Admm
from controllers.mpc import watchdog
from mosaik_adapters.pacing import clock
from scenarios import InputError, run, warm_up


@pytest.fixture
def no_waiting(monkeypatch):
    """Each step is due when it is reached, so that a run at speed 1 has long deadlines and still ends at once."""

    async def reach(self, simulated_s):
        return time.monotonic()

    monkeypatch.setattr(clock.Pace, "reach", reach)


def test_late_steps_and_long_sleeps_do_not_move_later_steps(monkeypatch):
    now = [50.0]
    rng = np.random.default_rng(0)

    def sleep(seconds):
        now[0] += seconds + 3e-4

    async def wait(seconds):
        sleep(seconds)

    async def follow():
        pace = clock.Pace(9000, (900, 900), 0.9)
        reports = []
        for step in range(1000):
            await pace.release(900 * step)
            assert pace.due == pytest.approx(50 + 0.1 * step)
            now[0] += 0.25 if step == 400 else rng.uniform(0, 0.005)
            reports.append(pace.timed({"notices": {}}))
        return pd.DataFrame(reports)

    monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=lambda: now[0], sleep=sleep))
    monkeypatch.setattr(clock, "asyncio", SimpleNamespace(sleep=wait))
    steps = asyncio.run(follow())
    assert steps.index[steps.deadline_missed].tolist() == [400, 401]
    assert steps.jitter_s.drop([401, 402]).between(0, 4e-4).all()


def test_a_paced_run_is_never_early_and_reports_its_timing(tmp_path):
    began = time.monotonic()
    results = run(scenario(tmp_path, sessions=crowd(), realtime={"speed": 14_400}))
    steps = results.steps
    summary = results.summary
    assert time.monotonic() - began >= 1.0
    assert len(steps) == 16 and (steps.jitter_s >= 0).all() and (steps.latency_s > steps.jitter_s).all()
    assert np.allclose(steps.latency_s + steps.spare_s, 0.9 / 16)
    assert summary["deadline_misses"] == (steps.spare_s < 0).sum() == steps.deadline_missed.sum()
    assert summary["latency_s_p99"] == pytest.approx(steps.latency_s.quantile(0.99), rel=1e-5)
    assert summary["violation_steps"] == 0


@pytest.mark.parametrize("control", [{"forecast": "noisy"}, {"step": "20min"}, {"step": "4h"}])
def test_pacing_and_warm_up_change_no_result(tmp_path, no_waiting, control):
    study = scenario(tmp_path, sessions=[*crowd(), ("late", 22, 1, 4, 5.0, 7.0)], control=control)
    free = run(study)
    paced = run(study, changes={"realtime.speed": 1})
    pd.testing.assert_frame_equal(free.devices, paced.devices, atol=1e-6)
    assert paced.summary["deadline_misses"] == 0 and "latency_s" not in free.steps


def test_a_speed_that_cannot_be_kept_is_reported_and_the_limits_still_hold(tmp_path):
    summary = run(scenario(tmp_path, sessions=crowd(), realtime={"speed": 1e11})).summary
    assert summary["complete"] and summary["deadline_misses"] == summary["notices"]["deadline"]["count"] == 16
    assert summary["violation_steps"] == 0


@pytest.mark.parametrize("way", ["spins", "blocks"])
def test_a_method_that_hangs_is_abandoned_and_plans_again_afterwards(tmp_path, monkeypatch, no_waiting, way):
    plan = Admm.plan
    allow = watchdog.Watchdog.allow
    steps = []
    released = threading.Event()

    over = []

    def hanging(self, problem):
        if len(steps) == 3:
            problem.limits.bound[:] = np.nan
            while way == "spins" and not over:
                pass
            released.wait()
        return plan(self, problem)

    def short_at_the_third(self, seconds, patient=False):
        steps.extend([] if patient else [seconds])
        return allow(self, 0.2 if len(steps) == 3 else seconds, patient)

    monkeypatch.setattr(Admm, "plan", hanging)
    monkeypatch.setattr(watchdog.Watchdog, "allow", short_at_the_third)
    try:
        results = run(scenario(tmp_path, sessions=crowd(), realtime={"speed": 1}))
        left = [thread for thread in threading.enumerate() if thread.name == "gridloop-method"]
        for thread in left if way == "spins" else ():
            thread.join(60)
            assert not thread.is_alive()
    finally:
        over.append(True)
        released.set()
    assert results.steps.status[:5].tolist() == ["optimal", "optimal", "fallback", "optimal", "optimal"]
    assert "abandoned" in results.summary["notices"]["fallback"]["message"]
    assert results.summary["violation_steps"] == 0 and results.summary["unserved_kwh"] < 0.01


def test_a_method_that_always_hangs_holds_up_neither_the_warm_up_nor_the_run(tmp_path, monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(Admm, "plan", lambda *_: released.wait())
    monkeypatch.setattr(warm_up, "PATIENCE_S", 0.2)
    try:
        summary = run(scenario(tmp_path, sessions=crowd(kwh=30), realtime={"speed": 18_000})).summary
    finally:
        released.set()
    assert summary["statuses"] == {"fallback": 16} and summary["deadline_misses"] >= 1
    assert summary["violation_steps"] == 0 and summary["device_kwh"] > 0


_WATCH_LOADING = """
import gc, json, sys, time
from numba.core.dispatcher import Dispatcher
from mosaik_adapters.pacing.clock import Pace
from scenarios import run

seen = []

async def reach(self, simulated_s):
    if simulated_s in (0, 4 * 3600):
        ours = [m for name, m in list(sys.modules.items()) if name.startswith(("controllers", "grid_models"))]
        kernels = [k for module in ours for k in vars(module).values() if isinstance(k, Dispatcher)]
        seen.append({*sys.modules, *(f"{k.__name__}{types}" for k in kernels for types in k.signatures)})
    return time.monotonic()

Pace.reach = reach
run(json.loads(sys.argv[1]))
print(json.dumps(sorted(seen[1] - seen[0])))
"""


@pytest.mark.slow
def test_nothing_is_imported_or_compiled_once_the_clock_runs(tmp_path):
    late = [(name, bus, 2, *rest) for name, bus, _, *rest in crowd()]
    surge = {"kind": "load", "bus": 14, "p_kw": 9000, "at": "2024-01-16 19:00", "until": "2024-01-16 19:15"}
    study = scenario(tmp_path, sessions=late, realtime={"speed": 1}, event=[surge])
    command = [sys.executable, "-c", _WATCH_LOADING, json.dumps(study)]
    assert json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=600).stdout) == []


def test_the_live_view_shows_voltages_set_points_and_time_to_spare(tmp_path, monkeypatch, no_waiting):
    screen = Console(file=(tmp_path / "screen").open("w"), force_terminal=True, color_system=None, width=100)
    for module in ("progress", "live"):
        monkeypatch.setattr(f"scenarios.{module}.Console", lambda **_: screen)
    study = scenario(tmp_path, sessions=[("[bold]car", 14, 0, 9, 90.0, 7.0)], realtime={"speed": 1})
    results = run(study, progress=True)
    screen.file.close()
    last = (tmp_path / "screen").read_text().rpartition("step 16 of 16")[2]
    assert f"{results.grid.vm_min_pu.iloc[-1]:.4f} pu at bus 14" in last and "0 deadline(s) missed" in last
    assert next(line for line in last.splitlines() if "car" in line).split() == [
        "[bold]car",
        "ev",
        "14",
        "7.00",
        "7.00",
    ]


@pytest.mark.parametrize("table", [{"speed": 0}, {"speed": "fast"}, {"speed": 1, "deadline": 2}, {"sped": 1}])
def test_bad_pacing_is_refused(tmp_path, table):
    with pytest.raises(InputError, match=r"realtime\."):
        run(scenario(tmp_path, realtime=table))
