"""An experiment's rows and convergence curves, kept in a folder and shown as a page."""

import re
from dataclasses import asdict
from pathlib import Path

import numpy as np

from scenarios.report import write_report
from scenarios.report.folders import EXPERIMENT, read_index, write_index
from scenarios.report.page import Listing, Page, Plot, PlotSeries, Section, colour
from scenarios.reproduce.reproduction import Reproduction, text_table

MOST_MARKED = 25


def save(result: Reproduction, folder: Path) -> Path:
    """Returns the page."""
    charts = []
    for chart in result.charts:
        curves = {label: [_numbers(x), _numbers(y)] for label, (x, y) in chart.curves.items()}
        charts.append(asdict(chart) | {"curves": curves})
    rows = [row.plain() for row in result.rows]
    write_index(folder, EXPERIMENT, {"title": result.title, "rows": rows, "notes": result.notes, "charts": charts})
    return write_report(folder)


def _numbers(values: object) -> list[float | None]:
    return [value if np.isfinite(value) else None for value in np.asarray(values, float).tolist()]


def folder_page(folder: Path) -> Page:
    index = read_index(folder, EXPERIMENT)
    plots = list[Plot]()
    for chart in index["charts"]:
        series = [
            PlotSeries(
                label,
                np.array(x, float),
                np.array(y, float),
                colour(number),
                "marked" if len(x) <= MOST_MARKED else "line",
                dashed=colour(number) in map(colour, range(number)),
            )
            for number, (label, (x, y)) in enumerate(chart["curves"].items())
        ]
        if series:
            name = f"{len(plots) + 1}-{re.sub(r'[^a-z0-9]+', '-', chart['title'].lower())[:50].strip('-')}"
            plots.append(Plot(name, chart["title"], chart["x_label"], chart["y_label"], series, log_y=chart["log_y"]))
    header, *rows = text_table(index["rows"])
    header = [key.replace("_", " ") for key in header]
    results = Section("Results", index["notes"], listings=[Listing("Computed here", header, rows, labels=2)])
    return Page(index["title"], "", [Section("Convergence", plots=plots), results])
