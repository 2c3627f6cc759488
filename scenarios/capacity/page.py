"""The page of a hosting study: each method's capacity, its spread over the seeds, and the limit that binds."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from scenarios.capacity.findings import CEILING, RUNS_TABLE, Findings, SearchRun
from scenarios.capacity.trials import ERROR, curtailed_percent
from scenarios.report.caveats import caveats
from scenarios.report.folders import PAGE, RUNS
from scenarios.report.page import MOST_ROWS, Answer, Listing, Page, Plot, PlotSeries, Section, colour
from scenarios.report.verdict import SERVED_KWH

Measure = Callable[[Mapping[str, Any]], float | None]


def folder_page(folder: Path) -> Page:
    found = Findings.read(folder)
    axis = found.axis
    rows = [found.row(method) for method in found.methods]
    alerts = []
    if any(row["status"] == "pending" for row in rows):
        alerts.append("The search has not ended. Repeat its command to resume it.")
    if failed := sum(run.trial.limit == ERROR for run in found.runs):
        alerts.append(f"{failed:,} run(s) failed, so the search stayed below them. Their errors are listed under Runs.")
    meaning = "A value holds if its run breaks no limit and leaves no need unserved."
    if found.max_curtailed_percent is not None:
        meaning += f" At most {found.max_curtailed_percent:g} % of the energy from PV and wind may be curtailed."
    texts = [f"{meaning} A method's capacity holds with every seed. Values that were not run are not known to hold."]
    spread = _spread(found)
    sections = [
        Section("Capacity", texts, [spread] if spread.series else [], [_seed_listing(found)]),
        Section("What binds", ["Each point is one run."], list(_measures(found))),
        Section("Runs", listings=[_run_listing(found, folder)]),
    ]
    subtitle = (
        f"{axis.key} from {axis.text(axis.lowest)} to at most {axis.text(axis.highest)} · "
        f"{len(found.seeds):,} seed(s) · {len(found.runs):,} runs"
    )
    verdicts = {row["method"]: list(answers(found, row)) for row in rows}
    return Page(f"Hosting capacity of {found.scenario}", subtitle, sections, verdicts, alerts, study_caveats(found))


def answers(found: Findings, row: Mapping[str, Any]) -> Iterator[Answer]:
    """For a method's `row` of the table."""
    axis = found.axis
    question = f"What is the largest {axis.key} that holds?"
    if row["status"] == "pending":
        yield Answer(question, "Unknown", "The search has not ended.")
        return
    seeds = found.by_seed(row["method"])
    remarks = [
        f"With seed {one['seed']}, {axis.text(one['also_holds'][-1])} holds although {axis.text(one['fails_at'])} does "
        "not."
        for one in seeds
        if one["also_holds"]
    ]
    if row["capacity"] is None:
        answer = "Unknown" if row["limit"] == ERROR else "None"
        yield Answer(question, answer, f"Not even {axis.text(row['fails_at'])} holds.", "bad", remarks[:3])
    else:
        spread = f"With seed {row['seed']}."
        if len(seeds) > 1:
            spread = (
                f"With all {len(seeds):,} seeds. Their median is {axis.text(row['capacity_median'])}, "
                f"and the best holds {axis.text(row['capacity_max'])}."
            )
        yield Answer(question, capacity_text(found, row), spread, remarks=remarks[:3])
    question = "Which limit binds?"
    counts = Counter(one["limit"] for one in seeds)
    others = [f"By seed: {', '.join(f'{name} {count:,}' for name, count in counts.most_common())}."] * (len(counts) > 1)
    if row["limit"] == CEILING:
        yield Answer(question, "None", f"The search ends at {axis.text(axis.highest)}, which still holds.")
    elif row["limit"] == ERROR:
        yield Answer(question, "Unknown", f"The run at {axis.text(row['fails_at'])} failed. {row['detail']}", "bad")
    else:
        detail = f"At {axis.text(row['fails_at'])}, with seed {row['seed']}. {row['detail']}"
        yield Answer(question, row["limit"].capitalize(), detail, remarks=others)


def capacity_text(found: Findings, row: Mapping[str, Any]) -> str:
    """Of a method's row, or of a seed's."""
    if row["capacity"] is None:
        return "Unknown" if row["limit"] in (None, ERROR) else "None"
    return ("At least " if row["limit"] in (CEILING, ERROR) else "") + found.axis.text(row["capacity"])


def study_caveats(found: Findings) -> list[str]:
    """Those of its runs, and what a run's end hides."""
    texts = [text for run in found.runs if run.summary for text in caveats(run.summary)]
    capacities = {method: found.row(method)["capacity"] for method in found.methods}
    for method, capacity in capacities.items():
        summaries = [run.summary or {} for run in found.runs if (run.method, run.trial.value) == (method, capacity)]
        if (pending_kwh := max((one.get("pending_kwh") or 0 for one in summaries), default=0)) >= SERVED_KWH:
            texts.append(
                f"At the capacity of {method}, {pending_kwh:,.1f} kWh were still due when the run ended, and may not "
                "fit. Let time.duration cover the last departure."
            )
    return list(dict.fromkeys(texts))


def _spread(found: Findings) -> Plot:
    series = []
    for number, method in enumerate(found.methods):
        capacities = np.sort([row["capacity"] for row in found.by_seed(method) if row["capacity"] is not None])
        if len(capacities):
            # The share falls just above each seed's capacity.
            share = 100 * np.arange(len(capacities), -1, -1) / len(found.seeds)
            series.append(PlotSeries(method, np.append(found.axis.lowest, capacities), share, colour(number)))
    x_range = [found.axis.lowest, 1.05 * max((np.max(one.x) for one in series), default=0) or 1]
    label = "Share of the seeds (%)"
    return Plot(
        "capacity", "Seeds that hold", found.axis.key, label, series, from_zero=True, wide=True, x_range=x_range
    )


def _measures(found: Findings) -> Iterator[Plot]:
    """The grid's figures always, and the others where a run has any."""
    summaries = [run.summary for run in found.runs if run.summary]
    limits = summaries[0]["limits"] if summaries else {}
    for key, label in (
        ("vm_min_pu", "Lowest voltage (pu)"),
        ("vm_max_pu", "Highest voltage (pu)"),
        ("max_loading_percent", "Highest loading (%)"),
        ("max_unbalance_percent", "Highest unbalance (%)"),
    ):
        if key in limits:
            yield _plot(found, key, label, lambda summary, key=key: summary.get(key), limits[key])  # type: ignore[misc]
    if any(summary["unserved_kwh"] >= SERVED_KWH for summary in summaries):
        yield _plot(found, "unserved_kwh", "Unserved energy (kWh)", lambda summary: summary["unserved_kwh"], None)
    if any(map(curtailed_percent, summaries)):
        yield _plot(found, "curtailed", "Energy curtailed (%)", curtailed_percent, found.max_curtailed_percent)


def _plot(found: Findings, name: str, label: str, measure: Measure, limit: float | None) -> Plot:
    series = []
    for number, method in enumerate(found.methods):
        runs = [run for run in found.runs if run.method == method]
        values = np.array([run.summary and measure(run.summary) for run in runs], float)
        series.append(PlotSeries(method, np.array([run.trial.value for run in runs]), values, colour(number), "points"))
    limits = {} if limit is None else {"limit": limit}
    return Plot(name.replace("_", "-"), label, found.axis.key, label, series, limits)


def _seed_listing(found: Findings) -> Listing:
    text = found.axis.text
    rows = [
        [
            method,
            str(row["seed"]),
            capacity_text(found, row),
            text(row["fails_at"]),
            row["limit"] or "",
            row["detail"] or "",
        ]
        for method in found.methods
        for row in found.by_seed(method)
    ]
    header = ["Method", "Seed", "Capacity", "Fails at", "Limit", "What happens there"]
    return Listing("By seed", header, rows[:MOST_ROWS], last_labels=2, searchable=True)


def _run_listing(found: Findings, folder: Path) -> Listing:
    def row(run: SearchRun) -> list[str]:
        trial = run.trial
        return [run.name, run.method, str(run.seed), found.axis.text(trial.value), trial.limit or "holds", trial.detail]

    runs = sorted(found.runs, key=lambda run: (found.methods.index(run.method), run.seed, run.trial.value))[:MOST_ROWS]
    paged = [run.name for run in runs if (folder / RUNS / run.name / PAGE).is_file()]
    links = {name: f"{RUNS}/{quote(name)}/{PAGE}" for name in paged}
    header = ["Report", "Method", "Seed", found.axis.key, "Outcome", "Why"]
    rest = Listing.rest_in(len(found.runs), RUNS_TABLE)
    return Listing("Every run", header, list(map(row, runs)), 2, links=links, last_labels=2, searchable=True, rest=rest)
