"""An emulated battery or inverter that speaks the 100 series of models."""

import math

from grid_models.devices.devices import Outcome
from mosaik_adapters.hardware.sunspec import models
from mosaik_adapters.hardware.sunspec.image import Image
from mosaik_adapters.hardware.sunspec.models import BASIC_SETTINGS, BASIC_STORAGE, IMMEDIATE_CONTROLS, POINTS

_LIMIT = "123.WMaxLim_Ena"
_REACTIVE = "123.VArPct_Ena"
_RATES = "124.StorCtl_Mod"
_POINTS = {
    _LIMIT: ("123.WMaxLimPct_RvrtTms", "123.WMaxLimPct"),
    _REACTIVE: ("123.VArPct_RvrtTms", "123.VArWMaxPct", "123.VArPct_Mod"),
    _RATES: ("124.InOutWRte_RvrtTms", "124.OutWRte", "124.InWRte"),
}
"""Each control by its enabling point: its timer, and then its other points."""


class OlderImage(Image):
    """Its quirk `model-N` names the model of its measurements. A timer that runs out disables its control."""

    def _lay_out(self, battery: bool) -> None:
        self._inverter = next(int(quirk.removeprefix("model-")) for quirk in self.quirks if quirk.startswith("model-"))
        numbers = (self._inverter, BASIC_SETTINGS, BASIC_STORAGE if battery else IMMEDIATE_CONTROLS)
        self._models |= {number: models.blank(number) for number in numbers}
        self._controls = (_RATES,) if battery else (_LIMIT, _REACTIVE)
        powers = [*models.POWERS[self._inverter], "121.WMax", *["124.WChaMax"] * battery]
        self._put(**{scale: models.finest_scale(self.rating_w) for name in powers if (scale := POINTS[name].scale)})
        self._put(**dict.fromkeys(powers[:2], 0), **dict.fromkeys(powers[2:], self.rating_w))
        if scale := POINTS[f"{self._inverter}.PhVphA"].scale:
            self._put(**{scale: models.finest_scale(1.5 * self.nominal_v, 65_534)})
        names = [name for control in self._controls for name in (control, *_POINTS[control])]
        self._put(**{scale: -2 for name in names if (scale := POINTS[name].scale)})
        self._put(**{name: 100 * name.endswith(("WRte", "LimPct")) for name in names})
        if battery:
            self._put(**{"124.ChaState_SF": -2})
            self._show_charge()

    def _control_of(self, name: str) -> str | None:
        return next((control for control in self._controls if name in (control, *_POINTS[control])), None)

    def _timer_s(self, control: str) -> float:
        return self._get(control) and self._get(_POINTS[control][0])

    def _show_timer(self, control: str, rest_s: float) -> None:
        """These models have no point for it."""

    def _revert(self, control: str) -> None:
        self._put(**{control: 0})

    def _set_points(self) -> tuple[float, float, bool]:
        enabled = [control for control in self._controls if self._get(control)]
        watts = var = math.nan
        if _RATES in enabled:
            # The rates bound the power from each side, and the battery comes as near to idling as they let it.
            mode = int(self._get(_RATES))
            least = -self._get("124.InWRte") if mode & 1 else -100.0
            most = self._get("124.OutWRte") if mode & 2 else 100.0
            watts = min(max(0.0, least), most) / 100 * self.rating_w
        if _LIMIT in enabled:
            watts = self._get("123.WMaxLimPct") / 100 * self.rating_w
        if _REACTIVE in enabled and self._get("123.VArPct_Mod"):
            var = self._get("123.VArWMaxPct") / 100 * self.rating_w
        return watts, var, bool(enabled)

    def show(self, outcome: Outcome, hours: float, vm_pu: float) -> None:
        active, reactive = models.POWERS[self._inverter]
        with self._lock:
            self._put(**{active: -1e3 * float(outcome.p_kw[0]), reactive: -1e3 * float(outcome.q_kvar[0])})
            if BASIC_STORAGE in self._models:
                self._show_charge()

    def _show_charge(self) -> None:
        values = self.model.values
        self._put(**{"124.ChaState": 100 * float(values["stored_kwh"][0] / values["capacity_kwh"][0])})
