"""The page of a sweep: each figure against the first varied key."""

from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pandas as pd

from scenarios.figures import FIGURES, Figure
from scenarios.report.folders import SWEEP, read_index
from scenarios.report.page import Answer, Listing, Page, Plot, PlotSeries, Section, colour
from scenarios.report.verdict import shortfalls
from scenarios.sweeps.table import finished, sweep_table

MOST_CURVES = 8
MOST_ROWS = 1000
MAIN = ("violation_steps", "total_cost", "unserved_kwh")
"""Always shown. The other figures are only where they differ between runs."""


def folder_page(folder: Path) -> Page:
    index = read_index(folder, SWEEP)
    table = sweep_table(folder, index)
    keys = list(index["runs"][0]["values"])
    done = table[table["status"] == "done"]
    failed = table[table["status"] == "failed"]
    axes = [key for key in keys if key != "seed"] or keys
    axes.sort(key=lambda key: (table[key].nunique() == 1, not _numeric(table[key])))
    by_key = {figure.key: figure for figure in FIGURES if figure.key in done and done[figure.key].notna().any()}
    shown = [key for key in by_key if key not in MAIN and done[key].nunique() > 1]
    plots = [_plot(done, axes, by_key[key]) for key in (*MAIN, *shown) if key in by_key]
    texts = []
    alerts = []
    if "seed" in keys and axes != keys:
        texts.append("Each point is the mean over the finished seeds, within the band from their least to greatest.")
    if axes[1:] and (curves := len(done[axes[1:]].drop_duplicates())) > MOST_CURVES:
        texts.append(f"The first {MOST_CURVES} of {curves:,} curves are drawn. All runs are in sweep.csv.")
    if len(failed):
        alerts.append(f"{len(failed):,} of {len(table):,} runs failed, and are left out of the figures.")
    if pending := len(table) - len(done) - len(failed):
        alerts.append(f"{pending:,} of {len(table):,} runs are still to do. Start the same sweep again to resume it.")
    errors = [[*(str(row[key]) for key in keys), row["error"]] for row in failed.head(MOST_ROWS).to_dict("records")]
    header, rows = run_rows(table.head(MOST_ROWS), keys)
    names = [Path(name).name for name in table["folder"].head(MOST_ROWS)]
    links = {name: f"runs/{quote(name)}/report.html" for name in names if (folder / "runs" / name).is_dir()}
    title = "Every run" if len(table) <= MOST_ROWS else f"The first {MOST_ROWS:,} runs"
    listed = [[name, *row] for name, row in zip(names, rows, strict=True)]
    listings = [
        Listing("Failed runs", [*keys, "Error"], errors, labels=len(keys) + 1),
        Listing(title, ["Report", *header], listed, labels=len(keys) + 2, links=links),
    ]
    sections = [Section("Figures", texts, plots), Section("Runs", listings=listings)]
    subtitle = f"{len(table):,} runs over {', '.join(keys)}"
    return Page(f"Sweep of {index['scenario']}", subtitle, sections, {"": list(_verdict(folder, done))}, alerts)


def run_rows(table: pd.DataFrame, keys: list[str]) -> tuple[list[str], list[list[str]]]:
    """A header, and for each run its values, its status and the main figures, as text."""
    figures = [figure for figure in FIGURES if figure.key in MAIN]
    rows = []
    for row in table.to_dict("records"):
        known = {key: value for key, value in row.items() if pd.notna(value)}
        rows.append([*(str(row[key]) for key in keys), row["status"], *(figure.text(known) for figure in figures)])
    return [*keys, "Status", *(figure.label for figure in figures)], rows


def _numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "if"


def _plot(done: pd.DataFrame, axes: list[str], figure: Figure) -> Plot:
    numeric = _numeric(done[axes[0]])
    series = []
    labels = [", ".join(f"{key} = {row[key]}" for key in axes[1:]) for row in done[axes].to_dict("records")]
    runs = pd.DataFrame({"x": done[axes[0]], "y": done[figure.key].astype(float) * figure.factor, "label": labels})
    for number, (label, curve) in enumerate(list(runs.groupby("label", sort=False))[:MOST_CURVES]):
        points = curve.groupby("x", sort=numeric)["y"].agg(["min", "mean", "max"])
        x = points.index.to_numpy(float) if numeric else np.array(points.index, str)
        if (points["max"] > points["min"]).any():
            series.append(PlotSeries("", x, points["max"].to_numpy(), colour(number), "line", points["min"].to_numpy()))
        series.append(
            PlotSeries(str(label), x, points["mean"].to_numpy(), colour(number), "marked" if numeric else "points")
        )
    from_zero = figure.key.endswith("_steps") or figure.key == "unserved_kwh"
    return Plot(figure.key.replace("_", "-"), figure.label, axes[0], figure.label, series, from_zero=from_zero)


def _verdict(folder: Path, done: pd.DataFrame) -> Iterator[Answer]:
    if done.empty:
        return
    served = sum(not shortfalls(finished(folder, name) or {}) for name in done["folder"])
    for question, good in (
        ("Did the limits hold?", (done["violation_steps"] == 0).sum()),
        ("Was everyone served?", served),
    ):
        yield Answer(question, f"In {good:,} of {len(done):,} runs", "", "good" if good == len(done) else "bad")
    yield Answer("What did it cost?", f"{done['total_cost'].min():z,.2f} to {done['total_cost'].max():z,.2f}", "")
