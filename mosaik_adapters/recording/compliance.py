"""How well the devices kept to announced caps and floors, and what they drew afterwards."""

from controllers.mpc.report import StepReport
from grid_models.messages.message import number
from grid_models.state import State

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

    def state(self) -> State:
        return {
            "bounds": self.bounds,
            "figures": self.figures,
            "since_cap_s": self._since_cap_s,
            "peak_kw": self._peak_kw,
        }

    def restore(self, state: State) -> None:
        self.bounds = state["bounds"]
        self.figures = state["figures"]
        self._since_cap_s = state["since_cap_s"]
        self._peak_kw = state["peak_kw"]

    def announce(self, report: StepReport) -> None:
        self.bounds = {"cap_kw": number(report.cap_kw), "floor_kw": number(report.floor_kw)}

    def missed_kw(self, device_kw: float) -> float:
        """How far the devices' total lies beyond the cap or the floor."""
        cap_kw = self.bounds["cap_kw"]
        floor_kw = self.bounds["floor_kw"]
        return max(0.0 if cap_kw is None else device_kw - cap_kw, 0.0 if floor_kw is None else floor_kw - device_kw)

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
