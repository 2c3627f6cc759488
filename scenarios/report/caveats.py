"""What a verdict on the limits rests on, where the simulated grid is simpler than the real one.

Each caveat is a function of a run's summary that gives a sentence, or None where it does not apply. Those in
`CAVEATS` are shown on the page and in the terminal, for runs, comparisons and sweeps.
"""

from collections.abc import Mapping
from typing import Any

from grid_models.tables.table import duration_text
from scenarios.report.outside import not_steered, partly_measured


def _noted(summary: Mapping[str, Any], *phrases: str) -> bool:
    """Folders of the first release say only in their notes what their grid was."""
    return any(phrase in note for note in summary.get("notes", ()) for phrase in phrases)


def _balanced_equivalent(summary: Mapping[str, Any]) -> str | None:
    if not summary.get("balanced_equivalent", _noted(summary, "This is a balanced equivalent", "phases are summed")):
        return None
    return (
        "The grid is a balanced equivalent of an unbalanced one, so a single phase may break a limit unseen. "
        "Set grid.unbalanced = true to check each phase."
    )


def _frozen_regulators(summary: Mapping[str, Any]) -> str | None:
    if "regulators" in summary:
        frozen = summary["regulators"] > 0 and summary.get("controls", "frozen") == "frozen"
    else:
        frozen = _noted(summary, "Regulator taps and capacitor steps stay", "taps and set-points stay as saved")
    if not frozen:
        return None
    remedy = ' Set grid.controls = "local" to let them act.' if "regulators" in summary else ""
    return f"The grid's regulators were frozen at their saved positions, so the real voltages may differ.{remedy}"


def _hunting(summary: Mapping[str, Any]) -> str | None:
    if not summary.get("hunting_steps"):
        return None
    return f"A regulator hunted in {summary['hunting_steps']} step(s), of which only one position each was checked."


def _no_correction(summary: Mapping[str, Any]) -> str | None:
    slow = "control_step_s" in summary and "correct_every_s" not in summary
    if not (slow and summary.get("violation_steps")) or "uncontrolled" in summary["statuses"]:
        return None
    return (
        f"Set-points stood for {duration_text(summary['control_step_s'])} at a time, whatever was measured. "
        f'Set control.correct_every = "{duration_text(summary["interval_s"])}" to correct them between plans.'
    )


CAVEATS = (partly_measured, not_steered, _balanced_equivalent, _frozen_regulators, _hunting, _no_correction)


def caveats(summary: Mapping[str, Any]) -> list[str]:
    """The sentences that apply to a run."""
    return [text for caveat in CAVEATS if (text := caveat(summary))]
