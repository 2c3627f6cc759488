"""Files of every release open whole. Never regenerate format_1/: a later release gets a folder of its own.

Each results.tar.xz is what a release wrote for the scenario.toml beside it, without its page of 5 MB. Those at the top
are of commit 6b2e25e.
"""

import json
import tarfile
import tomllib
from pathlib import Path

import pandas as pd
import pytest

import gridloop

RELEASED = Path(__file__).parent / "format_1"


@pytest.fixture(params=[RELEASED, RELEASED / "6f6a4f1"], ids=["6b2e25e", "6f6a4f1"])
def release(request):
    return request.param


@pytest.fixture
def folder(release, tmp_path):
    with tarfile.open(release / "results.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / "results"


def leaves(tables, prefix=""):
    """A scenario's values by dotted key."""
    if not isinstance(tables, dict | list):
        return {prefix: tables}
    items = tables.items() if isinstance(tables, dict) else enumerate(tables)
    return {key: value for name, item in items for key, value in leaves(item, f"{prefix}.{name}").items()}


def test_a_results_folder_opens_whole(folder):
    results = gridloop.Results(folder)
    summary = json.loads((folder / "summary.json").read_text())
    assert results.summary.items() >= summary.items()
    assert {"devices", "buses", "branches", "steps", "grid", "vehicles"} <= set(summary["tables"])
    for name in summary["tables"]:
        written = pd.read_parquet(folder / f"{name}.parquet")
        pd.testing.assert_frame_equal(results.table(name)[written.columns], written)


def test_a_results_folder_makes_a_report_and_exports(folder):
    page = gridloop.write_report(folder).read_text(encoding="utf-8")
    assert "simple_four_bus_system" in page
    files = {file.stem: file for file in gridloop.export(folder, formats=["csv"])}
    exported = pd.read_csv(files["devices"])
    assert exported.p_kw.tolist() == pytest.approx(gridloop.Results(folder).devices.p_kw.tolist())


@pytest.mark.parametrize("source", ["the scenario file", "the results folder"])
def test_it_runs_again_with_every_key_column_and_figure(release, folder, tmp_path, source):
    old = gridloop.Results(folder)
    new = gridloop.run(folder if source == "the results folder" else release / "scenario.toml", tmp_path / "again")
    old_keys, new_keys = (leaves(tomllib.loads((run.folder / "scenario.toml").read_text())) for run in (old, new))
    assert new_keys.items() >= old_keys.items()
    assert set(new.summary) >= set(old.summary)
    for name in old.summary["tables"]:
        assert set(new.table(name).columns) >= set(old.table(name).columns), name
    assert new.summary["complete"]
    assert new.summary["violation_steps"] == old.summary["violation_steps"] == 0
    # Another plan within the gap is no break, so the powers themselves are not compared.
    assert new.summary["device_cost"] == pytest.approx(old.summary["device_cost"], abs=0.01)


def test_a_problem_file_has_the_same_blocks_and_optimum():
    result = gridloop.solve(gridloop.read_problem(RELEASED / "problem.toml"))
    assert list(result.solution) == ["one", "two", "three", "four", "fleet"]
    # Example 2.6 of Vujanic et al. costs -7. The vehicles cannot share a slot: 4 kWh at 0.10 and 6 kWh at 0.05.
    assert (result.status, result.objective) == ("optimal", pytest.approx(-7 + 0.4 + 0.3))
