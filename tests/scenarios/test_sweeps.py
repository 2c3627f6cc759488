import json
import subprocess
import sys
import time
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
import tomli_w
from feeders import crowd, scenario

from controllers import cluster
from scenarios import InputError, Results, run, sweep
from scenarios.report.folders import page_of
from scenarios.running import run_afresh
from scenarios.sweeps import dispatch
from scenarios.sweeps.cases import parse_vary

LOSS = {"communication.loss": [0, 0.3]}


@pytest.fixture
def file(tmp_path):
    made = scenario(tmp_path, sessions=crowd(kwh=3, leave=1), time={"duration": "1h", "horizon": "1h"})
    (tmp_path / "study.toml").write_text(tomli_w.dumps(made))
    return tmp_path / "study.toml"


@pytest.fixture
def started(monkeypatch):
    """The names of the runs that are started in this process."""
    names = []
    monkeypatch.setattr(
        dispatch, "run_afresh", lambda tables, out, **more: names.append(out.name) or run_afresh(tables, out, **more)
    )
    return names


def numbers(folder):
    return pd.read_csv(folder / "sweep.csv").drop(columns="step_s_median")


@pytest.mark.slow
def test_two_workers_give_the_numbers_of_one_process_though_one_is_killed(file, tmp_path):
    pytest.importorskip("distributed")
    import psutil

    sweep(file, LOSS, tmp_path / "one", seeds=[1, 2], workers=1)
    # As users write it: with no guard on __main__.
    script = f"import scenarios\nscenarios.sweep('study.toml', {LOSS}, 'two', seeds=[1, 2], workers=2)"
    (tmp_path / "script.py").write_text(script)
    with subprocess.Popen([sys.executable, "script.py"], cwd=tmp_path) as process:
        parent = psutil.Process(process.pid)
        try:
            while len(list(tmp_path.glob("two/runs/*"))) < 2 and process.poll() is None:
                time.sleep(0.01)
            workers = []
            for child in parent.children():
                with suppress(psutil.NoSuchProcess):  # A short-lived child may have ended since it was listed.
                    workers += [child] if "spawn_main" in " ".join(child.cmdline()) else []
            sockets = [link for member in [parent, *workers] for link in member.net_connections()]
            workers[0].kill()
            assert process.wait(300) == 0
        finally:
            with suppress(psutil.Error):
                parent.kill()
    assert len(workers) == 2
    assert {link.laddr.ip for link in sockets} == {"127.0.0.1"}
    table = numbers(tmp_path / "two")
    pd.testing.assert_frame_equal(table, numbers(tmp_path / "one"), check_exact=True)
    assert (table.status == "done").all()
    assert table.messages.nunique() > 1
    assert all(
        Results(tmp_path / "one" / f).devices.equals(Results(tmp_path / "two" / f).devices) for f in table.folder
    )


def test_a_running_scheduler_is_used_and_left_running(file, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0", "processes": False}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **options) as own:
        table = sweep(file, LOSS, tmp_path / "out", scheduler=own.scheduler_address)
        assert next(iter(own.workers.values())).state.executed_count == 2
        assert own.scheduler.status.name == "running"
    assert table.device_cost[1] == run(file, changes={"communication.loss": 0.3}).summary["device_cost"]


def test_an_interrupted_sweep_resumes_and_can_be_extended(file, tmp_path, started, monkeypatch):
    out = tmp_path / "out"
    counting = dispatch.run_afresh

    def interrupted(*arguments, **more):
        if started:
            raise KeyboardInterrupt
        return counting(*arguments, **more)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(dispatch, "run_afresh", interrupted)
        sweep(file, LOSS, out, workers=1)
    assert numbers(out).status.tolist() == ["done", "pending"]
    assert "still to do" in (out / "report.html").read_text()
    table = sweep(file, {"communication.loss": np.array([0, 0.3, 0.5])}, out, workers=1)
    assert table.status.tolist() == ["done"] * 3
    assert len(started) == len(set(started)) == 3


def test_results_of_other_inputs_are_neither_reused_nor_replaced_unasked(file, tmp_path):
    out = tmp_path / "out"
    before = sweep(file, {}, out, seeds=[1], workers=1)
    (out / before.folder[0] / "notes.txt").write_text("mine")
    scenario(tmp_path, sessions=crowd(kwh=1, leave=1))
    with pytest.raises(InputError, match="--overwrite"):
        sweep(file, {}, out, seeds=[1], workers=1)
    assert sweep(file, {}, out, seeds=[1], workers=1, overwrite=True).device_kwh[0] == pytest.approx(8)
    assert [path.name for path in (out / before.folder[0]).iterdir()] == ["notes.txt"]


def test_a_failed_run_is_a_row_and_its_text_stays_text(gridloop, file, tmp_path):
    out = tmp_path / "out"
    vary = "control.method==1+1,uncontrolled,<script>alert(1)</script>"
    code, printed, error = gridloop("sweep", file, "--vary", vary, "--out", out, "--workers", 1, "--json")
    assert (code, "2 of 3 runs failed" in error) == (1, True)
    assert [row["status"] for row in json.loads(printed)["rows"]] == ["failed", "done", "failed"]
    table = numbers(out)
    assert table["control.method"].tolist() == ["'=1+1", "uncontrolled", "<script>alert(1)</script>"]
    assert table.device_cost.notna().tolist() == table.error.isna().tolist() == [False, True, False]
    assert "<script>alert" not in (out / "report.html").read_text()


def test_without_dask_it_runs_in_this_process_and_plots_the_mean_over_seeds(file, tmp_path, started, monkeypatch):
    for module in (cluster, dispatch):
        monkeypatch.setattr(module, "has_dask", lambda: False)
    table = sweep(file, LOSS, tmp_path / "out", seeds=[1, 2])
    curve = next(plot for plot in page_of(tmp_path / "out").plots if plot.name == "messages").series[-1]
    assert len(started) == 4
    assert (list(curve.x), list(curve.y)) == ([0, 0.3], table.groupby("communication.loss").messages.mean().tolist())
    with pytest.raises(InputError, match=r"gridloop\[cluster\]"):
        sweep(file, LOSS, tmp_path / "other", scheduler="tcp://127.0.0.1:1")


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["--vary", "communication.los=0,0.1"], "Did you mean 'loss'?"),
        (["--vary", "communication.loss"], "KEY=A,B"),
        ([], "Nothing is varied"),
        (["--seeds", "5..1"], "must rise"),
        (["--seeds", "1,2", "--vary", "seed=3"], "twice"),
        (["--seeds", "1,2", "--set", "seed=3"], "both set and varied"),
        (["--seeds", "1..1000", "--vary", "ev.count=1..1000"], "exceed the limit"),
        (["--seeds", "1,2", "--set", "grid.source=gone.json"], "gone.json"),
        (["--seeds", "1,2", "--workers", "0"], "at least 1"),
    ],
)
def test_a_mistake_that_all_runs_share_is_refused_and_writes_nothing(gridloop, file, tmp_path, arguments, expected):
    code, _, error = gridloop("sweep", file, "--out", tmp_path / "out", *arguments)
    assert (code, expected in error, (tmp_path / "out").exists()) == (2, True, False)


def test_a_sweep_csv_of_the_users_own_is_kept(file, tmp_path):
    (tmp_path / "sweep.csv").write_text("mine")
    with pytest.raises(InputError, match="Choose another folder"):
        sweep(file, LOSS, tmp_path, overwrite=True)
    assert (tmp_path / "sweep.csv").read_text() == "mine"


def test_values_are_read_as_in_a_scenario_file():
    texts = ["a=0,0.1", "b=admm, central", "c=1..3,7", "d=[1,2],[3]", 'e="x,y",true', "f=15min,1h", "a=1"]
    assert list(parse_vary(texts).values()) == [
        [0, 0.1, 1],
        ["admm", "central"],
        [1, 2, 3, 7],
        [[1, 2], [3]],
        ["x,y", True],
        ["15min", "1h"],
    ]
