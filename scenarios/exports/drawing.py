"""A page's plots and map as matplotlib figures, sized for the columns of a two-column paper."""

import math
import textwrap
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
from matplotlib.ticker import Formatter, MaxNLocator

from scenarios.report.feeder import DEAD, MOST_LABELLED, UNKNOWN, Feeder, Panel
from scenarios.report.page import GREY, INK, RED, Plot, PlotSeries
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
        clip_on=series.style not in ("points", "marked"),
    )[0]


class _DatedTimes(Formatter):
    """Clock times, with the date under the first and wherever the day changes. Only dates if all are midnights."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        times = [dates.num2date(value) for value in values]
        fine = "%H:%M:%S.%f" if any(time.microsecond for time in times) else "%H:%M:%S"
        clock = fine if any(time.second or time.microsecond for time in times) else "%H:%M"
        daily = all(time.strftime("%H%M%S") == "000000" for time in times)
        upper, lower = ("%d %b", "%Y") if daily else (clock, "%d %b %Y")
        labels = []
        last = None
        start = self.axis.get_view_interval()[0] if self.axis else -np.inf
        for value, time in zip(values, times, strict=True):
            date = time.strftime(lower)
            labels.append(time.strftime(upper)[:10] + ("" if date == last else f"\n{date}"))
            last = date if value >= start - 1e-9 else None
        return labels


def _wrapped(label: str, inches: float) -> str:
    return _text(textwrap.fill(label, int(16 * inches)))


def _ranges(plot: Plot, axes: Axes, right: Axes) -> None:
    """Room for the limits' labels and for markers, and a readable scale where all values are equal."""
    if np.asarray(plot.series[0].y).dtype.kind == "U":
        axes.set_ylim(-0.5, len(axes.get_yticks()) - 0.5)
    if np.asarray(plot.series[0].x).dtype.kind == "U":
        axes.set_xlim(-0.5, len(axes.get_xticks()) - 0.5)
        names = [label.get_text() for label in axes.get_xticklabels()]
        if len(names) * (longest := max(map(len, names))) > 40:
            axes.set_xticks(axes.get_xticks(), names, rotation=30, ha="right")
            axes.figure.set_figheight(axes.figure.get_figheight() + 0.032 * longest)
    elif plot.x_range is not None:
        axes.set_xlim(*np.asarray(plot.x_range))
    if plot.limits:
        low, high = axes.get_ylim()
        axes.set_ylim(low, max(high, max(plot.limits.values()) + 0.1 * (high - low)))
    for side, flat in ((axes, plot.flat_range()), (right, plot.flat_range(right=True))):
        if flat:
            side.set_ylim(*flat)
    for axis, values in ((axes.xaxis, [one.x for one in plot.series]), (axes.yaxis, [one.y for one in plot.series])):
        counts = all(np.asarray(one).dtype.kind in "if" and not (np.nan_to_num(one) % 1).any() for one in values)
        if counts and not plot.log_y:
            axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))


def _plot(plot: Plot) -> Figure:
    height_in = 0.95 + 0.18 * len(plot.series) if np.asarray(plot.series[0].y).dtype.kind == "U" else 2.4
    figure = Figure((PAGE_IN if plot.wide else COLUMN_IN, height_in), layout="constrained")
    axes = right = figure.add_subplot(xlabel=_wrapped(plot.x_label, 3), ylabel=_wrapped(plot.y_label, 1.8))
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
        locator = dates.AutoDateLocator(minticks=3, maxticks=12 if plot.wide else 6)
        axes.xaxis.set(major_locator=locator, major_formatter=_DatedTimes())
    if listed := [pair for pair in drawn if pair[1]]:
        handles = [handle for handle, _ in listed]
        labels = [textwrap.fill(label, int(figure.get_figwidth() * 15)) for _, label in listed]
        columns = max(1, int(figure.get_figwidth() * 17) // (max(map(len, labels)) + 6))
        figure.set_figheight(2.3 + 0.15 * math.ceil(len(labels) / columns))
        figure.legend(handles, labels, loc="outside upper center", ncols=columns, frameon=False, columnspacing=1.2)
    _ranges(plot, axes, right)
    return figure


def _feeder(feeder: Feeder) -> Figure:
    rows = math.ceil(len(feeder.panels) / 2)
    figure = Figure((PAGE_IN, 2.4 * rows + 0.3), layout="constrained")
    places = list(figure.subplots(rows, 2, squeeze=False).T.flat)
    for axes in places[len(feeder.panels) :]:
        axes.set_axis_off()
    for axes, panel in zip(places, feeder.panels, strict=False):
        _panel(axes, feeder, panel)
        count = len(panel.scale.colours)
        colours = ScalarMappable(Normalize(0, count), ListedColormap(panel.scale.colours))
        bar = figure.colorbar(colours, ax=axes, label=panel.scale.label, shrink=0.85)
        bar.set_ticks([edge + 1 for edge in panel.scale.ticks], labels=list(panel.scale.ticks.values()))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def _marks(axes: Axes, points: Any, label: str, marker: str, size: float, markerfacecolor: str = "none") -> None:
    if len(points):
        style = {"color": INK, "markersize": size, "markerfacecolor": markerfacecolor, "markeredgewidth": 0.5}
        axes.plot(*points.T, marker, label=label, zorder=4, clip_on=False, **style)


def _panel(axes: Axes, feeder: Feeder, panel: Panel) -> None:
    topology = feeder.topology
    values = panel.values[feeder.worst]
    points = topology.points
    size = float(np.clip(36 / math.sqrt(len(topology.buses)), 1, 6))

    def colours(of: Any) -> Any:
        return np.where(np.isnan(of), UNKNOWN, np.array([*panel.scale.colours])[np.searchsorted(panel.scale.edges, of)])

    on_branches = values[topology.ends].mean(axis=1) if panel.on_buses else values
    width = size * (0.3 if panel.on_buses else 0.5)
    dead = panel.dead[feeder.worst]
    gaps = [*topology.gaps, *((branch, 0.5) for branch in feeder.lines_out[feeder.worst])]
    is_open = np.isin(np.arange(len(topology.ends)), [branch for branch, _ in gaps])
    is_dead = dead[topology.ends].any(axis=1) & ~is_open
    live = ~is_open & ~is_dead
    lines = points[topology.ends]
    axes.add_collection(LineCollection(list(lines[live]), colors=colours(on_branches[live]), linewidths=width))
    axes.add_collection(LineCollection(list(lines[is_open]), colors=GREY, linewidths=0.7, linestyles="--"))
    axes.add_collection(LineCollection(list(lines[is_dead]), colors=DEAD, linewidths=0.7, linestyles=":"))
    switches = np.array([[1 - along, along] @ lines[branch] for branch, along in gaps]).reshape(-1, 2)
    _marks(axes, switches, "open", "s", max(size - 2, 2.5), markerfacecolor="white")
    _marks(axes, points[dead], "dead bus", "x", max(size - 1, 2.5))
    if panel.on_buses:
        axes.scatter(*points[~dead].T, size**2, colours(values[~dead]), linewidths=0, zorder=3, clip_on=False)
        _marks(axes, points[[bool(names) for names in feeder.devices]], "bus with devices", "o", size + 1.5)
        for bus, below in enumerate(topology.below if len(points) <= MOST_LABELLED else ()):
            place = {"xytext": (0, -5 if below else 5), "va": "top" if below else "bottom", "ha": "center"}
            axes.annotate(
                _text("\n".join(feeder.caption(bus))), points[bus], textcoords="offset points", size=5, **place
            )
    elif chosen := [k for k, (element, _) in enumerate(topology.branches) if element.startswith("trafo")]:
        x, y = points[topology.ends[chosen]].mean(axis=1).T
        axes.scatter(x, y, (size + 1) ** 2, colours(values[chosen]), marker="D", linewidths=0, zorder=3, clip_on=False)
    _marks(axes, points[topology.supplies], "external grid", "^", size + 7)
    axes.margins(0.1)
    axes.set_title(_text(f"{panel.title}, {feeder.moments[feeder.worst]}"))
    axes.set_aspect("equal" if topology.to_scale else "auto", adjustable="datalim")
    axes.set_axis_off()
