"""Users' own devices as agents. Each answer is one small cvxpy solve per device."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import deepcopy
from typing import Any, Self

import cvxpy as cp
import numpy as np

from controllers.errors import SolverError
from controllers.fleets.custom.model import CustomDeviceModel
from controllers.fleets.fleet import ConvexModel, Fleet, PriceContext, Window
from grid_models.arrays import Floats, Ints
from grid_models.devices.custom.device import DEVICES, Slots
from grid_models.devices.custom.devices import drawn_kw
from grid_models.errors import InputError
from grid_models.messages.states.custom import CustomFleetState

_NEED_OVER_SQUARE = 1e3
"""In the safe rule, how much more a missed kW weighs than drawing at the rating."""


class CustomFleet(Fleet):
    kind = "device"
    state_type = CustomFleetState

    def __init__(self, models: Sequence[CustomDeviceModel], node: Ints, slots: Slots) -> None:
        self.models = models
        self.node = node
        self.names = [model.name for model in models]
        self.slots = len(slots.times)
        self._slots = slots
        self._range_kw = np.array([(model.device.min_kw, model.device.max_kw) for model in models], float)
        self.rating_kw = np.maximum(np.abs(self._range_kw).max(axis=1), 1e-3)
        self._terms: Callable[[], PriceContext] | None = None

    @classmethod
    def from_state(cls, state: CustomFleetState, node: Ints, window: Window) -> Self:
        slots = Slots.starting(window.start_s, window.step_s, window.slots, state.zone)
        models = []
        for name, model, attributes in zip(state.name, state.model, state.attributes, strict=True):
            # A message names a class that is already here. It never makes the controller run a file.
            if (kind := DEVICES.find(model)) is None:
                raise InputError(f"The controller's process lacks the model '{model}'. Install it as an entry point.")
            device: Any = object.__new__(kind)
            vars(device).update(attributes)
            models.append(CustomDeviceModel(name, device, slots))
        return cls(models, node, slots)

    def set_price_context(self, price_context: Callable[[], PriceContext]) -> None:
        self._terms = price_context

    @property
    def _money(self) -> float:
        return 1.0 if self._terms is None else self._terms().money

    def prox(self, target: Floats, prices: Floats, penalty: float, shortfall_penalty: float, out: Floats) -> None:
        for index, model in enumerate(self.models):
            stiffness = penalty / self.rating_kw[index]
            price = prices[0, self.node[index]] - stiffness * target[index, 0]
            out[index, 0] = model.respond(price, self._money, shortfall_penalty, stiffness)

    def best_response(self, prices: Floats, shortfall_penalty: float) -> Floats:
        pairs = zip(self.models, self.node, strict=True)
        return np.array([[model.respond(prices[0, node], self._money, shortfall_penalty)] for model, node in pairs])

    def cost(self, schedule: Floats, shortfall_penalty: float) -> float:
        for model, power in zip(self.models, schedule[:, 0], strict=True):
            model.power.value = power
        return float(sum(model.private_cost(self._money, shortfall_penalty).value for model in self.models))

    def add_power_bounds(self, least: Floats, most: Floats) -> None:
        for totals, edge_kw in zip((least, most), self._range_kw.T, strict=True):
            self.add_to_totals(self.idle() + edge_kw[:, None, None], totals)

    def convex_model(self, shortfall_penalty: float) -> ConvexModel:
        cost = sum(model.private_cost(self._money, shortfall_penalty) for model in self.models)
        constraints = [rule for model in self.models for rule in model.constraints]
        return ConvexModel([cp.vstack([model.power for model in self.models])], cost, constraints)

    def uncontrolled(self) -> Floats:
        schedule = self.idle()
        times = self._slots.times
        hours = self._slots.hours
        devices = [deepcopy(model.device) for model in self.models]
        for number in range(self.slots):
            slot = Slots(times[number : number + 1], hours)
            schedule[:, 0, number] = [drawn_kw(device, np.nan, slot) for device in devices]
        return schedule

    def safe(self) -> Floats:
        schedule = self.idle()
        for row, model, rating_kw in zip(schedule, self.models, self.rating_kw, strict=True):
            # There must be set-points even if the model has no solution.
            with suppress(SolverError, cp.SolverError):
                row[0] = model.respond(np.zeros(self.slots), 0.0, _NEED_OVER_SQUARE, 1 / rating_kw)
        return schedule
