"""Plots and the map as the JSON that the page's scripts draw. Plotly's Python classes are too slow to import."""

import base64
import math
from collections.abc import Iterator
from html import escape
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from grid_models.errors import first_few
from scenarios.report.devices import MOST_NAMED
from scenarios.report.feeder import DEAD, MOST_LABELLED, UNKNOWN, Feeder
from scenarios.report.page import GREY, RED, Plot, PlotSeries

_AXIS = {"gridcolor": "#eceff2", "linecolor": GREY, "showline": True, "ticks": "outside", "ticklen": 4}
_AXIS |= {"tickcolor": GREY, "zeroline": False, "automargin": True, "exponentformat": "power", "minexponent": 4}


def _text(text: str) -> str:
    """Plotly reads tags in every label."""
    return escape(text, quote=False)


def _values(values: ArrayLike) -> list[Any]:
    array = np.asarray(values)
    if array.dtype.kind in "MU":
        return [_text(value) for value in array.astype(str).tolist()]
    return [float(f"{value:.7g}") if math.isfinite(value) else None for value in array.astype(float).tolist()]


def _axis_type(values: ArrayLike) -> str:
    return {"M": "date", "U": "category"}.get(np.asarray(values).dtype.kind, "linear")


def _tint(colour: str, opacity: float) -> str:
    return f"rgba({','.join(map(str, bytes.fromhex(colour[1:])))},{opacity})"


def _outlines(series: PlotSeries) -> Iterator[tuple[ArrayLike, ArrayLike]]:
    x = np.asarray(series.x)
    low = np.asarray(series.low, float)
    high = np.asarray(series.y, float)
    if series.style == "steps":
        x = x.repeat(2)[1:]
        low = low.repeat(2)[:-1]
        high = high.repeat(2)[:-1]
    for start, stop in np.flatnonzero(np.diff(np.isfinite(low + high), prepend=False, append=False)).reshape(-1, 2):
        yield np.r_[x[start:stop], x[start:stop][::-1]], np.r_[high[start:stop], low[start:stop][::-1]]


def _trace(series: PlotSeries) -> dict[str, Any]:
    shape = "hv" if series.style in ("steps", "area") else "linear"
    if series.low is not None:
        # A closed outline for each unbroken stretch, since a fill between two traces would bridge the gaps.
        xs = []
        ys = []
        for x, y in _outlines(series):
            xs += [*_values(x), None]
            ys += [*_values(y), None]
        band = {"fill": "toself", "fillcolor": _tint(series.colour, 0.13), "hoverinfo": "skip", "showlegend": False}
        return {"x": xs, "y": ys, "mode": "none", **band}
    trace: dict[str, Any] = {
        "x": _values(series.x),
        "y": _values(series.y),
        "name": _text(series.label),
        "showlegend": bool(series.label),
        "mode": {"points": "markers", "marked": "lines+markers"}.get(series.style, "lines"),
        "line": {
            "color": series.colour,
            "width": 1.2 if series.dashed or np.size(series.x) > 300 else 1.8,
            "shape": shape,
        },
        "marker": {"color": series.colour, "size": 6},
        "yaxis": "y2" if series.right else "y",
    }
    if series.dashed:
        trace["line"] |= {"dash": "4px,3px"}
    return trace | ({"fill": "tozeroy", "fillcolor": _tint(series.colour, 0.2)} if series.style == "area" else {})


def plot_json(plot: Plot) -> dict[str, Any]:
    y_type = "log" if plot.log_y else _axis_type(plot.series[0].y)
    layout: dict[str, Any] = {
        "height": 125 + 22 * len(plot.series) if y_type == "category" else 360 if plot.wide else 300,
        "xaxis": _AXIS | {"title": {"text": _text(plot.x_label), "standoff": 10}, "type": _axis_type(plot.series[0].x)},
        "yaxis": _AXIS | {"title": {"text": _text(plot.y_label), "standoff": 8}, "type": y_type},
        "hovermode": "closest" if y_type == "category" else "x unified",
        "showlegend": any(series.label for series in plot.series),
        "shapes": [],
        "annotations": [],
    }
    if not plot.log_y:
        layout["yaxis"] |= {"minexponent": 7, "separatethousands": True}
    if plot.from_zero:
        layout["yaxis"]["rangemode"] = "tozero"
    if plot.limits:
        low = min(plot.limits.values())
        high = max(plot.limits.values())
        room = 0.08 * (high - low or high)
        layout["yaxis"]["autorangeoptions"] = {"include": [low - room, high + room]}
    if plot.right_label:
        right = {"title": {"text": _text(plot.right_label)}, "overlaying": "y", "side": "right", "showgrid": False}
        layout["yaxis2"] = _AXIS | right | {"rangemode": "tozero", "tickmode": "auto"}
    for axis, flat in (("yaxis", plot.flat_range()), ("yaxis2", plot.flat_range(right=True))):
        if flat and axis in layout:
            layout[axis]["range"] = flat
    if plot.x_range is not None:
        layout["xaxis"]["range"] = _values(plot.x_range)
    for label, value in plot.limits.items():
        line = {"color": RED, "width": 1.2, "dash": "6px,4px"}
        layout["shapes"].append(
            {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "y0": value, "y1": value, "line": line}
        )
        place = {"xref": "paper", "x": 1, "y": value, "xanchor": "right", "yanchor": "bottom", "showarrow": False}
        place |= {"bgcolor": _tint("#ffffff", 0.75), "yshift": 1}
        layout["annotations"].append(place | {"text": _text(label), "font": {"color": RED, "size": 11}})
    return {"name": plot.name, "data": [_trace(series) for series in plot.series], "layout": layout}


def _packed(values: np.ndarray) -> str:
    return base64.b64encode(np.ascontiguousarray(values, "<f4").tobytes()).decode()


def feeder_json(feeder: Feeder) -> dict[str, Any]:
    topology = feeder.topology
    panels: list[dict[str, Any]] = []
    for panel in feeder.panels:
        phases = {phase: _packed(values) for phase, values in panel.phases.items()}
        panels.append(
            {"onBuses": panel.on_buses, "values": _packed(panel.values), "phases": phases, **vars(panel.scale)}
        )
        panels[-1]["voltages"] = [other.run for other in feeder.panels].index(panel.run)
        panels[-1]["causes"] = panel.causes and list(map(_text, panel.causes))
    return {
        "x": topology.points[:, 0].round(5).tolist(),
        "y": topology.points[:, 1].round(5).tolist(),
        "toScale": topology.to_scale,
        "buses": [_text(topology.label("bus", bus)) for bus in topology.buses],
        "captions": ["<br>".join(map(_text, feeder.caption(bus))) for bus in range(len(topology.buses))],
        "below": topology.below.tolist(),
        "labelled": len(topology.buses) <= MOST_LABELLED,
        "devices": [_text(first_few(names, MOST_NAMED)) for names in feeder.devices],
        "branches": [_text(topology.label(*branch)) for branch in topology.branches],
        "gaps": topology.gaps,
        "linesOut": feeder.lines_out,
        "steps": feeder.steps.tolist(),
        "worst": feeder.worst,
        "ends": topology.ends.tolist(),
        "supplies": topology.supplies.tolist(),
        "moments": feeder.moments,
        "unknown": UNKNOWN,
        "dead": DEAD,
        "panels": panels,
    }
