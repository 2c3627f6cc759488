"""The figures of a summary that people are shown, with their labels and precision."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Figure:
    key: str
    label: str
    style: str
    always: bool = True
    """If not, it is shown only where some run has other than zero."""
    factor: float = 1

    def applies(self, summaries: Iterable[Mapping[str, Any]]) -> bool:
        return any(s.get(self.key) is not None and (self.always or s[self.key] != 0) for s in summaries)

    def text(self, summary: Mapping[str, Any]) -> str:
        value = summary.get(self.key)
        return "-" if value is None else format(value * self.factor, "z" + self.style)


FIGURES = (
    Figure("steps", "Steps", ",.0f"),
    Figure("violation_steps", "Steps that break a limit", ",.0f"),
    Figure("diverged_steps", "Steps with no power flow solution", ",.0f", always=False),
    Figure("vm_min_pu", "Lowest voltage (pu)", ".4f"),
    Figure("vm_max_pu", "Highest voltage (pu)", ".4f"),
    Figure("max_loading_percent", "Highest loading (%)", ".1f"),
    Figure("peak_import_kw", "Peak import (kW)", ",.1f"),
    Figure("device_kwh", "Energy drawn by devices (kWh)", ",.1f"),
    Figure("unserved_kwh", "Energy unserved (kWh)", ",.2f"),
    Figure("pending_kwh", "Energy still due at the end (kWh)", ",.2f", always=False),
    Figure("pv_kwh", "Energy from PV (kWh)", ",.1f"),
    Figure("curtailed_kwh", "Energy curtailed (kWh)", ",.1f"),
    Figure("battery_gain_kwh", "Change of stored energy (kWh)", ",.1f"),
    Figure("shed_kwh", "Energy shed (kWh)", ",.2f"),
    Figure("discomfort_kelvin_hours", "Discomfort (K h)", ",.2f"),
    Figure("cap_missed_steps", "Steps above a power cap", ",.0f"),
    Figure("floor_missed_steps", "Steps below a power floor", ",.0f"),
    Figure("peak_before_cap_kw", "Devices' peak before the cap (kW)", ",.1f"),
    Figure("rebound_peak_kw", "Devices' peak after the cap (kW)", ",.1f"),
    Figure("device_cost", "Cost of the devices' energy", ",.2f"),
    Figure("wear_cost", "Cost of battery wear", ",.2f", always=False),
    Figure("wind_kwh", "Energy from wind (kWh)", ",.1f"),
    Figure("generator_kwh", "Energy from generators (kWh)", ",.1f"),
    Figure("generator_cost", "Cost of running generators", ",.2f"),
    Figure("shed_cost", "Cost of curtailed load", ",.2f"),
    Figure("exchange_cost", "Cost of the exchange with the grid", ",.2f"),
    Figure("imbalance_kwh", "Exchange off schedule (kWh)", ",.1f"),
    Figure("imbalance_cost", "Cost of exchange off schedule", ",.2f"),
    Figure("losses_kwh", "Grid losses (kWh)", ",.1f"),
    Figure("gap_percent_max", "Largest certified gap (%)", ".3f"),
    Figure("rounds", "Rounds", ",.0f", always=False),
    Figure("messages", "Messages", ",.0f", always=False),
    Figure("deadline_misses", "Deadlines missed", ",.0f", always=False),
    Figure("latency_s_p99", "Latency, 99th percentile (ms)", ",.1f", factor=1e3),
    Figure("jitter_s_p99", "Jitter, 99th percentile (ms)", ",.2f", factor=1e3),
    Figure("stale_readings", "Stale readings", ",.0f", always=False),
    Figure("step_s_median", "Median time per step (ms)", ",.1f", factor=1e3),
)


def figure_rows(summaries: Sequence[Mapping[str, Any]]) -> list[list[str]]:
    """Each figure that applies: its label, then its text for each summary."""
    return [[figure.label, *map(figure.text, summaries)] for figure in FIGURES if figure.applies(summaries)]
