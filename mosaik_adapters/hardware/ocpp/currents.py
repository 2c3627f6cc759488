"""From a planned power to a current that a charger can signal, and from its meter values back to a power."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from mosaik_adapters.hardware.settings import LEAST_A, ChargerTable

ENERGY = "Energy.Active.Import.Register"
_PHASES = ("L1", "L2", "L3", "L1-N", "L2-N", "L3-N")
_FACTORS = {ENERGY: {"wh": 1.0, "kwh": 1e3}, "Power.Active.Import": {"w": 1.0, "kw": 1e3}, "Current.Import": {"a": 1.0}}
"""By measurand and unit."""


def signalled_a(wanted_a: float, most_a: float) -> float:
    """A current that a charger can signal: none below half the minimum, and else the next step of 0.1 A downwards."""
    if wanted_a < LEAST_A / 2:
        return 0.0
    return max(math.floor(10 * min(wanted_a, most_a) + 1e-6) / 10, LEAST_A)


def _number(sample: Mapping[str, Any], measurand: str) -> float:
    """NaN for a value or a unit that cannot be read."""
    try:
        return float(sample["value"]) * (
            _FACTORS[measurand][str(sample["unit"]).lower()] if sample.get("unit") else 1.0
        )
    except (KeyError, TypeError, ValueError, OverflowError):
        return math.nan


def total(samples: Sequence[Mapping[str, Any]], measurand: str, phases: int = 1) -> float | None:
    """In W, Wh or A, over all phases. A value that names no phase is multiplied by `phases`.

    None if no sample gives the measurand, and NaN if one that counts cannot be read. Other samples may hold anything.
    """
    for location in ("Outlet", "Cable", "Inlet"):
        values = {
            str(sample.get("phase") or ""): _number(sample, measurand)
            for sample in samples
            if (sample.get("measurand", ENERGY), sample.get("location", "Outlet")) == (measurand, location)
            and sample.get("format") != "SignedData"
        }
        if "" in values:
            return phases * values[""]
        if by_phase := [value for phase, value in values.items() if phase in _PHASES]:
            return sum(by_phase)
    return None


def measured_kw(samples: Sequence[Mapping[str, Any]], charger: ChargerTable) -> float | None:
    """The power, or else the currents at the nominal voltage."""
    watts = total(samples, "Power.Active.Import")
    if watts is None or math.isnan(watts):
        amperes = total(samples, "Current.Import", charger.phases)
        watts = watts if amperes is None else amperes * charger.voltage_v
    return None if watts is None else watts / 1e3
