import itertools
import json
import random
from types import SimpleNamespace

import pandas as pd
import pytest
import tomli_w
from feeders import feeder, scenario
from typer.testing import CliRunner

from scenarios import InputError, Results, RunError, export, hosting, run
from scenarios.capacity.axis import Axis, find_axis
from scenarios.capacity.search import bracket, next_values
from scenarios.capacity.trials import HostingTrial
from scenarios.cli import app
from scenarios.report.folders import page_of
from scenarios.running import run_afresh
from scenarios.sweeps import dispatch

NIGHT = {"start": "2024-01-16 15:00", "duration": "20h", "horizon": "20h", "step": "4h"}
NOON = {"start": "2024-06-16 12:00", "duration": "2h", "horizon": "1h", "step": "1h"}


@pytest.fixture
def night(tmp_path):
    return scenario(tmp_path, time=NIGHT, ev=[{"count": 8, "energy_kwh": 40}])


@pytest.fixture
def noon(tmp_path):
    return scenario(tmp_path, time=NOON, pv=[{"bus": 23, "peak_kw": 5}, {"bus": 14, "peak_kw": 30}])


@pytest.fixture
def started(monkeypatch):
    """The names of the runs that are started. Their pages, which take most of the time, are left out."""
    names = []
    monkeypatch.setattr("scenarios.running.write_report", lambda folder: None)
    monkeypatch.setattr(
        dispatch, "run_afresh", lambda tables, out, **more: names.append(out.name) or run_afresh(tables, out, **more)
    )
    return names


def searched(axis, outcome, seeds=(0,), confirm=0):
    """The trials by seed, where `outcome(seed, value)` stands in for a run."""
    trials = {seed: [] for seed in seeds}
    while due := next_values(axis, trials, confirm):
        for seed, value in due.items():
            assert axis.lowest <= value <= axis.highest
            assert value not in [trial.value for trial in trials[seed]]
            trials[seed].append(outcome(seed, value))
    return trials


def test_the_search_ends_at_the_threshold_in_few_runs():
    rng = random.Random(1)
    runs = {True: [], False: []}
    for _ in range(400):
        whole, smooth = rng.random() < 0.5, rng.random() < 0.5
        axis = Axis("key", whole, rng.randint(20, 100), 0, 100_000, 1 if whole else rng.choice([None, 0.25]))
        limit = rng.uniform(5, 500)

        def outcome(_, value, limit=limit, smooth=smooth):
            use = {"overload": 0.3 + 0.7 * (value / limit) ** 1.1} if smooth else {}
            return HostingTrial(value, "overload" * (value > limit), use=use)

        trials = searched(axis, outcome)[0]
        held, broken = bracket(trials)
        assert held.value <= limit < broken.value <= held.value + (axis.resolution or 0.01 * held.value) + 1e-9
        assert isinstance(held.value, int) or not whole
        runs[smooth].append(len(trials))
    assert max(runs[True] + runs[False]) <= 18
    assert sum(runs[True]) / len(runs[True]) < 0.75 * sum(runs[False]) / len(runs[False])


def test_the_capacity_was_run_and_held_with_every_seed_though_holding_is_not_monotone():
    axis = Axis("key", True, 10, 0, 1000, 1)
    for number in range(200):

        def outcome(seed, value, number=number):
            return HostingTrial(
                value, "overload" * (value > 40 + random.Random(f"{number} {seed} {value}").gauss(0, 6))
            )

        trials = searched(axis, outcome, seeds=(1, 2, 3), confirm=number % 4)
        capacity = min(bracket(own)[0].value for own in trials.values())
        assert all(outcome(seed, capacity - below).holds for seed in trials for below in range(number % 4 + 1))
        assert not all(outcome(seed, capacity + 1).holds for seed in trials)


@pytest.mark.slow
def test_plain_runs_hold_at_the_capacity_and_not_one_above(night, tmp_path, started):
    (tmp_path / "night.toml").write_text(tomli_w.dumps(night))
    command = ["hosting", str(tmp_path / "night.toml"), "--vary", "ev.count", "--methods", "uncontrolled,admm"]
    answer = CliRunner().invoke(
        app, [*command, "--seeds", "1,2", "--workers", "1", "--out", str(tmp_path / "o"), "--json"]
    )
    rows = {row["method"]: row for row in json.loads(answer.stdout)["rows"]}
    assert 0 < rows["uncontrolled"]["capacity"] < rows["admm"]["capacity"]
    assert (rows["uncontrolled"]["limit"], rows["admm"]["limit"]) == ("undervoltage", "unserved")
    for method, row in rows.items():

        def holds(count, seed, method=method):
            summary = run(night, changes={"ev.count": count, "seed": seed, "control.method": method}).summary
            return not summary["violation_steps"] and summary["unserved_kwh"] < 0.005

        assert holds(row["capacity"], 1)
        assert holds(row["capacity"], 2)
        assert not holds(row["capacity"] + 1, row["seed"])
    assert "limit against undervoltage" in rows["admm"]["detail"]
    page = page_of(tmp_path / "o")
    assert [one.answer for one in page.verdicts["admm"]] == [str(rows["admm"]["capacity"]), "Unserved"]
    assert len(pd.read_csv(export(tmp_path / "o", formats=["csv"])[1])) == len(started)


@pytest.mark.slow
def test_controlled_pv_is_bounded_by_its_curtailment_or_else_by_the_ceiling(noon, tmp_path, started):
    noon["pv"][1]["kva_ratio"] = 0.9
    table = hosting(noon, "pv.2.peak_kw", tmp_path / "o", methods=["uncontrolled", "admm"], workers=1)
    assert table.limit.tolist() == ["overvoltage", "curtailment"]
    assert (table.fails_at <= 1.01 * table.capacity).all()
    for peak_kw, allowed in ((table.capacity[1], True), (table.fails_at[1], False)):
        summary = run(noon, changes={"pv.2.peak_kw": peak_kw}).summary
        assert (summary["curtailed_kwh"] <= 0.03 * (summary["curtailed_kwh"] + summary["pv_kwh"])) == allowed
    row = hosting(noon, "pv.2.peak_kw", tmp_path / "o", between=(0, 200), max_curtailed_percent=100).iloc[0]
    assert (row.capacity, row.status) == (200, "ceiling")
    assert page_of(tmp_path / "o").verdicts["admm"][0].answer == "At least 200"


def test_a_grid_that_fails_without_devices_has_no_capacity(tmp_path, started):
    made = scenario(tmp_path, feeder(load_kw=15), time=NIGHT, ev=[{"count": 8}])
    row = hosting(made, "ev.count", methods="uncontrolled").iloc[0]
    assert pd.isna(row.capacity)
    assert (row.status, row.fails_at, row.limit, len(started)) == ("none", 0, "undervoltage", 2)


def test_an_interrupted_search_resumes_and_other_results_are_kept(noon, tmp_path, started, monkeypatch):
    out = tmp_path / "o"
    settings = {"methods": ["uncontrolled"], "resolution": 10}
    whole = hosting(noon, "pv.2.peak_kw", **settings)
    path, started[:] = started.copy(), []
    with monkeypatch.context() as patch:
        plain = dispatch.run_afresh

        def interrupted(*arguments, **more):
            if len(started) == 2:
                raise KeyboardInterrupt
            plain(*arguments, **more)

        patch.setattr(dispatch, "run_afresh", interrupted)
        with pytest.raises(KeyboardInterrupt):
            hosting(noon, "pv.2.peak_kw", out, **settings)
    assert pd.read_csv(out / "hosting.csv")[["status"]].to_numpy().tolist() == [["pending"]]
    assert page_of(out).verdicts["uncontrolled"][0].answer == "Unknown"
    pd.testing.assert_frame_equal(hosting(noon, "pv.2.peak_kw", out, **settings), whole)
    assert started == path

    (out / "notes.txt").write_text("mine")
    other = {"changes": {"grid.vm_max_pu": 1.06}, "between": (0, 10), **settings}
    with pytest.raises(InputError, match="other settings"):
        hosting(noon, "pv.2.peak_kw", out, **other)
    with pytest.raises(InputError, match="something else"):
        hosting(noon, "pv.2.peak_kw", out / "runs" / path[0], overwrite=True)
    hosting(noon, "pv.2.peak_kw", out, overwrite=True, **other)
    assert {folder.name for folder in (out / "runs").iterdir()} == set(started[len(path) :])
    assert (out / "notes.txt").read_text() == "mine"


def test_now_is_one_instant_for_all_runs_and_for_a_resumed_search(noon, tmp_path, started, monkeypatch):
    clock = SimpleNamespace(time=itertools.count(1_718_539_200, 60).__next__)
    monkeypatch.setattr("grid_models.tables.time.time", clock)
    noon["time"]["start"] = "now"
    for _ in range(2):
        hosting(noon, "pv.2.peak_kw", tmp_path / "o", methods=["uncontrolled"], between=(0, 2))
    assert len(started) == 2
    assert len({Results(tmp_path / "o" / "runs" / name).summary["start"] for name in started}) == 1


def test_a_run_that_fails_is_no_limit(noon, tmp_path, started, monkeypatch):
    plain = dispatch.run_afresh

    def failing(tables, *arguments, **more):
        if tables["pv"][1]["peak_kw"] > 10:
            raise RunError("Out of memory.")
        plain(tables, *arguments, **more)

    monkeypatch.setattr(dispatch, "run_afresh", failing)
    row = hosting(noon, "pv.2.peak_kw", tmp_path / "o", methods=["uncontrolled"], resolution=10).iloc[0]
    assert (row.capacity, row.status, row.detail) == (10, "failed", "Out of memory.")
    assert page_of(tmp_path / "o").verdicts["uncontrolled"][0].answer == "At least 10"


def test_the_scenario_says_which_values_a_key_takes(night, noon):
    assert find_axis(night, "ev[1].count", {}, None, None) == Axis("ev[1].count", True, 8, 0, 8000, 1)
    assert find_axis(night, "ev.max_kw", {}, None, None) == Axis("ev.max_kw", False, 10, 0.1, 10_000, None)
    assert find_axis(noon, "ev.count", {}, (20, 40), 5) == Axis("ev.count", True, 30, 20, 40, 5)


@pytest.mark.parametrize(
    ("key", "more", "message"),
    [
        ("ev.cuont", {}, "unknown key.*count"),
        ("ev.3.count", {}, "has 1 such table"),
        ("ev.v2g", {}, "does not take a number"),
        ("seed", {}, "no size"),
        ("ev.count", {"between": (5, 2)}, "rise"),
        ("ev.count", {"resolution": 0.5}, "whole numbers"),
        ("ev.count", {"changes": {"ev.count": 3}}, "both set and varied"),
        ("ev.count", {"methods": ["admm", "adnm"]}, "adnm"),
        ("ev.count", {"methods": []}, "give a list"),
        ("ev.count", {"seeds": [1, "x"]}, "whole number"),
        ("ev.count", {"max_curtailed_percent": 120}, "0 to 100"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(night, tmp_path, key, more, message):
    with pytest.raises(InputError, match=message):
        hosting(night, key, tmp_path / "o", **more)
    assert not (tmp_path / "o").exists()


def test_curtailment_that_the_grid_did_not_cause_is_said_to_be_so(noon, tmp_path, started):
    changes = {"price.per_mwh": -50, "control.curtail_at_negative_price": True}
    row = hosting(noon, "pv.2.peak_kw", tmp_path / "o", methods=["admm"], between=(1, 2), changes=changes).iloc[0]
    assert row.limit == "curtailment"
    assert "The grid reached no limit" in row.detail
