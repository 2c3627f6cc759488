"""From a planned power to a current that a charger can signal, and from its meter values back to a power."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from mosaik_adapters.hardware.settings import LEAST_A, ChargerTable

ENERGY = "Energy.Active.Import.Register"
_PHASES = ("L1", "L2", "L3", "L1-N", "L2-N", "L3-N")


def signalled_a(wanted_a: float, owed_a: float, most_a: float, last: bool) -> tuple[float, float]:
    """The current for one interval, in steps of 0.1 A, and what is owed after it.

    A current below the minimum is saved up, with the charger paused, until it makes an interval at the minimum. The
    `last` of a request is never followed by more to save, so it goes out at once.
    """
    wanted_a = min(max(wanted_a, 0.0), most_a)
    if (stepped_a := math.floor(10 * wanted_a + 1e-6) / 10) >= LEAST_A:
        return stepped_a, 0.0
    if wanted_a > 0 and (last or owed_a + wanted_a >= LEAST_A):
        return LEAST_A, max(owed_a + wanted_a - LEAST_A, 0.0)
    return 0.0, owed_a + wanted_a


def total(samples: Sequence[Mapping[str, Any]], measurand: str, phases: int = 1) -> float | None:
    """In W, Wh or A, over all phases. A value that names no phase is multiplied by `phases`."""
    for location in ("Outlet", "Cable", "Inlet"):
        values = {
            sample.get("phase"): float(sample["value"]) * (1e3 if sample.get("unit") in ("kW", "kWh") else 1.0)
            for sample in samples
            if (sample.get("measurand", ENERGY), sample.get("location", "Outlet")) == (measurand, location)
            and sample.get("format") != "SignedData"
        }
        if None in values:
            return phases * values[None]
        if by_phase := [value for phase, value in values.items() if phase in _PHASES]:
            return sum(by_phase)
    return None


def measured_kw(samples: Sequence[Mapping[str, Any]], charger: ChargerTable) -> float | None:
    """The power, or else the currents at the nominal voltage."""
    if (watts := total(samples, "Power.Active.Import")) is not None:
        return watts / 1e3
    amperes = total(samples, "Current.Import", charger.phases)
    return None if amperes is None else amperes * charger.voltage_v / 1e3
