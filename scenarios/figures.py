"""The figures of a summary that people are shown, with their labels and precision."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mosaik_adapters.recording.costs import COST_PARTS, counted_parts


@dataclass(frozen=True)
class Figure:
    key: str
    label: str
    style: str
    always: bool = True
    """If not, it is shown only where some run has other than zero."""
    factor: float = 1

    def value(self, summary: Mapping[str, Any]) -> float | None:
        return summary.get(self.key)

    def applies(self, summaries: Iterable[Mapping[str, Any]]) -> bool:
        return any(value is not None and (self.always or value != 0) for value in map(self.value, summaries))

    def text(self, summary: Mapping[str, Any]) -> str:
        value = self.value(summary)
        return "-" if value is None else format(value * self.factor, "z" + self.style)


class TotalCost(Figure):
    """It is shown even where it is not known, so that its parts are not taken for it."""

    def applies(self, summaries: Iterable[Mapping[str, Any]]) -> bool:
        return True

    def text(self, summary: Mapping[str, Any]) -> str:
        return "unknown" if summary.get("steps") and self.value(summary) is None else super().text(summary)


class PartOfCost(Figure):
    """It is shown only where it counts towards the total."""

    def value(self, summary: Mapping[str, Any]) -> float | None:
        return summary[self.key] if any(part.key == self.key for part in counted_parts(summary)) else None


FIGURES = (
    TotalCost("total_cost", "Total cost", ",.2f"),
    *(PartOfCost(part.key, f"  of which {part.label}", ",.2f", always=False) for part in COST_PARTS),
    Figure("stored_energy_value", "Value of the change of stored energy", ",.2f", always=False),
    Figure("above_hindsight", "Cost above hindsight", ",.2f"),
    Figure("above_hindsight_percent", "  in % of hindsight's cost", ",.2f"),
    Figure("above_hindsight_with_stores", "  with the stored energy counted", ",.2f"),
    Figure("steps", "Steps", ",.0f"),
    Figure("violation_steps", "Steps that break a limit", ",.0f"),
    Figure("measured_violation_steps", "  of which by a measurement", ",.0f"),
    Figure("diverged_steps", "Steps with no power flow solution", ",.0f", always=False),
    Figure("vm_min_pu", "Lowest voltage (pu)", ".4f"),
    Figure("vm_max_pu", "Highest voltage (pu)", ".4f"),
    Figure("max_loading_percent", "Highest loading (%)", ".1f"),
    Figure("max_unbalance_percent", "Highest voltage unbalance (%)", ".2f"),
    Figure("tap_moves", "Tap and capacitor moves", ",.0f", always=False),
    Figure("peak_import_kw", "Peak import (kW)", ",.1f"),
    Figure("device_kwh", "Energy drawn by devices (kWh)", ",.1f"),
    Figure("unserved_kwh", "Energy unserved (kWh)", ",.2f"),
    Figure("pending_kwh", "Energy still due at the end (kWh)", ",.2f", always=False),
    Figure("site_import_kwh", "Sites' import (kWh)", ",.1f"),
    Figure("site_export_kwh", "Sites' export (kWh)", ",.1f", always=False),
    Figure("self_consumption_percent", "Self-consumption (%)", ".1f"),
    Figure("site_limit_steps", "Steps with a site beyond its limit", ",.0f"),
    Figure("pv_kwh", "Energy from PV (kWh)", ",.1f"),
    Figure("curtailed_kwh", "Energy curtailed (kWh)", ",.1f"),
    Figure("curtailed_percent_min", "  least of any generator (%)", ".1f"),
    Figure("curtailed_percent_max", "  most of any generator (%)", ".1f"),
    Figure("curtailment_fairness", "Fairness of curtailment (1 is equal)", ".3f"),
    Figure("fairness_kwh", "Curtailed for the sake of equal shares (kWh)", ",.1f"),
    Figure("fairness_cost", "  and its value", ",.2f"),
    Figure("battery_gain_kwh", "Change of energy in batteries (kWh)", ",.1f"),
    Figure("commuter_gain_kwh", "Change of energy in commuters' cars (kWh)", ",.1f"),
    Figure("shed_kwh", "Energy shed (kWh)", ",.2f"),
    Figure("discomfort_kelvin_hours", "Discomfort (K h)", ",.2f"),
    Figure("cap_missed_steps", "Steps above a power cap", ",.0f"),
    Figure("floor_missed_steps", "Steps below a power floor", ",.0f"),
    Figure("peak_before_cap_kw", "Devices' peak before the cap (kW)", ",.1f"),
    Figure("rebound_peak_kw", "Devices' peak after the cap (kW)", ",.1f"),
    Figure("wind_kwh", "Energy from wind (kWh)", ",.1f"),
    Figure("generator_kwh", "Energy from generators (kWh)", ",.1f"),
    Figure("imbalance_kwh", "Exchange off schedule (kWh)", ",.1f"),
    Figure("charger_loss_kwh", "Chargers' losses (kWh)", ",.1f", always=False),
    Figure("losses_kwh", "Grid losses (kWh)", ",.1f"),
    Figure("gap_percent_max", "Largest certified gap (%)", ".3f"),
    Figure("rounds", "Rounds", ",.0f", always=False),
    Figure("messages", "Messages", ",.0f", always=False),
    Figure("deadline_misses", "Deadlines missed", ",.0f", always=False),
    Figure("latency_s_p99", "Latency, 99th percentile (ms)", ",.1f", factor=1e3),
    Figure("jitter_s_p99", "Jitter, 99th percentile (ms)", ",.2f", factor=1e3),
    Figure("stale_readings", "Stale readings", ",.0f", always=False),
    Figure("samples", "Samples used from the plant", ",.0f"),
    Figure("lost_samples", "Samples lost", ",.0f", always=False),
    Figure("late_samples", "Samples late", ",.0f", always=False),
    Figure("reordered_samples", "Samples reordered", ",.0f", always=False),
    Figure("unreadable_samples", "Samples unreadable", ",.0f", always=False),
    Figure("stale_steps", "Steps with a stale plant", ",.0f", always=False),
    Figure("step_s_median", "Median time per step (ms)", ",.1f", factor=1e3),
)


def figure_rows(summaries: Sequence[Mapping[str, Any]]) -> list[list[str]]:
    """Each figure that applies: its label, then its text for each summary."""
    summaries = with_distances(summaries)
    return [[figure.label, *map(figure.text, summaries)] for figure in FIGURES if figure.applies(summaries)]


def with_distances(summaries: Sequence[Mapping[str, Any]]) -> Sequence[Mapping[str, Any]]:
    """If `hindsight` is among finished runs of one scenario, each of the others gets how much more it cost."""
    known = [summary.get("complete") and summary.get("total_cost") is not None for summary in summaries]
    marks = (one for one, costed in zip(summaries, known, strict=True) if costed and one["method"] == "hindsight")
    if (mark := next(marks, None)) is None or mark.get("objective") != "cost":
        return summaries
    return [
        {**summary, **_distance(summary, mark)} if costed and summary is not mark else summary
        for summary, costed in zip(summaries, known, strict=True)
    ]


def _distance(summary: Mapping[str, Any], mark: Mapping[str, Any]) -> dict[str, float | None]:
    more = summary["total_cost"] - mark["total_cost"]
    kept = (summary["stored_energy_value"] or 0.0) - (mark["stored_energy_value"] or 0.0)
    return {
        "above_hindsight": more,
        "above_hindsight_percent": 100 * more / abs(mark["total_cost"]) if abs(mark["total_cost"]) >= 0.005 else None,
        "above_hindsight_with_stores": more - kept if abs(kept) >= 0.005 else None,
    }
