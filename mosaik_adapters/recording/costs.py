"""What a run cost in all, from the named parts in its summary, and what its stores gained."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class CostPart:
    """One figure of the summary that adds to `total_cost`, wherever a run has it."""

    key: str
    label: str
    replaces: tuple[str, ...] = ()
    """The parts that pay for the same energy, and so do not count beside this one."""


COST_PARTS = (
    CostPart("device_cost", "devices' energy"),
    CostPart("bills_cost", "sites' bills", replaces=("device_cost",)),
    CostPart("outside_sites_cost", "energy of devices without a site"),
    CostPart("exchange_cost", "exchange with the grid", replaces=("device_cost",)),
    CostPart("imbalance_cost", "exchange off schedule"),
    CostPart("generator_cost", "running generators"),
    CostPart("shed_cost", "curtailed load"),
    CostPart("wear_cost", "battery wear"),
    CostPart("switching_cost", "tap moves"),
)
STORED_KWH = ("battery_gain_kwh", "commuter_gain_kwh")
"""The changes of stored energy. A charging session has none: what it lacks is unserved or pending."""


def counted_parts(figures: Mapping[str, Any]) -> list[CostPart]:
    """The parts that make up the total of `figures`, which are those of a run or of one interval."""
    present = [part for part in COST_PARTS if figures.get(part.key) is not None]
    replaced = {key for part in present for key in part.replaces}
    return [part for part in present if part.key not in replaced]


def total_cost(figures: Mapping[str, Any]) -> float | None:
    """None if a bill is missing, since the sum of the others would make such a run look cheap."""
    parts = counted_parts(figures)
    if not parts or figures.get("unbilled_steps"):
        return None
    return float(sum(figures[part.key] for part in parts))


def stored_kwh(figures: Mapping[str, Any]) -> float:
    """What the stores hold at the end, less what they held at the start."""
    return float(sum(figures.get(key) or 0.0 for key in STORED_KWH))


def cost_figures(figures: Mapping[str, Any], mean_price_per_mwh: float | None) -> dict[str, float | None]:
    """The summary's keys that follow from a run's other `figures`."""
    kwh = stored_kwh(figures)
    value = None if mean_price_per_mwh is None else kwh * mean_price_per_mwh / 1e3
    return {
        "total_cost": total_cost(figures),
        "stored_energy_value": value if kwh else 0.0,
        "stored_energy_price_per_mwh": mean_price_per_mwh,
    }
