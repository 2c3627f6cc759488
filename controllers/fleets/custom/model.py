"""One user's device in cvxpy, and the agent's problem on it."""

import warnings
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from controllers.errors import SolverError
from grid_models.arrays import Floats
from grid_models.devices.custom.device import Device, Slots
from grid_models.errors import InputError
from grid_models.user_code import failure


class CustomDeviceModel:
    """`missed` is in kW-slots, as `shortfall_penalty` expects."""

    def __init__(self, name: str, device: Device, slots: Slots) -> None:
        self.name = name
        self.device = device
        self.power = power = cp.Variable(len(slots.times))
        try:
            self.constraints = [power >= device.min_kw, power <= device.max_kw, *device.constraints(power, slots)]
            self.cost = cp.sum(cp.Constant(0.0) + device.cost(power, slots))
            self.missed = cp.sum(cp.pos(cp.Constant(0.0) + device.missed_kwh(power, slots))) / slots.hours
            whole = cp.Problem(cp.Minimize(self.cost + self.missed), self.constraints)
        except Exception as error:
            raise InputError(f"The model of {name} cannot be built. Correct {failure(error)}") from error
        if not whole.is_dcp() or whole.is_mixed_integer():
            raise InputError(f"The model of {name} is not convex by cvxpy's rules. Rewrite it with convex atoms.")
        if any(variable is not power for variable in (self.cost + self.missed).variables()):
            raise InputError(f"The model of {name} has a variable in cost or missed_kwh. Write them in power alone.")

    @cached_property
    def _step(self) -> tuple[cp.Problem, cp.Parameter, cp.Parameter]:
        price = cp.Parameter(self.power.size)
        weights = cp.Parameter(3, nonneg=True)
        private = weights[0] * self.cost + weights[1] * self.missed + weights[2] * cp.sum_squares(self.power)
        return cp.Problem(cp.Minimize(price @ self.power + private), self.constraints), price, weights

    def respond(self, price: Floats, money: float, shortfall_penalty: float, stiffness: float = 0.0) -> Floats:
        """The minimiser of the device's private cost, plus `price . power + stiffness |power|^2 / 2`."""
        program, prices, weights = self._step
        scale = float(np.abs(price).max()) or shortfall_penalty
        prices.value = price / scale
        weights.value = np.array([money, shortfall_penalty, stiffness / 2]) / scale
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            program.solve(solver=cp.CLARABEL)
        if program.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise SolverError(f"the model of {self.name} is {program.status}. Move its needs into missed_kwh")
        return np.clip(self.power.value, self.device.min_kw, self.device.max_kw)

    def private_cost(self, money: float, shortfall_penalty: float) -> Any:
        return money * self.cost + shortfall_penalty * self.missed
