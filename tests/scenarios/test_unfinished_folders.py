"""Runs, comparisons and sweeps that are still alive, were interrupted or have died."""

import json
import signal
import subprocess
import sys

import pytest
import tomli_w
from feeders import at, crowd, scenario

from grid_models.plant import Plant
from mosaik_adapters.recording.lock import require_free
from scenarios import InputError, Results, run
from scenarios.report.folders import page_of

COMMANDS = {
    "run": ["run"],
    "compare": ["compare", "--methods", "uncontrolled,price-only,admm"],
    "sweep": ["sweep", "--vary", "price.tariff.18:00=100,200,300", "--workers", 1],
}
HOLDER = """
import pathlib, sys
from mosaik_adapters.recording.lock import locked
with locked(pathlib.Path(sys.argv[1])):
    print(flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def file(tmp_path):
    made = scenario(tmp_path, sessions=crowd(1), control={"method": "uncontrolled"}, time={"duration": "1h"})
    (tmp_path / "study.toml").write_text(tomli_w.dumps(made))
    return tmp_path / "study.toml"


def in_step(monkeypatch, number, action):
    """Do `action` once, in the power flow of that number, counted from 1 over all runs."""
    solve = Plant.solve
    calls = []

    def solving(self, step, *more, **named):
        calls.append(step)
        if len(calls) == number:
            action()
        return solve(self, step, *more, **named)

    monkeypatch.setattr(Plant, "solve", solving)


@pytest.fixture
def ctrl_c():
    """A shell starts background jobs with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("command", COMMANDS)
def test_a_folder_is_refused_for_as_long_as_its_run_lives(gridloop, file, tmp_path, monkeypatch, command):
    out = tmp_path / "out"
    refusals = []

    def intrude():
        with pytest.raises(InputError) as refused:
            run(file, out, overwrite=True)
        refusals.append(str(refused.value))

    in_step(monkeypatch, 2, intrude)
    assert gridloop(*COMMANDS[command], file, "--out", out)[0] == 0
    assert refusals == [
        f"{out}: another run is using it, perhaps a suspended one. End that run, or choose another folder."
    ]
    require_free(out)


@pytest.mark.slow
def test_another_process_holds_a_folder_until_it_is_killed(gridloop, file, tmp_path, monkeypatch, ctrl_c):
    out = tmp_path / "out"
    in_step(monkeypatch, 2, ctrl_c)
    gridloop("run", file, "--out", out)
    before = (out / "summary.json").read_bytes()
    with subprocess.Popen([sys.executable, "-c", HOLDER, out], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        for command in COMMANDS.values():
            for flag in ("--overwrite", "--resume"):
                code, _, error = gridloop(*command, file, "--out", out, flag)
                assert (code, "another run is using it" in error) == (2, True)
        assert (out / "summary.json").read_bytes() == before
        other.kill()
    assert not json.loads(before)["complete"]
    assert gridloop("run", file, "--out", out, "--resume")[0] == 0
    assert Results(out).summary["complete"]


@pytest.mark.parametrize("command", COMMANDS)
def test_after_ctrl_c_nothing_is_green_and_the_advice_works(gridloop, file, tmp_path, monkeypatch, ctrl_c, command):
    out = tmp_path / "out"
    in_step(monkeypatch, 2 if command == "run" else 6, ctrl_c)
    code, _, error = gridloop(*COMMANDS[command], file, "--out", out)
    assert (code != 0, f"--out {out} --resume" in error) == (True, True)
    assert "answer good" not in (out / "report.html").read_text()
    page = page_of(out)
    if command == "compare":
        assert [answers[0].answer for answers in page.verdicts.values()] == ["Yes", "So far", "Unknown"]
        assert "Not begun: admm" in page.alerts[0]
    if command == "sweep":
        assert page.verdicts[""][0].answer == "In 1 of 3 runs"
        assert list(page.plots[0].series[0].x) == [100, 200, 300]
    finished = {
        one: one.stat().st_mtime_ns for one in out.rglob("summary.json") if Results(one.parent).summary["complete"]
    }
    assert gridloop(*COMMANDS[command], file, "--out", out, "--resume")[0] == 0
    assert {answers[0].tone for answers in page_of(out).verdicts.values()} == {"good"}
    assert finished == {one: one.stat().st_mtime_ns for one in finished}
    assert len(finished) == (command != "run")


def test_a_resumed_comparison_does_not_pass_off_older_runs(gridloop, file, tmp_path, monkeypatch, ctrl_c):
    command = ["compare", file, "--methods", "uncontrolled,price-only", "--out", tmp_path / "out"]
    gridloop(*command)
    in_step(monkeypatch, 2, ctrl_c)
    gridloop(*command, "--set", "seed=7", "--overwrite")
    assert page_of(tmp_path / "out").verdicts["price-only"][0].answer == "Unknown"
    assert gridloop(*command, "--resume")[0] == 2
    assert gridloop(*command, "--set", "seed=7", "--resume")[0] == 0
    assert Results(tmp_path / "out/price-only").summary["seed"] == 7


def test_a_sweep_ranks_by_total_cost_and_its_runs_link_back(gridloop, file, tmp_path):
    out = tmp_path / "out"
    gridloop(*COMMANDS["sweep"], file, "--out", out)
    page = page_of(out)
    # One car takes 9 kWh in the first hour.
    assert (page.plots[0].title, list(page.plots[0].series[0].y)) == ("Total cost", pytest.approx([0.9, 1.8, 2.7]))
    assert page.verdicts[""][2].answer == "0.90 to 2.70"
    folder = next(out.glob("runs/*-200_*"))
    assert 'href="../../report.html"' in (folder / "report.html").read_text()
    assert page_of(folder).title == "price.tariff.18:00 = 200"
    summary = Results(folder).summary
    del summary["sweep_values"]
    (folder / "summary.json").write_text(json.dumps(summary))
    assert page_of(folder).title == "price.tariff.18:00 = 200"


def test_a_sweep_does_not_count_a_run_without_a_solution_as_served(gridloop, file, tmp_path):
    event = f'event=[{{kind = "load", bus = 14, p_kw = 1e4, at = "{at(0.5)}"}}]'
    gridloop("sweep", file, "--seeds", 1, "--set", event, "--out", tmp_path / "out")
    served = page_of(tmp_path / "out").verdicts[""][1]
    assert (served.answer, served.tone) == ("In 0 of 1 runs", "bad")
