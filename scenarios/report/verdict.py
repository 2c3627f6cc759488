"""The answers that a reader wants first, from a run's summary."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mosaik_adapters.recording.costs import counted_parts, stored_kwh
from scenarios.figures import with_distances
from scenarios.report.caveats import caveats
from scenarios.report.outside import as_measured
from scenarios.report.page import Answer

# Below this, a shortfall rounds to zero where it is printed.
SERVED_KWH = 0.005
ORDINARY = ("optimal", "rounded", "idle", "uncontrolled", "unchecked", "following")
"""The statuses of a step in which the method ran to its end."""
FAIR = 0.95
"""Below this index, the verdict says how unevenly curtailment fell."""


def verdict(summary: Mapping[str, Any]) -> list[Answer]:
    if not summary["steps"]:
        return [Answer("Did the limits hold?", "Unknown", "No step was finished.", "bad")]
    answers = [
        as_measured(summary, _limits(summary)),
        _site_limits(summary),
        _service(summary),
        _cost(summary),
        _caps(summary),
        _deadlines(summary),
    ]
    return [answer for answer in answers if answer]


def compared_verdicts(summaries: Mapping[str, Mapping[str, Any] | None]) -> dict[str, list[Answer]]:
    """By method, with None for a run not begun. No answer is marked as good until all runs have finished."""
    finished = all(summary and summary["complete"] for summary in summaries.values())
    begun = {name: summary for name, summary in summaries.items() if summary}
    summaries = {**summaries, **dict(zip(begun, with_distances(list(begun.values())), strict=True))}
    verdicts = {}
    for name, summary in summaries.items():
        answers = verdict(summary) if summary else [Answer("Did the limits hold?", "Unknown", "The run has not begun.")]
        verdicts[name] = [one if finished or one.tone != "good" else replace(one, tone="plain") for one in answers]
    return verdicts


def worst_notice(notice: Mapping[str, Any]) -> str:
    """When a summary's notice was worst, and its text. The first stands in where its kind has no measure."""
    which = "worst" if "worst" in notice else "first"
    return f"{which} at {notice[which][:16].replace('T', ' ')}: {notice.get('worst_message', notice['message'])}"


def _held(summary: Mapping[str, Any], question: str, detail: str) -> Answer:
    return Answer(question, "Yes", detail, "good") if summary["complete"] else Answer(question, "So far", detail)


def _limits(summary: Mapping[str, Any]) -> Answer:
    question = "Did the limits hold?"
    detail = ""
    if summary.get("vm_min_pu") is not None:
        detail = (
            f"Voltages from {summary['vm_min_pu']:.4f} to {summary['vm_max_pu']:.4f} pu, "
            f"loading up to {summary['max_loading_percent']:.1f} %."
        )
    if summary.get("max_unbalance_percent") is not None:
        detail += f" Checked phase by phase, with an unbalance of up to {summary['max_unbalance_percent']:.2f} %."
    if summary.get("diverged_steps"):
        detail += f" No power flow solution in {summary['diverged_steps']:,} step(s)."
    if corrected := summary.get("corrected_steps"):
        detail += f" The plan was corrected in {corrected:,} step(s)."
    if broken := summary.get("violation_steps"):
        return Answer(question, f"No, in {broken:,} of {summary['steps']:,} steps", detail, "bad")
    if not detail:
        return Answer(question, "Unknown", "No power flow was recorded.")
    if caveats(summary) and summary["complete"]:
        return Answer(question, "Yes, with a caveat", detail)
    return _held(summary, question, detail)


def _site_limits(summary: Mapping[str, Any]) -> Answer | None:
    question = "Did the sites keep their limits?"
    if (steps := summary.get("site_limit_steps")) is None:
        return None
    if not steps:
        return _held(summary, question, "No meter read more than its site's limit.")
    detail = f"{summary['site_limit_kwh']:,.2f} kWh beyond them; {worst_notice(summary['notices']['site-limit'])}"
    return Answer(question, f"No, in {steps:,.0f} of {summary['steps']:,} steps", detail, "bad")


def shortfalls(summary: Mapping[str, Any]) -> list[str]:
    """What users needed and did not get."""
    missed = []
    if (summary.get("unserved_kwh") or 0) >= SERVED_KWH:
        missed.append(f"{summary['unserved_kwh']:,.2f} kWh unserved")
    if (summary.get("shed_kwh") or 0) >= SERVED_KWH:
        missed.append(f"{summary['shed_kwh']:,.2f} kWh shed")
    if "discomfort" in summary.get("notices", {}):
        missed.append(f"{summary['discomfort_kelvin_hours']:,.2f} K h of discomfort")
    if cut_off := summary.get("notices", {}).get("cut-off"):
        missed.append(f"{cut_off['count']:,} step(s) with buses cut off")
    return missed


def _service(summary: Mapping[str, Any]) -> Answer:
    question = "Was everyone served?"
    missed = shortfalls(summary)
    remarks = []
    if (summary.get("pending_kwh") or 0) >= SERVED_KWH:
        remarks.append(f"{summary['pending_kwh']:,.1f} kWh were still due at the end.")
    if (summary.get("curtailed_kwh") or 0) >= 0.05:
        remarks.append(f"{summary['curtailed_kwh']:,.1f} kWh of generation were curtailed.")
        if (fairness := summary.get("curtailment_fairness")) is not None and fairness < FAIR:
            least, most = (summary[f"curtailed_percent_{key}"] for key in ("min", "max"))
            remarks.append(f"Single generators lost from {least:.0f} to {most:.0f} %.")
            if "fairness_kwh" not in summary:
                remarks.append('control.curtailment = "equal" shares what a grid limit curtails.')
    if (unpaid_kwh := summary.get("negative_price_kwh") or 0) >= 0.05:
        remarks.append(
            f"{unpaid_kwh:,.1f} kWh were generated at a negative price: see control.curtail_at_negative_price."
        )
    if diverged := summary.get("diverged_steps"):
        remarks.insert(
            0, f"In {diverged:,} step(s) the power flow has no solution, so the grid may not have delivered."
        )
    if missed and "no-voltage-meter" in summary.get("notices", {}):
        remarks.append("No voltage was read, so the plans kept wide margins, which may be the cause.")
    if missed:
        return Answer(question, "No", " ".join([f"{'; '.join(missed)}.", *remarks]), "bad")
    if diverged:
        return Answer(question, "Unknown", " ".join(remarks), "bad")
    comfort = " No room was noticeably outside its comfort band." if "discomfort_kelvin_hours" in summary else ""
    return _held(summary, question, " ".join([f"No energy went unserved.{comfort}", *remarks]))


def _cost(summary: Mapping[str, Any]) -> Answer:
    question = "What did it cost?"
    cost = summary.get("total_cost")
    if cost is None:
        return Answer(question, "Unknown", "The exchange with the grid has no bill in steps without a power flow.")
    parts = [f"{part.label} {summary[part.key]:z,.2f}" for part in counted_parts(summary) if summary[part.key]]
    detail = f"{'; '.join(parts).capitalize()}." if parts else "Nothing was paid."
    if any(part.key == "device_cost" for part in counted_parts(summary)):
        detail += " The grid's other loads are not billed."
    if summary.get("site_demand_cost"):
        detail += f" The bills include demand charges of {summary['site_demand_cost']:,.2f}."
    if cost <= -0.005:
        detail += " A negative cost is income."
    remarks = [text for text in (_distance(summary), _stored(summary), _unpaid(summary), _gap(summary)) if text]
    return Answer(question, f"{cost:z,.2f}" + ("" if summary["complete"] else " so far"), detail, remarks=remarks)


def _distance(summary: Mapping[str, Any]) -> str:
    if (more := summary.get("above_hindsight")) is None:
        return ""
    percent = summary["above_hindsight_percent"]
    amount = f"{abs(more):,.2f}" + ("" if percent is None else f" ({abs(percent):,.2f} %)")
    if more > -0.005:
        return f"{amount} above hindsight."
    breaches = ("violation_steps", "site_limit_steps", "cap_missed_steps", "floor_missed_steps")
    unlike = shortfalls(summary) or any(map(summary.get, breaches))
    return f"{amount} below hindsight" + (", but by breaking a limit or leaving a need unmet." if unlike else ".")


def _stored(summary: Mapping[str, Any]) -> str:
    kwh = stored_kwh(summary)
    if abs(kwh) < 0.05:
        return ""
    text = f"Not counted: the stores end with {abs(kwh):,.1f} kWh {'more' if kwh > 0 else 'less'}"
    if (value := summary.get("stored_energy_value")) is None:
        return f"{text}."
    return f"{text}, worth {value:+z,.2f} at the mean price of {summary['stored_energy_price_per_mwh']:z,.2f} per MWh."


def _unpaid(summary: Mapping[str, Any]) -> str:
    kwh = (summary.get("unserved_kwh") or 0) + (summary.get("pending_kwh") or 0)
    return f"Not counted: {kwh:,.1f} kWh that were unserved or still due." if kwh >= 0.05 else ""


def _gap(summary: Mapping[str, Any]) -> str:
    if (gap := summary.get("gap_percent_max")) is None:
        return ""
    text = f"Largest certified gap: {gap:z.3f} %."
    unusual = [
        f'{count:,} step(s) "{status}"' for status, count in summary["statuses"].items() if status not in ORDINARY
    ]
    return f"{text} Not proven optimal: {', '.join(unusual)}." if unusual else text


def _caps(summary: Mapping[str, Any]) -> Answer | None:
    bounds = [name for name in ("cap", "floor") if f"{name}_missed_steps" in summary]
    if not bounds:
        return None
    question = f"Was the power {' and '.join(bounds)} kept?"
    detail = ""
    if summary.get("rebound_peak_kw") is not None:
        detail = f"Peak afterwards: {summary['rebound_peak_kw']:,.1f} kW."
        if summary.get("peak_before_cap_kw") is not None:
            detail += f" Before: {summary['peak_before_cap_kw']:,.1f} kW."
    if missed := sum(summary[f"{name}_missed_steps"] for name in bounds):
        kwh = sum(summary[f"{name}_missed_kwh"] for name in bounds)
        return Answer(question, f"No, in {missed:,.0f} step(s)", f"Missed by {kwh:,.2f} kWh. {detail}", "bad")
    return _held(summary, question, detail)


def _deadlines(summary: Mapping[str, Any]) -> Answer | None:
    question = "Were the deadlines met?"
    detail = ""
    if summary.get("latency_s_max") is not None and summary.get("deadline_s"):
        detail = f"Latency up to {1e3 * summary['latency_s_max']:,.1f} ms, of {1e3 * summary['deadline_s']:,.6g} ms."
    if missed := summary.get("deadline_misses"):
        return Answer(question, f"No, {missed:,} missed", detail, "bad")
    return _held(summary, question, detail) if detail else None
