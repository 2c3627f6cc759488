import asyncio
import json
import subprocess
import sys
import tomllib

import pandas as pd
import pytest
import tomli_w
from feeders import at, crowd, scenario

from grid_models.plant import Plant
from scenarios import InputError, Results, list_examples, run
from scenarios.scenario import read_scenario


@pytest.fixture
def file(tmp_path):
    made = scenario(tmp_path, sessions=crowd(), grid={"source": "grid.json"}, ev=[{"sessions": "sessions.csv"}])
    (tmp_path / "study.toml").write_text(tomli_w.dumps(made))
    return tmp_path / "study.toml"


def test_help_imports_nothing_heavy():
    code = "import sys; from scenarios.cli import app; app(['--help'], standalone_mode=False); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "typer" in loaded
    assert not {"numpy", "pandas", "mosaik", "pydantic"} & set(loaded)


def test_a_run_writes_the_results_folder_and_can_be_repeated_from_it(gridloop, file, tmp_path):
    code, out, _ = gridloop("run", file, "--out", tmp_path / "out", "--set", "control.objective=flatten", "--json")
    summary = json.loads(out)
    assert code == 0
    assert summary == json.loads((tmp_path / "out/summary.json").read_text())
    assert (summary["format"], summary["complete"], summary["steps"], summary["method"]) == (1, True, 16, "admm")
    steps = pd.read_parquet(tmp_path / "out/steps.parquet")
    assert {"status", "rounds", "messages", "gap_percent", "solve_s"} <= set(steps)
    assert steps.time[1] == pd.Timestamp(at(0.25))
    (tmp_path / "out").rename(moved := tmp_path / "moved")
    for name in ("grid.json", "sessions.csv"):
        (tmp_path / name).unlink()
    assert run(moved / "scenario.toml").devices.equals(Results(moved).devices)


def test_results_and_other_files_are_never_overwritten_unasked(gridloop, file, tmp_path):
    out = tmp_path / "out"
    code, printed, _ = gridloop("run", file, "--out", out)
    assert (code, "Steps that break a limit" in printed) == (0, True)
    (out / "notes.txt").write_text("mine")
    before = (out / "summary.json").read_text()
    for arguments, cause in [
        ((file, "--out", out), "--overwrite"),
        ((out / "scenario.toml", "--out", out, "--overwrite"), "would delete the input"),
        ((file, "--out", out, "--overwrite", "--set", "event.kind=lod"), "is not known"),
        ((file, "--out", file), "it is a file"),
    ]:
        code, _, error = gridloop("run", *arguments)
        assert (code, cause in error) == (2, True)
    assert (out / "summary.json").read_text() == before
    assert gridloop("run", file, "--out", out, "--overwrite", "--set", "time.duration=1h")[0] == 0
    assert len(Results(out).steps) == 4
    assert (out / "notes.txt").read_text() == "mine"
    (tmp_path / "network.json").write_text("mine")
    assert gridloop("run", file, "--out", tmp_path, "--overwrite")[0] == 2
    assert (tmp_path / "network.json").read_text() == "mine"


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ("control.metod=admm", "control.metod: unknown key. Did you mean 'method'?"),
        ("control.method=admn", "Did you mean 'admm'?"),
        ("control.objective=cheap", "Choose from: 'cost'"),
        ("control.options.rho=1", "control.options.rho: unknown key"),
        ("time.step=15", "Write it with a unit"),
        ("time.step=7min", "whole number of steps"),
        ("time.timezone=Europe/Berln", "Europe/Berlin"),
        ("time.start=soon", "soon"),
        ("time.duration=99999d", "limited to 50 years"),
        ("time.horizon=400d", "exceed the limit of 5,000"),
        ("grid.vm_min_pu=1.2", "must lie below"),
        ("grid.vm_min_pu=nan", "grid.vm_min_pu"),
        ("grid.source=nowhere.json", "nowhere.json"),
        ("ev.count=-1", "ev[1].count"),
        ("ev.count=true", "must be a number"),
        ("ev.count=1e9", "2000000"),
        ("ev.2.count=3", "has 1 such table"),
        ("format=2", "Upgrade"),
        ("seed.x=1", "seed"),
        ("method", "KEY=VALUE"),
    ],
)
def test_bad_input_names_its_place_and_writes_nothing(gridloop, file, tmp_path, change, expected):
    code, out, error = gridloop("run", file, "--out", tmp_path / "out", "--set", change)
    assert (code, out) == (2, "")
    assert expected in error
    assert not (tmp_path / "out").exists()


def test_all_faulty_inputs_are_reported_together(file):
    changes = {"price.file": "gone.csv", "load.file": "absent.csv", "ev.buses": [77], "control.method": "x"}
    with pytest.raises(InputError) as refusal:
        run(file, changes=changes | {"event.kind": "line_out", "event.line": 55})
    assert len(refusal.value.problems) == 5
    assert all(problem.startswith(str(file)) for problem in refusal.value.problems)


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: ("# Übung für März\n" + text).encode("cp1252"),
        lambda text: text.replace("[time]", "[Time]").replace("vm_min_pu", "VM_MIN_PU").encode(),
    ],
)
def test_a_scenario_saved_another_way_means_the_same(file, saved):
    clean = read_scenario(file)
    file.write_bytes(saved(file.read_text()))
    assert read_scenario(file) == clean


@pytest.mark.parametrize(
    "start", ["2024-01-16T18:00:00", '"16.01.2024 18:00"', "2024-01-16T17:00:00Z", '"16 Jan 2024 6 pm"']
)
def test_other_spellings_of_a_time_mean_the_same(file, start):
    file.write_text(file.read_text().replace('"2024-01-16 18:00"', start))
    assert read_scenario(file).time.timeline().start == pd.Timestamp(at(0))


def test_a_failed_run_exits_with_1_and_keeps_its_finished_steps(gridloop, file, tmp_path, monkeypatch):
    solve = Plant.solve
    monkeypatch.setattr(Plant, "solve", lambda self, step, *more: solve(self, step, *more) if step < 5 else 1 / 0)
    code, _, error = gridloop("run", file, "--out", tmp_path / "out")
    results = Results(tmp_path / "out")
    assert (code, "ZeroDivisionError" in error, "Traceback" in error) == (1, True, False)
    assert (results.summary["complete"], results.summary["steps"], results.buses.time.nunique()) == (False, 5, 5)


def test_examples_are_listed_and_copied_but_never_over_a_file(gridloop, tmp_path):
    assert "demo" in gridloop("examples")[1]
    assert gridloop("examples", "demo", tmp_path)[0] == 0
    assert tomllib.loads((tmp_path / "demo.toml").read_text())["format"] == 1
    (tmp_path / "demo.toml").write_text("mine")
    assert gridloop("examples", "demo", tmp_path)[0] == 2
    assert (tmp_path / "demo.toml").read_text() == "mine"
    assert all(read_scenario(name).format == 1 for name in list_examples())


def test_a_run_works_inside_a_running_event_loop(file):
    async def cell():
        return run(file)

    assert asyncio.run(cell()).summary["complete"]


def test_inspect_shows_how_each_kind_of_file_is_read(gridloop, file, tmp_path):
    (tmp_path / "price.csv").write_text("Zeit;Preis\n16.01.2024 18:00;80,5\n16.01.2024 19:00;90,5\n")

    def inspect(name, *options):
        assert gridloop("inspect", tmp_path / name, *options)[0] == 0
        return json.loads(gridloop("inspect", tmp_path / name, *options, "--json")[1])

    assert inspect("grid.json", "--kind", "grid")["buses"] == 7
    assert [inspect("sessions.csv", "--kind", "sessions")[key] for key in ("rows", "used", "energy_kwh")] == [8, 8, 72]
    series = inspect("price.csv", "--kind", "series", "--timezone", "Europe/Berlin")
    assert (series["values"], series["mean"], pd.Timestamp(series["first"])) == (2, 85.5, pd.Timestamp(at(0)))
    assert gridloop("inspect", tmp_path / "price.csv", "--kind", "grid")[0] == 2
