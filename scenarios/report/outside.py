"""The verdict on the limits of an outside plant, of which only a part was measured."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from scenarios.report.page import Answer


def is_outside(summary: Mapping[str, Any]) -> bool:
    return "measured_violation_steps" in summary


def _has_readings(summary: Mapping[str, Any]) -> bool:
    return bool(summary["measured_voltages"] or summary["measured_branches"])


def as_measured(summary: Mapping[str, Any], overall: Answer) -> Answer:
    """`overall` judges the measurements and our model's values together. This tells them apart."""
    if not is_outside(summary):
        return overall
    seen = []
    if summary["measured_voltages"]:
        seen.append(f"voltages from {summary['measured_vm_min_pu']:.4f} to {summary['measured_vm_max_pu']:.4f} pu")
    if summary["measured_branches"]:
        seen.append(f"loading up to {summary['measured_max_loading_percent']:.1f} %")
    detail = (
        f"Measured: {', '.join(seen) or 'no voltage and no loading'}. With our model for the rest: {overall.detail}"
    )
    measured = summary["measured_violation_steps"]
    modelled = summary["violation_steps"] - measured
    of_all = f"of {summary['steps']:,} steps"
    if measured:
        more = f" Our model alone breaks a limit in {modelled:,} more." if modelled else ""
        return Answer(overall.question, f"No, as measured in {measured:,} {of_all}", detail + more, "bad")
    if modelled:
        return Answer(overall.question, f"Not by our model, in {modelled:,} {of_all}", detail, "bad")
    if not _has_readings(summary):
        return Answer(overall.question, "Not measured", detail)
    if summary["complete"] and partly_measured(summary):
        return Answer(overall.question, "Yes where and when measured", detail)
    return replace(overall, detail=detail)


def partly_measured(summary: Mapping[str, Any]) -> str | None:
    """A caveat, unless every limit was judged by a measurement in every step."""
    if not is_outside(summary):
        return None
    parts = [(summary[f"measured_{what}"], summary[f"limited_{what}"]) for what in ("voltages", "branches")]
    unbalance = "max_unbalance_percent" in summary["limits"]
    if all(some >= whole for some, whole in parts) and not (summary["unmeasured_steps"] or unbalance):
        return None
    (voltages, all_voltages), (branches, all_branches) = parts
    text = (
        f"The plant was measured at {voltages:,} of its {all_voltages:,} voltages and {branches:,} of its "
        f"{all_branches:,} branches. The rest{', and the unbalance,' * unbalance} is only our model's power flow."
    )
    if summary["unmeasured_steps"]:
        text += f" In {summary['unmeasured_steps']:,} step(s) it also stood in for a meter that gave nothing."
    errors = [
        f"{summary[key]:{style}} {unit}"
        for key, style, unit in (("model_error_pu", ".4f", "pu"), ("model_error_percent", ".1f", "points of loading"))
        if summary[key] is not None
    ]
    return f"{text} At the meters, that model was off by up to {' and '.join(errors)}." if errors else text


def not_steered(summary: Mapping[str, Any]) -> str | None:
    """A caveat where the plant may have kept its limits only because it never felt the devices."""
    if not is_outside(summary):
        return None
    if summary.get("dry_run"):
        return "The plant was sent no set-points, so its measurements do not show what the plans would do."
    if unsent := summary["notices"].get("unsent-set-points"):
        return f"In {unsent['count']:,} step(s) set-points did not all reach the plant, so it may have carried less."
    return None
