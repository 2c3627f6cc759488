"""A sweep's table: a row for each run that its index lists, filled from that run's summary."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from mosaik_adapters.recording.folder import read_summary
from scenarios.exports.sheets import write_frame
from scenarios.report.folders import RUNS
from scenarios.results import with_costs

TABLE = "sweep.csv"


def finished(folder: Path, name: str) -> dict[str, Any] | None:
    """The summary of a run that reached its end."""
    run_folder = folder / RUNS / Path(name).name
    summary = read_summary(run_folder)
    return with_costs(run_folder, summary) if summary and summary["complete"] else None


def scalars(summary: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in summary.items() if not isinstance(value, dict | list) and key != "format"}


def sweep_table(folder: Path, index: Mapping[str, Any]) -> pd.DataFrame:
    """Only finished runs have figures, since those of a part would pass for those of the whole."""
    rows = []
    for case in index["runs"]:
        summary = finished(folder, case["name"])
        values = {key: json.dumps(v) if isinstance(v, dict | list) else v for key, v in case["values"].items()}
        row = {**values, "status": "done" if summary else "failed" if case["error"] else "pending"}
        row |= {key: value for key, value in scalars(summary or {"complete": False}).items() if key not in row}
        rows.append(row | {"folder": f"{RUNS}/{case['name']}", "error": "" if summary else case["error"]})
    table = pd.DataFrame(rows)
    return table[[*table.columns.drop(["folder", "error"]), "folder", "error"]]


def write_table(folder: Path, index: Mapping[str, Any]) -> pd.DataFrame:
    table = sweep_table(folder, index)
    write_frame(table, folder / TABLE)
    return table
