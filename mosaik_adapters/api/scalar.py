"""A device whose state arrives as single numbers, as mosaik and HELICS carry them."""

import logging
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import pandas as pd

from grid_models.errors import InputError, suggest
from mosaik_adapters.api.places import Places
from mosaik_adapters.api.result import SetPoint
from mosaik_adapters.api.states import BatteryState, DeviceState, EvState, HeatPumpState, PvState, required_fields
from mosaik_adapters.api.values import is_number, plain

log = logging.getLogger("gridloop")

MODELS: dict[str, type[DeviceState]] = {
    "Battery": BatteryState,
    "PV": PvState,
    "EV": EvState,
    "HeatPump": HeatPumpState,
}
_ALIASES = {"p_kw": "last_p_kw", "q_kvar": "last_q_kvar", "departure_s": "departure", "arrival_s": "arrival"}
"""Powers are named as our simulated devices put them out. Times count seconds from the start of the run."""
_FIXED = ("name", "bus", "bus_name", "phases", "v2g", "cooling", "on_off")
_STAND_INS: dict[str, Any] = {"departure": "2000-01-01", "max_kw": 1e6, "max_kva": 1e6}
"""For checking the parameters before any input has come. The other required fields take 1."""


def keys_of(model: str) -> list[str]:
    """What may be given when a device is created."""
    names = [field.name for field in fields(MODELS[model])]
    return [name for name in names if not name.startswith("last_")] + [k for k, v in _ALIASES.items() if v in names]


def inputs_of(model: str) -> list[str]:
    return [key for key in keys_of(model) if key not in _FIXED]


def outputs_of(model: str) -> list[str]:
    return ["p_set_kw", "q_set_kvar", *["limit_kw"] * (model == "PV")]


def output(point: SetPoint | None, attribute: str) -> float:
    """A device that is not there gets zeros."""
    if point is None:
        return 0.0
    return {"p_set_kw": point.p_kw, "q_set_kvar": point.q_kvar, "limit_kw": point.limit_kw or 0.0}[attribute]


class ScalarDevice:
    """`parameters` are the fields of the model's state that stay as they are, unless an input replaces one."""

    def __init__(self, model: str, parameters: Mapping[str, Any], places: Places, start: pd.Timestamp) -> None:
        self.model = model
        self.name = str(parameters["name"])
        self.parameters = dict(parameters)
        self._start = start
        self._warned = False
        for key in parameters:
            if key not in keys_of(model):
                raise InputError(f"{model} '{self.name}': {key}: unknown key. {suggest(key, keys_of(model))}")
        given = self._fields(parameters)
        stand_ins = {key: _STAND_INS.get(key, 1) for key in self._needed(given)}
        trial = MODELS[model](**stand_ins | given)
        try:
            places.of_device(trial)
        except InputError as error:
            raise InputError(f"{trial.label}: {error}") from None

    def state(self, inputs: Mapping[str, Any], now_s: float, notices: dict[str, str]) -> DeviceState | None:
        """None for a vehicle that is away, and for a device that has not said enough. `now_s` counts from 1970."""
        given = self._fields(self.parameters) | self._fields(inputs)
        if self.model == "EV" and {"departure", "departure_s"} & {*inputs, *self.parameters}:
            departure = given.get("departure")
            if departure is None or (isinstance(departure, pd.Timestamp) and departure.timestamp() <= now_s):
                return None
        if missing := [key for key in self._needed(given) if key not in given]:
            notices.setdefault(
                "no-state",
                notice := f"{self.model} '{self.name}' has no {', '.join(missing)}, so its set-points are 0.",
            )
            if not self._warned and not {_ALIASES.get(key, key) for key in inputs}.issuperset(missing):
                self._warned = True
                log.warning("%s Connect what is missing, or give it when the device is created.", notice)
            return None
        return MODELS[self.model](**given)

    def _needed(self, given: Mapping[str, Any]) -> list[str]:
        return required_fields(MODELS[self.model]) + ["capacity_kwh", "soc"] * bool(given.get("v2g"))

    def _fields(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """None and NaN are no value."""
        given = {}
        for key, value in values.items():
            value = plain(value)
            if value is None or (is_number(value) and value != value):
                continue
            if key in ("departure_s", "arrival_s"):
                if not is_number(value) or abs(value) > 1e9:
                    raise InputError(
                        f"{self.model} '{self.name}': {key}: {value!r} is not a number of seconds since the start."
                    )
                value = self._start + pd.Timedelta(seconds=value)
            given[_ALIASES.get(key, key)] = value
        return given
