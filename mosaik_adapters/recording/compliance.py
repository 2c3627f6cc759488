"""How well the devices kept to announced caps and floors, and what they drew afterwards."""

from collections.abc import Mapping
from typing import Any

TOLERANCE_KW = 1e-3
REBOUND_WINDOW_S = 4 * 3600


class Compliance:
    """`figures` stays empty in a run without such events."""

    def __init__(self, step_s: int) -> None:
        self.step_s = step_s
        self.bounds: dict[str, float | None] = {"cap_kw": None, "floor_kw": None}
        self.figures: dict[str, float | None] = {}
        self._since_cap_s: int | None = None
        self._peak_kw: float | None = None

    def announce(self, report: Mapping[str, Any]) -> None:
        self.bounds = {key: report.get(key) for key in self.bounds}

    def add(self, device_kw: float) -> dict[str, str]:
        """Take in one interval, and return notices on it."""
        notices = {}
        if self.bounds["cap_kw"] is not None:
            self._since_cap_s = 0
            self.figures.setdefault("peak_before_cap_kw", self._peak_kw)
        elif self._since_cap_s is not None and self._since_cap_s < REBOUND_WINDOW_S:
            self._since_cap_s += self.step_s
            known = self.figures.get("rebound_peak_kw")
            self.figures["rebound_peak_kw"] = device_kw if known is None else max(known, device_kw)
        self._peak_kw = device_kw if self._peak_kw is None else max(self._peak_kw, device_kw)
        for name, sign in (("cap", 1), ("floor", -1)):
            if (bound_kw := self.bounds[f"{name}_kw"]) is not None:
                missed_kw = sign * (device_kw - bound_kw)
                missed = missed_kw > TOLERANCE_KW
                for unit, amount in (("steps", int(missed)), ("kwh", missed * missed_kw * self.step_s / 3600)):
                    self.figures[f"{name}_missed_{unit}"] = (self.figures.get(f"{name}_missed_{unit}") or 0) + amount
                if missed:
                    notices[name] = f"The devices draw {device_kw:.2f} kW, against a {name} of {bound_kw:g} kW."
        return notices
