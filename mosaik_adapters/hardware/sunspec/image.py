"""A simulated battery or inverter as the registers that a SunSpec client sees."""

import math
import threading
import time
from collections.abc import Collection, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np

from grid_models.devices.devices import Orders, Outcome
from mosaik_adapters.hardware.real import rating_kva
from mosaik_adapters.hardware.sunspec import models
from mosaik_adapters.hardware.sunspec.models import BASES, COMMON, CONTROLS, MEASUREMENTS, POINTS, STORAGE

# Modbus exception codes.
ILLEGAL_ADDRESS = 2
ILLEGAL_VALUE = 3
_HIGHEST = {"WSetMod": 1, "VarSetMod": 4, "123.VArPct_Mod": 1, "124.StorCtl_Mod": 3}
"""Of the modes that are served. Other enumerations are 0 or 1."""
_VAR_AVAILABLE = 2
"""The mode of `VarSet` in percent of what the present active power leaves."""


class Image:
    """`model` is a fleet of one. Clients and the simulation use it from different threads."""

    def __init__(self, model: Any, unit: int, nominal_v: float, quirks: Collection[str] = ()) -> None:
        self.model = model
        self.nominal_v = nominal_v
        self.quirks = quirks
        """Of `quirks.SUNSPEC`."""
        self.base = BASES[1] if "silent-at-40000" in quirks else BASES[0]
        self.rating_w = 1e3 * rating_kva(model)
        self._lock = threading.RLock()
        self._models = {COMMON: models.blank(COMMON)}
        self._expiry: dict[str, float] = {}
        self._fed_wh = self._drawn_wh = 0.0
        texts = {"Mn": "Gridloop", "Md": f"Simulated {model.kind}", "Vr": version("gridloop"), "SN": model.names[0]}
        for name, (offset, size) in models.TEXTS.items():
            data = texts[name].encode()[: 2 * size].decode(errors="ignore").encode().ljust(2 * size, b"\0")
            self._models[COMMON][offset : offset + size] = np.frombuffer(data, ">u2").tolist()
        self._put(DA=unit)
        self._lay_out(battery=model.kind == "battery")

    def _lay_out(self, battery: bool) -> None:
        """Add the models after the common one, and set `_controls`: how the names of each control's points begin."""
        self._models |= {key: models.blank(key) for key in (MEASUREMENTS, CONTROLS, *[STORAGE] * battery)}
        self._controls: tuple[str, ...] = ("WMaxLimPct", "WSet") if battery else ("WMaxLimPct", "WSet", "VarSet")
        self._put(**dict.fromkeys(("W_SF", "VA_SF", "Var_SF"), models.finest_scale(self.rating_w)))
        self._put(V_SF=models.finest_scale(1.5 * self.nominal_v, 65_534), PF_SF=-3, TotWh_SF=0)
        self._put(ACType=2, St=1, InvSt=3, ConnSt=1, W=0, VA=0, Var=0, TotWhInj=0, TotWhAbs=0)
        for name, point in POINTS.items():
            if point.type == "sunssf" and name.startswith(self._controls):
                self._put(**{name: -2 if "Pct" in name else max(models.finest_scale(self.rating_w, 2**31 - 1), 0)})
        self._put(**{name: 0 for name in POINTS if name.startswith(self._controls) and not name.endswith("_SF")})
        self._put(**{f"{name}Mod": mode for name, mode in models.ABSOLUTE_MODES.items() if name in self._controls})
        self._put(WMaxLimPct=100, WMaxLimPctRvrt=100)
        if "percent-only" in self.quirks:
            # As an earlier controller might have left it.
            self._put(WSetPct=40, **{f"{name}Mod": 0 for name in models.ABSOLUTE_MODES if name in self._controls})
        if battery:
            capacity_wh = 1e3 * self.model.values["capacity_kwh"][0]
            self._put(WH_SF=models.finest_scale(capacity_wh, 65_534), Pct_SF=-2, WHRtg=capacity_wh, SoH=100, Sta=0)
            self._show_charge()

    def _put(self, **values: float) -> None:
        for name, value in values.items():
            registers = self._models[POINTS[name].model]
            registers[POINTS[name].span] = models.encode(name, value, registers)

    def _get(self, name: str) -> float:
        return models.decode(name, self._models[POINTS[name].model])

    def registers(self) -> list[int]:
        """The whole map, from its marker to its end."""
        with self._lock:
            self._run_timers()
            return [*models.MARKER, *(word for model in self._models.values() for word in model), models.END, 0]

    def write(self, offset: int, words: Sequence[int]) -> int | None:
        """Take all of a write at `offset` from the marker, or else none of it and give a Modbus exception code."""
        with self._lock:
            self._run_timers()
            start = offset - len(models.MARKER)
            for model in self._models:
                if start < len(self._models[model]):
                    break
                start -= len(self._models[model])
            else:
                return ILLEGAL_ADDRESS
            written = range(start, start + len(words))
            changed = self._models[model].copy()
            names = [
                name
                for name, point in POINTS.items()
                if point.model == model and point.writable and self._control_of(name) and point.offset in written
            ]
            if {at for name in names for at in range(len(changed))[POINTS[name].span]} != set(written):
                return ILLEGAL_ADDRESS
            changed[start : written.stop] = words
            if not all(self._allowed(name, models.decode(name, changed)) for name in names):
                return ILLEGAL_VALUE
            self._models[model] = changed
            if "percent-only" in self.quirks:
                self._put(**{name: 0 for name in names if name in ("WSetMod", "VarSetMod")})
            for control in filter(None, map(self._control_of, names)):
                self._expiry.pop(control, None)
                if (seconds := self._timer_s(control)) and "frozen-timer" not in self.quirks:
                    self._expiry[control] = time.monotonic() + seconds
            return None

    def _control_of(self, name: str) -> str | None:
        return next((control for control in self._controls if name.startswith(control)), None)

    def _allowed(self, name: str, value: float) -> bool:
        if "refuses-charging" in self.quirks and name in ("WSet", "WSetPct", "124.OutWRte") and value < 0:
            return False
        if POINTS[name].type in ("enum16", "bitfield16"):
            return 0 <= value <= _HIGHEST.get(name, 1)
        in_percent = POINTS[name].scale and ("Pct" in name or "WRte" in name)
        return abs(value) <= (100 + 1e-9 if in_percent else math.inf)

    def _timer_s(self, control: str) -> float:
        """Zero if the control is disabled, or has no time set."""
        return self._get(f"{control}Ena") and self._get(f"{control}RvrtTms")

    def _run_timers(self) -> None:
        for control in self._controls:
            rest_s = self._expiry.get(control, 0.0) - time.monotonic()
            self._show_timer(control, self._timer_s(control) if "frozen-timer" in self.quirks else max(rest_s, 0))
            if rest_s <= 0 and control in self._expiry:
                del self._expiry[control]
                self._revert(control)

    def _show_timer(self, control: str, rest_s: float) -> None:
        self._put(**{f"{control}RvrtRem": math.ceil(rest_s)})

    def _revert(self, control: str) -> None:
        names = (control, f"{control}Ena", f"{control}Pct")
        self._put(**{name: self._get(f"{name}Rvrt") for name in names if name in POINTS})

    def orders(self, supplied: bool = True) -> Orders:
        """What the clients ask for, in our signs. With nothing enabled, the device follows its own rule."""
        with self._lock:
            self._run_timers()
            watts, var, enabled = self._set_points()
        if "ignores-set-points" in self.quirks:
            watts = var = math.nan
        if "reversed-sign" in self.quirks:
            watts = -watts if self.model.kind == "battery" else watts
            var = -var
        return Orders(np.array([-watts / 1e3]), np.array([-var / 1e3]), enabled, True, np.array([supplied]))

    def _set_points(self) -> tuple[float, float, bool]:
        """W and var, which are NaN if they are not set, and whether any control is enabled."""
        enabled = [control for control in self._controls if self._get(f"{control}Ena")]
        watts, var = (self._asked(name) if name in enabled else math.nan for name in ("WSet", "VarSet"))
        if "WMaxLimPct" in enabled and not (math.isnan(watts) and self.model.kind == "battery"):
            watts = np.fmin(watts, self._get("WMaxLimPct") / 100 * self.rating_w)
        return watts, var, bool(enabled)

    def _asked(self, control: str) -> float:
        if (mode := self._get(f"{control}Mod")) == models.ABSOLUTE_MODES[control]:
            return self._get(control)
        used_w = self._get("W") if mode == _VAR_AVAILABLE else 0.0
        return self._get(f"{control}Pct") / 100 * math.sqrt(max(self.rating_w**2 - used_w**2, 0.0))

    def show(self, outcome: Outcome, hours: float, vm_pu: float) -> None:
        """Publish an interval, with its powers and its voltage at the same moment."""
        watts = -1e3 * float(outcome.p_kw[0])
        var = -1e3 * float(outcome.q_kvar[0])
        with self._lock:
            self._fed_wh += max(watts, 0.0) * hours
            self._drawn_wh += max(-watts, 0.0) * hours
            va = math.hypot(watts, var)
            volts = vm_pu * self.nominal_v
            self._put(W=watts, Var=var, VA=va, PF=watts / va if va else math.nan, ConnSt=not math.isnan(vm_pu))
            self._put(LLV=volts, LNV=volts / math.sqrt(3), TotWhInj=self._fed_wh, TotWhAbs=self._drawn_wh)
            if STORAGE in self._models:
                self._show_charge()

    def show_phases(self, vm_pu: Sequence[float]) -> None:
        """Publish the voltage of each phase that it is on. Those between phases are taken to be as many per unit."""
        with self._lock:
            to_neutral, between = next(names for model, names in models.VOLTAGES.items() if model in self._models)
            for names, base_v in ((to_neutral, self.nominal_v / math.sqrt(3)), (between, self.nominal_v)):
                self._put(**{name: base_v * value for name, value in zip(names, vm_pu, strict=False)})

    def _show_charge(self) -> None:
        stored_kwh, capacity_kwh = (float(self.model.values[key][0]) for key in ("stored_kwh", "capacity_kwh"))
        self._put(WHAvail=1e3 * stored_kwh, SoC=100 * stored_kwh / capacity_kwh)
