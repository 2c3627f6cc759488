"""The page of a sweep: each figure against the first varied key."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import pandas as pd

from scenarios.figures import FIGURES, Figure
from scenarios.report.caveats import caveats
from scenarios.report.folders import PAGE, SWEEP, read_index
from scenarios.report.page import MOST_ROWS, Answer, Listing, Page, Plot, PlotSeries, Section, Tone, colour
from scenarios.report.verdict import shortfalls
from scenarios.sweeps.table import finished, sweep_table

MOST_CURVES = 8
MAIN = ("total_cost", "violation_steps", "unserved_kwh")
"""Always shown. The other figures are only where they differ between runs."""


def folder_page(folder: Path) -> Page:
    index = read_index(folder, SWEEP)
    table = sweep_table(folder, index)
    keys = list(index["runs"][0]["values"])
    done = table[table["status"] == "done"]
    failed = table[table["status"] == "failed"]
    axes = [key for key in keys if key != "seed"] or keys
    axes.sort(key=lambda key: (table[key].nunique() == 1, not _numeric(table[key])))
    summaries = [summary for name in done["folder"] if (summary := finished(folder, name))]
    known = _known(table)
    totals = [row.get("total_cost") for row in known]
    plots = []
    for figure in sorted(FIGURES, key=lambda figure: figure.key not in MAIN):
        values = [figure.value(row) for row in known]
        printed = {figure.text(row) for row, value in zip(known, values, strict=True) if value is not None}
        if printed and (figure.key in MAIN or (len(printed) > 1 and values != totals)):
            plots.append(_plot(table, axes, figure, pd.Series(values, table.index, float) * figure.factor))
    texts = []
    alerts = []
    if "seed" in keys and axes != keys:
        texts.append("Each point is the mean over the finished seeds, within the band from their least to greatest.")
    if axes[1:] and (curves := len(table[axes[1:]].drop_duplicates())) > MOST_CURVES:
        texts.append(f"The first {MOST_CURVES} of {curves:,} curves are drawn. All runs are in sweep.csv.")
    if len(failed):
        alerts.append(f"{len(failed):,} of {len(table):,} runs failed, and are left out of the figures.")
    if pending := len(table) - len(done) - len(failed):
        alerts.append(f"{pending:,} of {len(table):,} runs are still to do. Repeat the sweep's command to resume it.")
    errors = [[*(str(row[key]) for key in keys), row["error"]] for row in failed.head(MOST_ROWS).to_dict("records")]
    header, rows = run_rows(table.head(MOST_ROWS), keys)
    names = [Path(name).name for name in table["folder"].head(MOST_ROWS)]
    links = {name: f"runs/{quote(name)}/report.html" for name in names if (folder / "runs" / name / PAGE).is_file()}
    rest = Listing.rest_in(len(table), "sweep.csv")
    listed = [[name, *row] for name, row in zip(names, rows, strict=True)]
    listings = [
        Listing("Failed runs", [*keys, "Error"], errors, labels=len(keys) + 1),
        Listing("Every run", ["Report", *header], listed, len(keys) + 2, links=links, searchable=True, rest=rest),
    ]
    sections = [Section("Figures", texts, plots), Section("Runs", listings=listings)]
    subtitle = f"{len(table):,} runs over {', '.join(keys)}"
    verdicts = {"": list(_verdict(summaries, len(table)))}
    rests_on = list(dict.fromkeys(text for summary in summaries for text in caveats(summary)))
    return Page(f"Sweep of {index['scenario']}", subtitle, sections, verdicts, alerts, rests_on)


def run_rows(table: pd.DataFrame, keys: list[str]) -> tuple[list[str], list[list[str]]]:
    """A header, and for each run its values, its status and the main figures, as text."""
    known = _known(table)
    figures = [
        figure
        for figure in FIGURES
        if figure.key in MAIN or (figure.key == "stored_energy_value" and figure.applies(known))
    ]
    rows = [
        [*(str(row.get(key)) for key in keys), row["status"], *(figure.text(row) for figure in figures)]
        for row in known
    ]
    return [*keys, "Status", *(figure.label for figure in figures)], rows


def _known(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Each row without its empty cells, as a summary would have it."""
    return [{key: value for key, value in row.items() if pd.notna(value)} for row in table.to_dict("records")]


def _numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "if"


def _plot(table: pd.DataFrame, axes: list[str], figure: Figure, values: pd.Series) -> Plot:
    """A run without a value keeps its place on the axis, and leaves a gap there."""
    numeric = _numeric(table[axes[0]])
    series = []
    labels = [", ".join(f"{key} = {row[key]}" for key in axes[1:]) for row in table[axes].to_dict("records")]
    runs = pd.DataFrame({"x": table[axes[0]], "y": values, "label": labels})
    for number, (label, curve) in enumerate(list(runs.groupby("label", sort=False))[:MOST_CURVES]):
        points = curve.groupby("x", sort=numeric)["y"].agg(["min", "mean", "max"])
        x = points.index.to_numpy(float) if numeric else np.array(points.index, str)
        if (points["max"] > points["min"]).any():
            series.append(PlotSeries("", x, points["max"].to_numpy(), colour(number), "line", points["min"].to_numpy()))
        series.append(
            PlotSeries(str(label), x, points["mean"].to_numpy(), colour(number), "marked" if numeric else "points")
        )
    from_zero = figure.key.endswith("_steps") or figure.key == "unserved_kwh"
    x_range = None
    if numeric:
        low = runs["x"].min()
        high = runs["x"].max()
        room = 0.05 * (high - low) or 0.1 * abs(low) or 1
        x_range = [low - room, high + room]
    label = figure.label.replace("  of which", "Cost of")
    return Plot(figure.key.replace("_", "-"), label, axes[0], label, series, from_zero=from_zero, x_range=x_range)


def _verdict(summaries: list[dict[str, Any]], runs: int) -> Iterator[Answer]:
    """From the `summaries` of the finished ones among `runs`. No answer is marked as good while some are missing."""
    if not summaries:
        yield Answer("Did the limits hold?", "Unknown", "No run has finished.")
        return
    missing = f"{runs - len(summaries):,} of the {runs:,} runs have no result." if len(summaries) < runs else ""
    held = sum(not summary["violation_steps"] for summary in summaries)
    served = sum(not shortfalls(summary) and not summary.get("diverged_steps") for summary in summaries)
    doubtful = any(map(caveats, summaries))
    questions = [("Did the limits hold?", held, not doubtful), ("Was everyone served?", served, True)]
    if any("site_limit_steps" in summary for summary in summaries):
        kept = sum(not summary.get("site_limit_steps") for summary in summaries)
        questions.insert(1, ("Did the sites keep their limits?", kept, True))
    for question, good, sure in questions:
        detail = f"Not in {len(summaries) - good:,}. {missing}".strip() if good < len(summaries) else missing
        tone: Tone = "bad" if good < len(summaries) else "good" if sure and not missing else "plain"
        yield Answer(question, f"In {good:,} of {runs:,} runs", detail, tone)
    costs = [summary["total_cost"] for summary in summaries if summary["total_cost"] is not None]
    remarks = []
    if unknown := len(summaries) - len(costs):
        remarks.append(f"The cost of {unknown:,} finished run(s) is not known.")
    if any(stored := [summary["stored_energy_value"] or 0.0 for summary in summaries]):
        remarks.append(f"Not counted: a change of stored energy worth {_range(stored, '+')}.")
    answer = _range(costs) + (" so far" if missing else "") if costs else "Unknown"
    yield Answer("What did it cost?", answer, missing, remarks=remarks)


def _range(amounts: list[float], sign: str = "") -> str:
    return " to ".join(dict.fromkeys(f"{amount:{sign}z,.2f}" for amount in (min(amounts), max(amounts))))
