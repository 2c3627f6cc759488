"""The page of one run, and the page that compares several."""

from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import quote

from grid_models.tables.table import duration_text
from scenarios.figures import figure_rows
from scenarios.report import plots
from scenarios.report.caveats import caveats
from scenarios.report.digest import MOST_NAMED, Digest
from scenarios.report.feeder import feeder_section
from scenarios.report.page import Listing, Page, Section
from scenarios.report.spans import Clock
from scenarios.report.verdict import compared_verdicts, verdict
from scenarios.results import Results


def run_page(results: Results) -> Page:
    digest = Digest(results)
    summary = results.summary
    runs = {"": digest}
    figures = Listing("Figures", ["", "Value"], figure_rows([summary]))
    settings = Listing("The whole summary", ["Key", "Value"], list(_flat(summary)), labels=2, folded=True)
    sections = [
        feeder_section(runs),
        Section("Limits", _thinned(digest.clock), plots.limit_plots(runs)),
        Section(
            "Devices",
            [],
            plots.power_plots(digest) + plots.cost_plots(runs) + plots.state_plots(runs),
            _device_listings(digest),
        ),
        Section("Controller", _statuses(runs), plots.plan_plots(digest) + plots.effort_plots(runs)),
        _warnings(runs),
        Section("Summary", _provenance(summary), listings=[figures, settings]),
    ]
    title = " on ".join(str(summary[key]) for key in ("method", "grid") if key in summary) or "Unfinished run"
    return Page(title, _subtitle(digest), sections, {"": verdict(summary)}, _alerts(runs), caveats(summary))


def comparison_page(compared: Mapping[str, Results], planned: list[str], alerts: list[str]) -> Page:
    """The runs share a scenario, and lie in sub-folders of their names. Some of those `planned` may not have begun."""
    longest = max(compared, key=lambda name: compared[name].summary["steps"])
    clock = Clock.of(compared[longest].summary)
    runs = {name: Digest(results, clock) for name, results in compared.items()}
    begun = {name: digest for name, digest in runs.items() if digest.summary["steps"]} or runs
    summaries = [digest.summary for digest in runs.values()]
    links = {name: f"{quote(name)}/report.html" for name in runs}
    sections = [
        Section("Limits", _thinned(clock), plots.limit_plots(begun)),
        feeder_section(begun),
        Section("Devices", [], plots.compared_power_plots(begun) + plots.cost_plots(begun) + plots.state_plots(begun)),
        Section("Controller", _statuses(runs), plots.effort_plots(begun)),
        _warnings(runs),
        Section(
            "Summary",
            _provenance(runs[longest].summary),
            listings=[Listing("Figures, with a link to each run", ["", *runs], figure_rows(summaries), links=links)],
        ),
    ]
    title = f"{' against '.join(planned) if len(planned) < 3 else f'{len(planned)} methods'}"
    grid = runs[longest].summary.get("grid")
    verdicts = compared_verdicts({name: runs[name].summary if name in runs else None for name in planned})
    if missing := [name for name in planned if name not in runs]:
        alerts = [f"The comparison is incomplete. Not begun: {', '.join(missing)}. Finish it with --resume.", *alerts]
    return Page(
        f"{title} on {grid}" if grid else title,
        _subtitle(runs[longest]),
        sections,
        verdicts,
        alerts + _alerts(runs),
        caveats(runs[longest].summary),
    )


def _subtitle(digest: Digest) -> str:
    summary = digest.summary
    clock = digest.clock
    if "start" not in summary:
        return ""
    steps = f"{clock.steps:,} steps of {duration_text(clock.interval_s)} from {clock.text(clock.start.timestamp())}"
    return " · ".join(
        [steps, *(f"{key}: {summary[key]}" for key in ("objective", "forecast", "seed") if key in summary)]
    )


def _alerts(runs: plots.Runs) -> list[str]:
    alerts = []
    for name, digest in runs.items():
        summary = digest.summary
        run = f"The run of {name}" if name else "This run"
        if not summary["complete"]:
            planned = f" of {summary['planned_steps']:,}" if "planned_steps" in summary else ""
            alerts.append(f"{run} is incomplete. All figures cover only its first {summary['steps']:,}{planned} steps.")
        if fallbacks := summary.get("statuses", {}).get("fallback"):
            alerts.append(f"{run} fell back in {fallbacks:,} step(s), where the method gave no plan.")
    return alerts


def _thinned(clock: Clock) -> list[str]:
    if clock.steps_per_span == 1:
        return []
    length = duration_text(clock.steps_per_span * clock.interval_s)
    return [
        f"Each point stands for {clock.steps_per_span:,} steps ({length}). Voltages, loading and the controller's "
        "effort show the extremes among them, while power and price show the mean."
    ]


def _statuses(runs: plots.Runs) -> list[str]:
    return [
        f"Steps {f'of {name} ' if name else ''}by status: {', '.join(f'{n:,} {key}' for key, n in counts.items())}."
        for name, digest in runs.items()
        if (counts := digest.summary.get("statuses"))
    ]


def _device_listings(digest: Digest) -> list[Listing]:
    listings = []
    hours = digest.clock.interval_s / 3600
    if digest.least_served:
        amounts = ("requested_kwh", "delivered_kwh", "unserved_kwh")
        rows = [
            [row["device"], digest.clock.text(row["departure"].timestamp()), str(row["bus"])]
            + [f"{row[key]:,.2f}" for key in amounts]
            for row in digest.least_served
        ]
        header = ["Vehicle", "Departure", "Bus", "Requested (kWh)", "Delivered (kWh)", "Unserved (kWh)"]
        title = f"Sessions left short: the worst {len(rows)} of {digest.short_sessions:,}"
        listings.append(Listing(title, header, rows, labels=2, folded=len(rows) > 10))
    for name, kind in digest.kinds.items():
        figures = zip(kind.buses.items(), kind.p_kw.total * hours, kind.p_kw.low, kind.p_kw.high, strict=False)
        rows = [[device, str(bus), *(f"{value:z,.2f}" for value in values)] for (device, bus), *values in figures]
        title = f"{plots.kind_label(name)} by name" + (f": the first {MOST_NAMED}" if len(rows) == MOST_NAMED else "")
        header = ["Device", "Bus", "Net energy (kWh)", "Least power (kW)", "Greatest power (kW)"]
        listings.append(Listing(title, header, rows, folded=True))
    return listings


def _warnings(runs: plots.Runs) -> Section:
    notes = dict.fromkeys(f"Note: {note}" for digest in runs.values() for note in digest.summary.get("notes", ()))
    listings = []
    for name, digest in runs.items():
        for code, notices in digest.notices.items():
            count = digest.notice_counts[code]
            title = f"{f'{name}, ' if name else ''}{code}, {count:,} time(s). {notices[0][1]}"
            rows = [[digest.clock.text(time_s), message] for time_s, message in notices]
            if count > len(rows):
                rows.append(["", f"The other {count - len(rows):,} are in the table notices.parquet."])
            listings.append(Listing(title, ["Time", "Message"], rows, labels=2, folded=True))
    events = plots.event_plots(runs)
    return Section("Warnings and fallbacks", list(notes) or ([] if events else ["There were none."]), events, listings)


def _provenance(summary: Mapping[str, Any]) -> list[str]:
    versions = ", ".join(f"{package} {version}" for package, version in summary.get("versions", {}).items())
    texts = [f"Computed with {versions}."] if versions else []
    if str(summary.get("grid")).startswith("simbench:"):
        texts.append("The grid and its profiles are from SimBench, under the Open Database License.")
    return texts


def _flat(values: Mapping[str, Any], prefix: str = "") -> Iterator[list[str]]:
    for key, value in values.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield [prefix + key, ", ".join(map(str, value)) if isinstance(value, list) else str(value)]
