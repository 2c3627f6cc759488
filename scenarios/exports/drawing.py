"""A page's plots and map as matplotlib figures, sized for the columns of a two-column paper."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from scenarios.report.feeder import UNKNOWN, Feeder, Panel
from scenarios.report.page import INK, RED, Plot, PlotSeries
from scenarios.writing import replacing

COLUMN_IN = 3.5
PAGE_IN = 7.16
_STYLE: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": False,
    "grid.color": "#e6e9ed",
    "grid.linewidth": 0.5,
    "axes.axisbelow": True,
    "timezone": "UTC",
    "text.usetex": False,
    # Publishers refuse Type 3 fonts, and authors want to edit the labels.
    "pdf.fonttype": 42,
    "svg.fonttype": "none",
    "svg.hashsalt": "gridloop",
}


def draw(subject: Plot | Feeder, files: Sequence[Path]) -> None:
    """Each file's suffix gives its format."""
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = _plot(subject) if isinstance(subject, Plot) else _feeder(subject)
        for file in files:
            with replacing(file) as draft:
                figure.savefig(draft, dpi=300)


def _text(text: str) -> str:
    """matplotlib reads mathematics between dollar signs."""
    return text.replace("$", r"\$")


def _values(values: Any) -> Any:
    array = np.asarray(values)
    return [_text(value) for value in array.tolist()] if array.dtype.kind == "U" else array


def _series(axes: Axes, series: PlotSeries) -> Any:
    x = _values(series.x)
    y = _values(series.y)
    held = series.style in ("steps", "area")
    if series.low is not None or series.style == "area":
        low = 0 if series.low is None else np.asarray(series.low)
        shade = axes.fill_between(x, low, y, step="post" if held else None, color=series.colour, alpha=0.16, lw=0)
        if series.low is not None:
            return shade
    return axes.plot(
        x,
        y,
        color=series.colour,
        linewidth=0.8 if series.dashed else 1.1,
        linestyle="none" if series.style == "points" else "--" if series.dashed else "-",
        drawstyle="steps-post" if held else "default",
        marker="o" if series.style in ("points", "marked") else "",
        markersize=3,
    )[0]


def _plot(plot: Plot) -> Figure:
    height_in = 0.8 + 0.18 * len(plot.series) if np.asarray(plot.series[0].y).dtype.kind == "U" else 2.4
    figure = Figure((PAGE_IN if plot.wide else COLUMN_IN, height_in), layout="constrained")
    axes = right = figure.add_subplot(xlabel=_text(plot.x_label), ylabel=_text(plot.y_label))
    axes.grid()
    if any(series.right for series in plot.series):
        right = axes.twinx()
        right.set_ylabel(_text(plot.right_label))
        right.spines["right"].set_visible(True)
        right.axhline(0, linewidth=0)
    drawn = [(_series(right if series.right else axes, series), _text(series.label)) for series in plot.series]
    for label, value in plot.limits.items():
        axes.axhline(value, color=RED, linewidth=0.8, linestyle="--")
        axes.text(
            0.99, value, _text(label), transform=axes.get_yaxis_transform(), color=RED, size=7, ha="right", va="bottom"
        )
    if plot.log_y:
        axes.set_yscale("log", nonpositive="mask")
    elif plot.from_zero:
        axes.axhline(0, linewidth=0)
    if np.asarray(plot.series[0].x).dtype.kind == "M":
        axes.margins(x=0)
        right.margins(x=0)
        locator = dates.AutoDateLocator(minticks=3, maxticks=12 if plot.wide else 6)
        axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator, show_offset=False))
    if listed := [pair for pair in drawn if pair[1]]:
        handles, labels = zip(*listed, strict=True)
        columns = max(1, int(figure.get_figwidth() * 17) // (max(map(len, labels)) + 6))
        figure.set_figheight(2.3 + 0.15 * math.ceil(len(labels) / columns))
        figure.legend(handles, labels, loc="outside upper center", ncols=columns, frameon=False, columnspacing=1.2)
    return figure


def _feeder(feeder: Feeder) -> Figure:
    rows = math.ceil(len(feeder.panels) / 2)
    figure = Figure((PAGE_IN, 2.4 * rows), layout="constrained")
    for axes, panel in zip(figure.subplots(rows, 2, squeeze=False).T.flat, feeder.panels, strict=True):
        _panel(axes, feeder, panel)
        count = len(panel.scale.colours)
        colours = ScalarMappable(Normalize(0, count), ListedColormap(panel.scale.colours))
        bar = figure.colorbar(colours, ax=axes, label=panel.scale.label, shrink=0.85)
        bar.set_ticks([edge + 1 for edge in panel.scale.ticks], labels=list(panel.scale.ticks.values()))
    return figure


def _panel(axes: Axes, feeder: Feeder, panel: Panel) -> None:
    topology = feeder.topology
    values = panel.values[feeder.worst]
    points = topology.points
    size = float(np.clip(36 / math.sqrt(len(topology.buses)), 1, 6))

    def colours(of: Any) -> Any:
        return np.where(np.isnan(of), UNKNOWN, np.array([*panel.scale.colours])[np.searchsorted(panel.scale.edges, of)])

    on_branches = values[topology.ends].mean(axis=1) if panel.on_buses else values
    width = size * (0.3 if panel.on_buses else 0.5)
    axes.add_collection(LineCollection(list(points[topology.ends]), colors=colours(on_branches), linewidths=width))
    if panel.on_buses:
        axes.scatter(points[:, 0], points[:, 1], size**2, colours(values), linewidths=0, zorder=3)
    elif chosen := [k for k, (element, _) in enumerate(topology.branches) if element.startswith("trafo")]:
        x, y = points[topology.ends[chosen]].mean(axis=1).T
        axes.scatter(x, y, (size + 1) ** 2, colours(values[chosen]), marker="D", linewidths=0, zorder=3)
    axes.plot(*points[topology.supplies].T, "^", color=INK, markersize=size + 7, markerfacecolor="none", mew=0.6)
    axes.set_title(_text(f"{panel.title}, {feeder.moments[feeder.worst]}"))
    axes.set_aspect("equal" if topology.to_scale else "auto", adjustable="datalim")
    axes.set_axis_off()
