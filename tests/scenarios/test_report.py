import json
import shutil
import xml.etree.ElementTree as ET

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from feeders import crowd, feeder, power, scenario

from grid_models.plant import Plant
from scenarios import InputError, Results, RunError, compare, export, run, write_report
from scenarios import results as reading
from scenarios.cli import reproduce
from scenarios.report import spans
from scenarios.report.folders import page_of
from scenarios.report.layout import place
from scenarios.report.topology import read_topology
from scenarios.reproduce.reproduction import Chart, Reproduction, Row

NAMES = ["<script>alert(1)</script>", "=1+1", "@SUM(A1)", r"$\oops$"]


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compared")
    sessions = [(name, 14, 0, 1, 30, 11) for name in NAMES] + crowd(2)
    compare(scenario(folder, sessions=sessions), ["uncontrolled", "admm"], folder / "out")
    return folder / "out"


def curve(page, plot, label):
    """Without the point that closes the last step."""
    found = next(one for one in page.plots if one.name == plot)
    return np.asarray(next(series for series in found.series if series.label == label).y)[:-1]


def test_the_page_shows_the_numbers_of_the_tables(compared):
    results = Results(compared / "uncontrolled")
    page = page_of(compared / "uncontrolled")
    limits, served, cost = page.verdicts[""]
    assert limits.answer == f"No, in {results.grid.violated.sum()} of 16 steps"
    assert (served.detail, cost.answer) == ("76.00 kWh unserved.", f"{results.summary['total_cost']:.2f}")
    assert curve(page, "power", "Vehicles") == pytest.approx(power(results).sum(axis=1))
    voltages = results.buses.pivot(index="time", columns="bus", values="vm_pu")
    assert curve(page, "voltage", "Lowest bus") == pytest.approx(voltages.min(axis=1))
    assert page.feeder.panels[0].values == pytest.approx(voltages[page.feeder.topology.buses].to_numpy())
    loadings = results.branches.pivot(index="time", columns=["element", "index"], values="loading_percent")
    assert page.feeder.panels[1].values == pytest.approx(loadings[page.feeder.topology.branches].to_numpy())


def test_a_long_run_is_thinned_without_losing_its_extremes(compared, monkeypatch):
    monkeypatch.setattr(spans, "MOST_SPANS", 6)
    monkeypatch.setattr(reading, "BATCH_ROWS", 5)
    results = Results(compared / "admm")
    page = page_of(compared / "admm")
    threes = results.grid.groupby(np.arange(16) // 3)
    assert curve(page, "voltage", "Lowest bus") == pytest.approx(threes.vm_min_pu.min())
    assert curve(page, "loading", "") == pytest.approx(threes.max_loading_percent.max())
    assert curve(page, "power", "Vehicles") == pytest.approx(threes.device_kw.mean())
    assert page.feeder.panels[0].values[page.feeder.worst].min() == results.summary["vm_min_pu"]


def test_the_comparison_has_a_verdict_and_a_link_for_each_method(compared):
    page = page_of(compared)
    text = (compared / "report.html").read_text()
    assert [answers[0].tone for answers in page.verdicts.values()] == ["bad", "good"]
    for method in page.verdicts:
        assert curve(page, "cost", method)[-1] == pytest.approx(Results(compared / method).summary["total_cost"])
        assert f'href="{method}/report.html"' in text
        assert (compared / method / "report.html").exists()


def test_a_page_is_rebuilt_from_a_moved_folder(gridloop, compared, tmp_path):
    moved = shutil.copytree(compared, tmp_path / "moved", ignore=shutil.ignore_patterns("*.html"))
    for part in ("", "admm"):
        assert gridloop("report", moved / part)[0] == 0
        assert (moved / part / "report.html").read_bytes() == (compared / part / "report.html").read_bytes()
    (moved / "admm/network.json").write_text("{")
    assert "The grid is not drawn" in write_report(moved / "admm").read_text()
    (moved / "admm/grid.parquet/part-0000000.parquet").write_text("cut short")
    for folder, cause in [(moved / "admm", "grid.parquet cannot be read"), (tmp_path, "holds no results")]:
        code, _, error = gridloop("report", folder)
        assert (code, cause in error) == (2, True)


@pytest.mark.parametrize("finished", [0, 3])
def test_a_failed_run_has_a_page_that_claims_no_success(tmp_path, monkeypatch, finished):
    solve = Plant.solve
    monkeypatch.setattr(
        Plant, "solve", lambda self, step, *more: solve(self, step, *more) if step < finished else 1 / 0
    )
    with pytest.raises(RunError, match="compared in"):
        compare(scenario(tmp_path), ["uncontrolled", "admm"], tmp_path / "out")
    for folder in (tmp_path / "out", tmp_path / "out/admm"):
        text = (folder / "report.html").read_text()
        assert f"only its first {finished} of 16 steps" in text
        assert "answer good" not in text


def test_a_comparison_replaces_no_page_but_its_own(compared, tmp_path):
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(InputError, match="Choose another folder"):
        compare(scenario(tmp_path), ["admm"], tmp_path, overwrite=True)
    with pytest.raises(InputError, match="--overwrite"):
        compare(scenario(tmp_path), ["central"], compared)
    assert (tmp_path / "report.html").read_text() == "mine"


def test_a_step_without_a_solution_is_a_gap_and_a_warning(tmp_path):
    event = {"kind": "load", "bus": 14, "p_kw": 1e4, "at": "2024-01-16 19:00", "until": "2024-01-16 19:15"}
    results = run(scenario(tmp_path, event=[event]))
    page = page_of(results.folder)
    assert np.flatnonzero(np.isnan(curve(page, "voltage", "Lowest bus"))).tolist() == [4]
    assert "No power flow solution in 1 step" in page.verdicts[""][0].detail
    assert "diverged, 1 time(s)" in (results.folder / "report.html").read_text()


def test_a_year_is_shown_by_whole_days():
    clock = spans.Clock.of({"interval_s": 900, "steps": 35_040})
    assert (clock.steps_per_span, clock.spans) == (96, 365)


def test_the_time_axis_runs_on_through_a_clock_change():
    clock = spans.Clock.of(
        {"start": "2024-10-27T00:00+02:00", "timezone": "Europe/Berlin", "interval_s": 900, "steps": 24}
    )
    times = clock.start.timestamp() + 900.0 * np.arange(24)
    assert set(np.diff(clock.axis(times)).astype(int)) == {900}
    assert (clock.label, clock.text(times[12])) == ("Time (UTC+02:00)", "2024-10-27 02:00 CET")


@pytest.mark.parametrize(("buses", "extra", "cut"), [(1, 0, 0), (30, 0, 0), (30, 0, 3), (60, 40, 0), (3000, 20, 5)])
def test_buses_without_coordinates_get_places_of_their_own(buses, extra, cut):
    random = np.random.default_rng(buses)
    tree = np.column_stack([random.integers(0, np.arange(1, buses)), np.arange(1, buses)])[cut:]
    edges = np.vstack([tree, random.integers(0, buses, (extra, 2))])
    points, _ = place(np.full((buses, 2), np.nan), edges, np.array([0]))
    assert np.isfinite(points).all()
    assert len(np.unique(points.round(6), axis=0)) == buses


def test_coordinates_are_kept_where_most_buses_have_them(tmp_path):
    net = feeder()
    spots = {11: (0, 0), 12: (10, 0), 13: (20, 0), 14: (40, 0), 22: (10, 20), 23: (20, 20)}
    for bus, spot in spots.items():
        net.bus.loc[bus, "geo"] = json.dumps({"type": "Point", "coordinates": spot})
    pp.to_json(net, tmp_path / "network.json")
    assert (read_topology(tmp_path / "network.json").points * 40).tolist() == [[0, 0], *map(list, spots.values())]


def test_exported_tables_keep_their_numbers_and_their_text_stays_text(compared, tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "BATCH_ROWS", 7)
    export(compared, tmp_path, formats=["csv"])
    results = Results(compared / "admm")
    sheet = pd.read_csv(tmp_path / "admm/devices.csv", float_precision="round_trip")
    assert set(sheet.device) == {NAMES[0], "'=1+1", "'@SUM(A1)", NAMES[3], "car0", "car1"}
    assert sheet.p_kw.tolist() == results.devices.p_kw.tolist()
    assert (pd.to_datetime(sheet.time) == results.devices.time).all()
    assert pd.read_csv(tmp_path / "summary.csv").method.tolist() == ["uncontrolled", "admm"]
    with pytest.raises(InputError, match="--overwrite"):
        export(compared, tmp_path, formats=["csv"])
    with pytest.raises(InputError, match="Did you mean 'pdf'"):
        export(compared, tmp_path, formats=["pfd"])


def test_figures_are_exported_as_vectors_with_names_as_text(gridloop, compared, tmp_path):
    assert gridloop("export", compared / "uncontrolled", "--out", tmp_path, "--formats", "svg")[0] == 0
    assert {"feeder", "voltage", "loading", "power"} <= {file.stem for file in tmp_path.glob("*.svg")}
    assert set(NAMES) <= set(ET.parse(tmp_path / "state-remaining.svg").getroot().itertext())
    assert "<image" not in (tmp_path / "feeder.svg").read_text()


def test_an_experiment_draws_its_convergence_curves(gridloop, tmp_path, monkeypatch):
    chart = Chart("Gap by round", "Round", "Gap", {"admm": (np.arange(3), np.array([np.inf, 1, 0.1]))}, log_y=True)
    result = Reproduction("A paper", [Row("admm", "small", 1.0, 1.0, 3, 0.1)], charts=[chart])
    monkeypatch.setattr(reproduce, "run_experiment", lambda *_: result)
    assert gridloop("reproduce", "paper", "--out", tmp_path)[0] == 0
    assert '"y":[null,1.0,0.1]' in (tmp_path / "report.html").read_text()
    assert gridloop("reproduce", "paper", "--out", tmp_path)[0] == 2
    rows, figure = export(tmp_path)
    assert (pd.read_csv(rows).rounds[0], figure.read_bytes()[:4]) == (3, b"%PDF")
