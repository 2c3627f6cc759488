"""The plots over time of one run, or of several side by side."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from grid_models.arrays import Floats
from scenarios.report.digest import MOST_DRAWN, Columns, Digest
from scenarios.report.estimates import against_truth
from scenarios.report.page import GREY, INK, RED, Plot, PlotSeries, colour

Runs = Mapping[str, Digest]
"""By name. A run on its own has the empty name."""

MOST_TAPS_DRAWN = 8

_KINDS = {
    "ev": "Vehicles",
    "wind": "Wind",
    "curtailable": "Curtailable loads",
    "commuter": "Commuters",
    "pv": "PV",
    "battery": "Batteries",
    "thermal": "Thermal loads",
    "generator": "Generators",
}
_STATES = {
    "soc": ("State of charge", "State of charge (%)", 100),
    "temperature_c": ("Temperature", "Temperature (°C)", 1),
    "remaining_kwh": ("Energy still wanted per device", "Energy (kWh)", 1),
}
# Name, title, axis, factor, and the labelled columns of the steps table. Runs are compared by the first.
_EFFORT = (
    ("rounds", "Rounds per step", "Rounds", 1, {"rounds": "Rounds"}),
    ("messages", "Messages per step", "Messages", 1, {"messages": "Sent", "lost": "Lost", "late": "Late"}),
    ("gap", "Certified gap to the optimum", "Gap (%)", 1, {"gap_percent": "Gap"}),
    ("solve-time", "Solve time per step", "Time (ms)", 1e3, {"solve_s": "Solve time"}),
    ("latency", "Latency and jitter per step", "Time (ms)", 1e3, {"latency_s": "Latency", "jitter_s": "Jitter"}),
)


def kind_label(kind: str) -> str:
    return _KINDS.get(kind, kind)


def held(digest: Digest, table: Columns, label: str, y: Floats, ink: str, **more: Any) -> PlotSeries:
    """Values by span, each drawn from the first row of its span until the next, and the last until the run's end."""
    spans = np.flatnonzero(table["time"].count)
    x = digest.clock.axis(np.append(table["time"].low[spans], digest.end_s)[: len(spans) * 2])
    spans = np.append(spans, spans[-1:])
    if "low" in more:
        more["low"] = more["low"][spans]
    return PlotSeries(label, x, y[spans], ink, **more)


def over_time(runs: Runs, name: str, title: str, y_label: str, series: list[PlotSeries], **more: Any) -> list[Plot]:
    """The plot, or nothing if it would be empty."""
    shown = [one for one in series if np.isfinite(one.y).any()]
    if len(shown) == 1 and "" in runs and not name.startswith(("state", "power", "reactive", "taps", "capacitor")):
        shown = [replace(shown[0], label="")]
    clock = next(iter(runs.values())).clock
    whole = clock.axis(np.array([clock.start.timestamp(), clock.end_s]))
    return [Plot(name, title, clock.label, y_label, shown, x_range=whole, **more)] if shown else []


def limit_plots(runs: Runs) -> list[Plot]:
    band = next(iter(runs.values())).band
    voltages = []
    loadings = []
    for number, (name, d) in enumerate(runs.items()):
        low = d.grid["vm_min_pu"].low
        high = d.grid["vm_max_pu"].high
        ink = colour(number)
        voltages += [
            held(d, d.grid, "", high, ink, low=low),
            held(d, d.grid, name or "Lowest bus", low, ink),
            held(d, d.grid, "" if name else "Highest bus", high, ink if name else colour(1)),
        ]
        loading = d.grid["max_loading_percent"].high
        loadings.append(held(d, d.grid, name, loading, ink, style="steps" if name else "area"))
    voltage_limits = {"lower limit": band.vm_min_pu, "upper limit": band.vm_max_pu}
    rating = {"limits": {"limit": band.max_loading_percent}, "from_zero": True}
    return [
        *over_time(runs, "voltage", "Voltage band over all buses", "Voltage (pu)", voltages, limits=voltage_limits),
        *over_time(runs, "loading", "Worst loading of any branch", "Loading (%)", loadings, **rating),
        *_phase_plots(runs, voltage_limits),
    ]


def _phase_plots(runs: Runs, voltage_limits: dict[str, float]) -> list[Plot]:
    """Nothing for a balanced grid. Runs side by side are compared by their unbalance alone."""
    bands = []
    if (d := runs.get("")) is not None:
        for number, phase in enumerate("abc"):
            if phase in d.phases:
                low = d.phases[phase].low
                high = d.phases[phase].high
                ink = colour(number)
                bands += [
                    held(d, d.grid, "", high, ink, low=low),
                    held(d, d.grid, f"Phase {phase}", low, ink),
                    held(d, d.grid, "", high, ink),
                ]
    unbalances = [
        held(d, d.grid, name, d.grid["max_unbalance_percent"].high, colour(number), style="steps" if name else "area")
        for number, (name, d) in enumerate(runs.items())
    ]
    most = next(iter(runs.values())).band.max_unbalance_percent
    limit = {"limits": {} if most is None else {"limit": most}, "from_zero": True}
    return [
        *over_time(
            runs, "phases", "Voltage band of each phase, to earth", "Voltage (pu)", bands, limits=voltage_limits
        ),
        *over_time(runs, "unbalance", "Worst voltage unbalance of any bus", "Unbalance (%)", unbalances, **limit),
    ]


def estimate_plots(runs: Runs) -> list[Plot]:
    """Nothing for runs without the state estimator. Several runs are compared by their errors alone."""
    voltages = []
    errors = []
    for number, (name, d) in enumerate(runs.items()):
        if "estimates" not in d.summary["tables"]:
            continue
        table = against_truth(d)
        errors.append(held(d, table, name or "Largest error", table["error"].high, colour(number)))
        if not name:
            errors.append(held(d, table, "Three standard deviations", 3 * table["deviation"].high, GREY, dashed=True))
            voltages = [
                held(d, table, "True, lowest and highest", table["true"].low, INK),
                held(d, table, "", table["true"].high, INK),
                held(d, table, "Estimated", table["estimated"].low, colour(0), dashed=True),
                held(d, table, "", table["estimated"].high, colour(0), dashed=True),
            ]
    # The other plots of an unbalanced grid show the worst phase, which lies further out.
    mean = " (mean of the phases)" * any(d.phases for d in runs.values())
    worst = f"Error of the estimate at the worst bus{mean}"
    return [
        *over_time(runs, "estimated-voltage", f"Estimated against true voltages{mean}", "Voltage (pu)", voltages),
        *over_time(runs, "estimate-error", worst, "Error (pu)", errors, from_zero=True),
    ]


def tap_plots(runs: Runs) -> list[Plot]:
    """The positions of the tap changers and of the capacitors that moved most. Nothing where they were frozen."""
    plots = []
    for name, title, y_label, shunts in (
        ("taps", "Tap positions", "Position", False),
        ("capacitor-steps", "Capacitor steps in service", "Steps", True),
    ):
        series: list[PlotSeries] = []
        left_out = False
        for run, d in runs.items():
            if d.summary.get("controls", "frozen") == "frozen":
                continue
            curves = {
                label: curve.mean for (element, _, label), curve in d.taps.items() if (element == "shunt") == shunts
            }
            shown = sorted(curves, key=lambda label: -np.nansum(np.abs(np.diff(curves[label]))))
            shown = shown[: max(MOST_TAPS_DRAWN // len(runs), 1)]
            left_out |= len(shown) < len(curves)
            for label in (label for label in curves if label in shown):
                ink = colour(len(series))
                series.append(held(d, d.grid, f"{run}: {label}" if run else label, curves[label], ink))
        plots += over_time(runs, name, title + ", of those that moved most" * left_out, y_label, series, wide=True)
    return plots


def _context(d: Digest) -> list[PlotSeries]:
    """What the devices' power answers to."""
    return [
        held(d, d.steps, "Cap", d.steps["cap_kw"].low, RED, dashed=True),
        held(d, d.steps, "Floor", d.steps["floor_kw"].high, colour(6), dashed=True),
        held(d, d.grid, "Price", d.grid["price_per_mwh"].mean, GREY, right=True, dashed=True),
    ]


def power_plots(d: Digest) -> list[Plot]:
    steps = np.maximum(d.grid["time"].count, 1)
    active = list[PlotSeries]()
    reactive = list[PlotSeries]()
    for number, (name, kind) in enumerate(d.kinds.items()):
        for column, series in (("p_kw", active), ("q_kvar", reactive)):
            if (column == "p_kw" and name != "connection") or kind.columns[column].nonzero:
                mean = kind.columns[column].total / steps
                series.append(held(d, d.grid, kind_label(name), mean, colour(number), style="area"))
    if len(active) > 1 and (d.steps["cap_kw"].known or d.steps["floor_kw"].known):
        active.append(held(d, d.grid, "All devices", d.grid["device_kw"].mean, colour(6)))
    active += [held(d, d.grid, "Grid import", d.grid["import_kw"].mean, INK), *_context(d)]
    priced = {"right_label": "Price (per MWh)", "wide": True}
    return [
        *over_time({"": d}, "power", "Power by kind of device, and the price", "Power drawn (kW)", active, **priced),
        *over_time({"": d}, "reactive-power", "Reactive power by kind of device", "Power drawn (kvar)", reactive),
    ]


def compared_power_plots(runs: Runs) -> list[Plot]:
    def curves(column: str) -> list[PlotSeries]:
        return [held(d, d.grid, name, d.grid[column].mean, colour(k)) for k, (name, d) in enumerate(runs.items())]

    devices = curves("device_kw") + _context(max(runs.values(), key=lambda d: d.end_s))
    priced = {"right_label": "Price (per MWh)", "wide": True}
    return [
        *over_time(runs, "power", "Power of all devices, and the price", "Power drawn (kW)", devices, **priced),
        *over_time(runs, "import", "Import from the external grid", "Power (kW)", curves("import_kw")),
    ]


def cost_plots(runs: Runs) -> list[Plot]:
    """Nothing unless every run's cost is known, since a missing curve would mislead a comparison."""
    if not all(d.grid["cost"].known and d.summary.get("total_cost") is not None for d in runs.values()):
        return []
    costs = [
        held(d, d.grid, name, np.cumsum(d.grid["cost"].total), colour(number))
        for number, (name, d) in enumerate(runs.items())
    ]
    return over_time(runs, "cost", "Total cost so far", "Total cost", costs)


def state_plots(runs: Runs) -> list[Plot]:
    """A curve per device where there are few, and else their mean within the band from least to greatest."""
    plots = []
    for state, (title, y_label, factor) in _STATES.items():
        series: list[PlotSeries] = []
        groups = [
            (run, d, *kind) for run, d in runs.items() for kind in d.kinds.items() if kind[1].columns[state].known
        ]
        several_kinds = len({group[2] for group in groups}) > 1
        inks = map(colour, range(10**6))
        for run, d, name, kind in groups:
            # States are those at the end of their intervals.
            time_s = d.grid["time"].mean + d.clock.interval_s
            x = d.clock.axis(time_s[np.isfinite(time_s)])
            spans = np.isfinite(time_s)
            if not run and len(kind.names) <= MOST_DRAWN:
                curves = {device: curve for (key, device), curve in kind.curves.items() if key == state and curve.known}
                series += [PlotSeries(key, x, factor * c.mean[spans], next(inks), "line") for key, c in curves.items()]
                continue
            # A kind or a run has the same colour in every plot.
            own = colour(list(runs).index(run) if run else list(d.kinds).index(name))
            ink = next(inks) if several_kinds else own
            values = kind.columns[state]
            label = f"{kind_label(name)}: mean and range" if not run else f"{run}, {name}" if several_kinds else run
            series.append(PlotSeries("", x, factor * values.high[spans], ink, "line", factor * values.low[spans]))
            series.append(PlotSeries(label, x, factor * values.mean[spans], ink, "line"))
        plots += over_time(runs, f"state-{state.partition('_')[0]}", title, y_label, series)
    return plots


def plan_plots(d: Digest) -> list[Plot]:
    """What the controller's model expected of each step, beside what the AC power flow then gave."""
    if not d.steps["planned_vm_min_pu"].known:
        return []
    voltages = [
        held(d, d.grid, "Lowest, actual", d.grid["vm_min_pu"].low, colour(0)),
        held(d, d.grid, "Highest, actual", d.grid["vm_max_pu"].high, colour(1)),
        held(d, d.steps, "Planned", d.steps["planned_vm_min_pu"].low, INK, dashed=True),
        held(d, d.steps, "", d.steps["planned_vm_max_pu"].high, INK, dashed=True),
    ]
    loadings = [
        held(d, d.grid, "Actual", d.grid["max_loading_percent"].high, colour(0)),
        held(d, d.steps, "Planned", d.steps["planned_loading_percent"].high, INK, dashed=True),
    ]
    return [
        *over_time({"": d}, "planned-voltage", "Planned against actual voltage", "Voltage (pu)", voltages),
        *over_time(
            {"": d}, "planned-loading", "Planned against actual loading", "Loading (%)", loadings, from_zero=True
        ),
    ]


def effort_plots(runs: Runs) -> list[Plot]:
    plots = []
    for name, title, y_label, factor, columns in _EFFORT:
        series = []
        for number, (run, d) in enumerate(runs.items()):
            for extra, (column, label) in enumerate(list(columns.items())[: 1 if run else None]):
                if d.steps[column].nonzero or (column == "gap_percent" and d.steps[column].known):
                    series.append(held(d, d.steps, run or label, factor * d.steps[column].high, colour(number + extra)))
        deadline_s = next(iter(runs.values())).summary.get("deadline_s")
        limits = {"deadline": factor * deadline_s} if name == "latency" and deadline_s else {}
        plots += over_time(runs, name, title, y_label, series, limits=limits, from_zero=True)
    return plots


def event_plots(runs: Runs) -> list[Plot]:
    series = []
    for number, (run, d) in enumerate(runs.items()):
        for code, times in d.events.items():
            x = d.clock.axis(times.low[times.count > 0])
            row = f"{run}: {code}" if run else code
            series.append(PlotSeries("", x, [row] * len(x), colour(number) if run else RED, "points"))
    clock = next(iter(runs.values())).clock
    whole = clock.axis(np.array([clock.start.timestamp(), clock.end_s]))
    return [Plot("warnings", "When they occurred", clock.label, "", series, wide=True, x_range=whole)] if series else []
