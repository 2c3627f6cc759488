"""The page of one run, and the page that compares several."""

from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import Any
from urllib.parse import quote

from grid_models.tables.table import duration_text
from scenarios.figures import figure_rows
from scenarios.report import plots
from scenarios.report.caveats import caveats
from scenarios.report.devices import device_listings
from scenarios.report.digest import Digest
from scenarios.report.envelopes import envelopes_section
from scenarios.report.feeder import feeder_section
from scenarios.report.page import Listing, Page, Section
from scenarios.report.sites import sites_section
from scenarios.report.spans import Clock
from scenarios.report.topology import DrawnTopology, read_topology
from scenarios.report.verdict import compared_verdicts, verdict
from scenarios.report.violations import violation_listings
from scenarios.results import Results


def run_page(results: Results) -> Page:
    digest = Digest(results)
    summary = results.summary
    runs = {"": digest}
    topology = _topology(results)
    figures = Listing("Figures", ["", "Value"], figure_rows([summary]))
    settings = Listing("The whole summary", ["Key", "Value"], list(_flat(summary)), labels=2, folded=True)
    sections = [
        feeder_section(runs, topology),
        _limits(runs, topology),
        sites_section(runs),
        envelopes_section(runs),
        Section(
            "Devices",
            [],
            plots.power_plots(digest) + plots.cost_plots(runs) + plots.state_plots(runs),
            device_listings(digest),
        ),
        Section(
            "Controller",
            _statuses(runs),
            plots.plan_plots(digest) + plots.estimate_plots(runs) + plots.effort_plots(runs),
        ),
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
    topology = _topology(compared[longest])
    links = {name: f"{quote(name)}/report.html" for name in runs}
    sections = [
        _limits(begun, topology),
        feeder_section(begun, topology),
        sites_section(begun),
        envelopes_section(begun),
        Section("Devices", [], plots.compared_power_plots(begun) + plots.cost_plots(begun) + plots.state_plots(begun)),
        Section("Controller", _statuses(runs), plots.estimate_plots(begun) + plots.effort_plots(begun)),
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


def _topology(results: Results) -> DrawnTopology | None:
    try:
        return read_topology(results.folder / "network.json")
    except (OSError, ValueError, LookupError, TypeError):
        return None


def _limits(runs: plots.Runs, topology: DrawnTopology | None) -> Section:
    listings = [listing for name, digest in runs.items() for listing in violation_listings(name, digest, topology)]
    return Section(
        "Limits", _thinned(next(iter(runs.values())).clock), plots.limit_plots(runs) + plots.tap_plots(runs), listings
    )


def _quoted(digest: Digest, code: str) -> str:
    """The worst notice of a code. The first stands in, and is called so, where they have no measure."""
    notice = digest.summary.get("notices", {}).get(code, {})
    if "worst" in notice:
        worst_s = datetime.fromisoformat(notice["worst"]).timestamp()
        return f"The worst, at {digest.clock.text(worst_s)}: {notice['worst_message']}"
    time_s, message = digest.notices[code][0]
    if code == "violation" and digest.violated.any():
        # The first release kept only the first in its summary.
        worst_s = digest.clock.start.timestamp() + digest.stress.argmax() * digest.clock.interval_s
        if worst := dict(digest.notices[code]).get(worst_s):
            return f"The worst, at {digest.clock.text(worst_s)}: {worst}"
    return f"The first, at {digest.clock.text(time_s)}: {message}"


def _warnings(runs: plots.Runs) -> Section:
    notes = dict.fromkeys(f"Note: {note}" for digest in runs.values() for note in digest.summary.get("notes", ()))
    listings = []
    for name, digest in runs.items():
        for code, notices in digest.notices.items():
            count = digest.notice_counts[code]
            title = f"{f'{name}, ' if name else ''}{code}, {count:,} time(s). {_quoted(digest, code)}"
            rows = [[digest.clock.text(time_s), message] for time_s, message in notices]
            rest = f"The other {count - len(rows):,} are in notices.parquet." if count > len(rows) else ""
            listings.append(
                Listing(title, ["Time", "Message"], rows, labels=2, folded=True, searchable=True, rest=rest)
            )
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
