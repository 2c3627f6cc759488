"""Dispatchable generators."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from grid_models.arrays import Floats
from grid_models.devices.devices import Devices, Orders, Outcome
from grid_models.devices.storage.placing import Units
from grid_models.messages.states.dispatchable import GeneratorFleetState

ROUNDING = 1e-5
"""Of a unit's size: how far a solver's answer may lie past a limit and still count as on it."""


class Generators(Devices):
    """A unit runs if it is asked for at least half its minimum. Left alone, it keeps its output.

    Ramps apply to the output above the minimum. A unit that loses its supply trips, and then rests as after any stop.
    `curves` holds each unit's points of kW and cost per hour.
    """

    kind = "generator"
    agent = "generator"

    def __init__(self, units: Units, curves: Sequence[Floats], step_s: int) -> None:
        self.values = units.values
        self.curves = curves
        self.step_s = step_s
        self.names = units.names
        self.bus = units.bus
        self.adopted = {"sgen": units.adopted} if units.adopted else {}

    def state_message(self, step: int) -> GeneratorFleetState:
        fields: dict[str, Any] = self._common_fields() | self.values
        return GeneratorFleetState(**fields, curve=list(self.curves))

    def state(self) -> dict[str, Any]:
        return {"output_kw": self.values["output_kw"].copy(), "since_s": self.values["since_s"].copy()}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.values["output_kw"] = np.array(state["output_kw"])
        self.values["since_s"] = np.array(state["since_s"])

    def advance(self, step: int, orders: Orders) -> Outcome:
        unit = self.values
        hours = self.step_s / 3600
        was_kw = unit["output_kw"]
        since_s = unit["since_s"]
        least_kw = unit["min_kw"]
        wanted_kw = np.where(np.isnan(orders.p_kw), was_kw, -orders.p_kw)
        was_on = was_kw > 0
        ramp_kw = unit["ramp_kw_per_h"] * hours
        too_high = was_kw > np.minimum(unit["stop_kw"], least_kw + ramp_kw) + ROUNDING * unit["max_kw"]
        wants = (wanted_kw >= least_kw / 2) | (unit["must_run"] > 0)
        on = np.where(was_on, wants | too_high | (since_s < unit["min_up_s"]), wants & (since_s >= unit["min_down_s"]))
        on &= orders.supplied
        top_kw = np.where(was_on, was_kw + ramp_kw, np.minimum(unit["start_kw"], least_kw + ramp_kw))
        made_kw = on * np.clip(wanted_kw, np.maximum(least_kw, was_kw - ramp_kw), np.minimum(top_kw, unit["max_kw"]))
        start_cost = np.where(since_s >= unit["cold_after_s"], unit["cold_start_cost"], unit["start_cost"])
        per_hour = np.array([np.interp(kw, *curve.T) for kw, curve in zip(made_kw, self.curves, strict=True)])
        cost = on * per_hour * hours + (on & ~was_on) * start_cost + (was_on & ~on) * unit["stop_cost"]
        unit["output_kw"] = made_kw
        unit["since_s"] = np.where(on == was_on, since_s, 0.0) + self.step_s
        totals = {
            "generator_kwh": float(made_kw.sum()) * hours,
            "generator_cost": float(cost.sum()),
            "generator_starts": float((on & ~was_on).sum()),
        }
        columns = {"running": on.astype(float), "running_cost": cost}
        return Outcome(np.arange(len(self)), 0.0 - made_kw, np.zeros(len(self)), columns, totals)
