"""Heat pumps and air conditioners in their rooms."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from grid_models.arrays import Bools, Floats
from grid_models.devices.devices import Orders, Outcome, StudyContext, signal
from grid_models.devices.thermal.loads import FlexibleLoads
from grid_models.devices.thermal.stock import RoomStock
from grid_models.messages.states.thermal import RoomFleetState

INDOOR_C = 20.0
"""Messages give the weather relative to this, so that a forecast's relative error is one of the heat demand."""
NOTICEABLE_K = 0.01
LEARNING_H = 2.0
"""The time constant with which an agent learns the heat flow that its model lacks."""
FORGETTING_H = 12.0


def thermostat(was_on: Bools, warmth_k: Floats, deadband_k: Floats) -> Bools:
    """Hysteresis. `warmth_k` is how far a room is past its set-point, in the direction that its device drives it."""
    return (warmth_k <= -deadband_k / 2) | (was_on & (warmth_k < deadband_k / 2))


class HeatPumps(FlexibleLoads):
    """Left alone, each follows its thermostat. An air conditioner is a heat pump with a negative COP.

    An agent measures only the air. It follows the mass with its own model, which may be wrong, and learns from its
    errors a steady heat flow to add to that model and a margin to keep from the edges of the comfort band.
    """

    stock: RoomStock

    def __init__(self, agent: str, stock: RoomStock, profiles: Floats, context: StudyContext) -> None:
        super().__init__(agent, stock, profiles, context)
        self.real = stock.real()
        self.model = stock.believed()
        hours = context.timeline.hours
        self._real_step, self._model_step = self.real.discrete(hours), self.model.discrete(hours)
        self.modes_c, self.believed_c = self.real.settled(stock.initial_c), self.model.settled(stock.initial_c)
        self.gains_kw, self.margin_k = stock.gains_kw.copy(), np.zeros(len(self))
        self._air_only = self.model.air_only()
        self._weather = profiles - INDOOR_C
        # Thermostats that all began switched off would start in step, and make the baseline's peak an artefact.
        duty = ((stock.initial_c - profiles[stock.profile, 0]) * self.real.conductance - stock.gains_kw) / stock.cop
        self.on = np.random.default_rng(context.seed_for(agent, 0)).random(len(self)) * stock.max_kw < duty

    def state_message(self, step: int) -> RoomFleetState:
        stock = self.stock
        return RoomFleetState(
            **self._common_fields(),
            cop=stock.cop,
            min_c=stock.min_c,
            max_c=stock.max_c,
            setpoint_c=stock.setpoint_c,
            deadband_k=stock.deadband_k,
            resistance_k_per_kw=self.model.resistance_k_per_kw,
            lag_h=self.model.lag_h,
            modes_c=self.believed_c,
            gains_kw=self.gains_kw,
            margin_k=self.margin_k,
            weather_k=signal(self._weather, step, self.context),
        )

    def state(self) -> dict[str, Any]:
        return super().state() | {
            "modes_c": self.modes_c.copy(),
            "believed_c": self.believed_c.copy(),
            "gains_kw": self.gains_kw.copy(),
            "margin_k": self.margin_k.copy(),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        super().restore(state)
        self.modes_c = np.array(state["modes_c"])
        self.believed_c = np.array(state["believed_c"])
        self.gains_kw = np.array(state["gains_kw"])
        self.margin_k = np.array(state["margin_k"])

    def advance(self, step: int, orders: Orders) -> Outcome:
        stock = self.stock
        outdoor_c = self.profiles[self.stock.profile, step]
        warmth_k = np.sign(stock.cop) * (self.modes_c.sum(axis=0) - stock.setpoint_c)
        p_kw = self._draw(orders, stock.max_kw * thermostat(self.on, warmth_k, stock.deadband_k))
        heat_kw = stock.error[2] * stock.cop * p_kw + stock.gains_kw + outdoor_c * self.real.conductance
        self.modes_c = self._real_step[0] * self.modes_c + self._real_step[1] * heat_kw
        temperature_c = self.modes_c.sum(axis=0)
        self._learn(temperature_c, stock.cop * p_kw + self.gains_kw + outdoor_c * self.model.conductance)
        outside_k = np.maximum(np.maximum(stock.min_c - temperature_c, temperature_c - stock.max_c), 0.0)
        outside_k[outside_k < 1e-6] = 0.0
        columns = {"temperature_c": temperature_c, "outdoor_c": outdoor_c, "discomfort_k": outside_k}
        outcome = Outcome(np.arange(len(self)), p_kw, np.zeros(len(self)), columns)
        outcome.totals["discomfort_kelvin_hours"] = float(outside_k.sum()) * self.context.timeline.hours
        if (uneasy := outside_k > NOTICEABLE_K).any():
            worst = outside_k.argmax()
            outcome.notices["discomfort"] = (
                f"{uneasy.sum()} room(s) are outside their comfort band; the furthest is {self.names[worst]} at bus "
                f"{self.bus[worst]}, with {temperature_c[worst]:.2f} °C against {stock.min_c[worst]:g} to "
                f"{stock.max_c[worst]:g}."
            )
        return outcome

    def _learn(self, measured_c: Floats, heat_kw: Floats) -> None:
        keep, gain = self._model_step
        hours = self.context.timeline.hours
        expected_c = keep * self.believed_c + gain * heat_kw
        error_k = measured_c - expected_c.sum(axis=0)
        self.believed_c = expected_c + self._air_only * error_k
        self.gains_kw -= np.expm1(-hours / LEARNING_H) * error_k / gain.sum(axis=0)
        self.margin_k = np.maximum(self.margin_k * np.exp(-hours / FORGETTING_H), np.abs(error_k))
