"""`time.start = "now"`, and times that count from the start."""

import tomllib
from datetime import datetime
from types import SimpleNamespace

import pandas as pd
import pytest
from feeders import scenario

from grid_models.errors import InputError
from grid_models.tables import time as time_table
from grid_models.tables.time import TimeTable
from mosaik_adapters.grid import GridSimulator
from mosaik_adapters.recording.recording import Recording
from scenarios import RunError, compare, hosting, run, sweep

# The second of the two times that Berlin's clocks showed 02:30 that night.
FIRST = pd.Timestamp("2024-10-27 02:30:07+01:00")


@pytest.fixture
def clock(monkeypatch):
    """A wall clock that is a minute later whenever it is read."""
    times = (FIRST.timestamp() + 0.6 + 60 * count for count in range(1000))
    monkeypatch.setattr(time_table, "time", SimpleNamespace(time=lambda: next(times)))


def now(folder, **tables):
    return scenario(folder, time={"start": "now", "duration": "1h"}, control={"method": "uncontrolled"}, **tables)


def test_now_is_the_wall_clock_in_the_scenarios_zone_and_a_paced_run_says_when_it_began(tmp_path):
    before = pd.Timestamp.now("UTC").floor("s")
    summary = run(now(tmp_path, realtime={"speed": 36_000}), changes={"time.timezone": "Asia/Kolkata"}).summary
    start, began = (datetime.fromisoformat(summary[key]) for key in ("start", "wall_start"))
    assert before <= start <= began <= pd.Timestamp.now("UTC") and summary["start"].endswith("+05:30")


def test_the_saved_scenario_repeats_the_run_even_in_an_hour_that_the_clocks_show_twice(clock, tmp_path):
    load = {"kind": "load", "bus": 14, "p_kw": 20, "at": "start + 30min", "until": "Start+45 min"}
    first = run(now(tmp_path, event=[load]), tmp_path / "out")
    assert tomllib.loads((first.folder / "scenario.toml").read_text())["time"]["start"] == str(FIRST)
    assert first.grid.time[0] == FIRST and (first.grid.import_kw > 35).tolist() == [False, False, True, False]
    assert run(first.folder).grid.time.equals(first.grid.time)


def test_an_interrupted_run_is_resumed_from_its_own_start(clock, tmp_path, monkeypatch):
    add = Recording.add_interval
    with monkeypatch.context() as broken:
        broken.setattr(Recording, "add_interval", lambda self, step, *rest: add(self, step, *rest) or 1 / (step - 1))
        with pytest.raises(RunError):
            run(now(tmp_path), tmp_path / "out")
    resumed = run(now(tmp_path), tmp_path / "out", resume=True)
    assert resumed.summary["complete"] and resumed.grid.time[0] == FIRST


def test_the_runs_of_a_comparison_share_one_start_and_keep_it_when_resumed(clock, tmp_path):
    for resume in (False, True):
        runs = compare(now(tmp_path), ["uncontrolled", "price-only"], tmp_path / "out", resume=resume)
        assert [results.grid.time[0] for results in runs.values()] == [FIRST, FIRST]


def test_a_sweep_keeps_its_start_until_it_is_overwritten(clock, tmp_path):
    def starts(seeds, **options):
        sweep(now(tmp_path), {}, tmp_path / "out", seeds=seeds, workers=1, **options)
        files = (tmp_path / "out").glob("runs/*/scenario.toml")
        return [tomllib.loads(file.read_text())["time"]["start"] for file in files]

    assert starts([1, 2]) == [str(FIRST)] * 2 and starts([1, 2, 3]) == [str(FIRST)] * 3
    assert pd.Timestamp(*starts([1], overwrite=True)) > FIRST


@pytest.mark.slow
def test_the_runs_of_a_hosting_search_share_one_start(clock, tmp_path):
    hosting(now(tmp_path, ev=[{"count": 1}]), "ev.count", tmp_path / "out", between=[1, 2], seeds=[1, 2], workers=1)
    files = list((tmp_path / "out").glob("runs/*/scenario.toml"))
    assert {tomllib.loads(file.read_text())["time"]["start"] for file in files} == {str(FIRST)} and len(files) > 1


def test_a_file_that_does_not_cover_today_is_refused_unless_it_is_shifted(clock, tmp_path):
    hours = pd.date_range("2020-01-01", periods=24 * 14, freq="h")
    pd.DataFrame({"time": hours, "price": 50.0}).to_csv(tmp_path / "prices.csv", index=False)
    study = now(tmp_path, price={"file": str(tmp_path / "prices.csv")})
    with pytest.raises(InputError, match="set shift"):
        run(study)
    assert (run(study, changes={"price.shift": True}).grid.price_per_mwh == 50).all()


def test_what_now_leaves_open_is_noted_or_refused():
    assert "clock of UTC" in TimeTable.parse({"start": " Now"}, "time").notes()[0]
    assert not TimeTable.parse({"start": "now", "timezone": "UTC"}, "time").notes()
    with pytest.raises(InputError, match="with its unit"):
        TimeTable().instant("start + 10")
    with pytest.raises(InputError, match="not a date and time"):
        TimeTable.parse({"start": "start + 1h"}, "time")
    with pytest.raises(InputError, match="Give all the same time"):
        GridSimulator().init("Grid", start="now")
