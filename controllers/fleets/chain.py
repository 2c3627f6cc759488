"""Devices with one state, such as batteries and first-order rooms, and their exact best schedules.

    state[t + 1] = keep * state[t] + gain(x[t]) + drift[t],    least[t] <= x[t] <= most[t]

`gain` has the slope `gain_up` for x > 0 and `gain_down` for x < 0. Where they differ, the answers are for the convex
hull of each slot, in which a device may share it between both directions; `least = 0` or `most = 0` forbids that.
"""

from typing import Any, NamedTuple

import numpy as np

from controllers.fleets.chain_kernels import solve_chains
from controllers.fleets.contacts import WORK_ROWS, improve_chains
from controllers.fleets.merit_order import least_costs
from controllers.fleets.parts import in_parts
from grid_models.arrays import Floats, Ints

_PER_DEVICE = {"keep": 1.0, "gain_up": 1.0, "gain_down": None, "wear_up": 0.0, "wear_down": 0.0, "steepness": 0.0}
_PER_SLOT = {"drift": 0.0, "floor": -np.inf, "ceiling": np.inf, "low": -np.inf, "high": np.inf, "weight": 1.0}


class Chain(NamedTuple):
    """Made by `make_chain`. The fields from `least` on are `(devices, slots)` or `(devices, 1)`, the rest `(devices,)`.

    Bounds on the state hold at the end of each slot.
    """

    start: Floats
    keep: Floats
    """Above 0."""
    gain_up: Floats
    gain_down: Floats
    """`0 < gain_up <= gain_down`. For a device that lowers its state, such as a cooler, turn the state's sign."""
    wear_up: Floats
    wear_down: Floats
    """The cost of each unit of x above and below zero."""
    steepness: Floats
    least: Floats
    most: Floats
    drift: Floats
    floor: Floats
    ceiling: Floats
    """Hard bounds. One that is out of reach is met as nearly as can be."""
    low: Floats
    high: Floats
    """Soft bounds. Passing one by `u` costs `miss_price * weight * (u + steepness * u^2 / 2)`."""
    weight: Floats

    def prox(
        self, target: Floats, prices: Floats, node: Ints, stiffness: Floats, miss_price: float, out: Floats
    ) -> None:
        """Write to `out` the minimisers of `cost + prices . x + stiffness |x - target|^2 / 2`.

        `target` and `out` are `(devices, components, slots)`, of which only component 0 is used. `prices` is
        `(nodes, slots)` and `stiffness` `(devices,)`.
        """
        given = (target, np.ascontiguousarray(prices), node, stiffness, float(miss_price), out)

        def answer(devices: Ints) -> None:
            if len(left := self.quick_prox(devices, *given)):
                solve_chains(self, left, *given)

        in_parts(answer, np.arange(len(node)))

    def quick_prox(
        self, devices: Ints, target: Floats, prices: Floats, node: Ints, stiffness: Floats, miss: float, out: Floats
    ) -> Ints:
        """`prox` for most of `devices`, from the schedules that `out` holds. Returns those that are still to do."""
        solved = np.empty(len(devices), bool)
        work = np.empty((WORK_ROWS, prices.shape[1] + 1))
        improve_chains(self, devices, target, prices, node, stiffness, miss, out, work, solved)
        return devices[~solved]

    def least_cost(self, prices: Floats, node: Ints, miss_price: float) -> float:
        """What `cheapest` returns, without the schedules."""
        prices = np.ascontiguousarray(prices)

        def answer(devices: Ints) -> float:
            total, left = self.quick_least_cost(devices, prices, node, float(miss_price))
            if len(left):
                out = np.empty((len(node), 1, prices.shape[1]))
                total += solve_chains(self, left, out, prices, node, np.zeros(len(node)), float(miss_price), out)
            return total

        return sum(in_parts(answer, np.arange(len(node))))

    def quick_least_cost(self, devices: Ints, prices: Floats, node: Ints, miss: float) -> tuple[float, Ints]:
        """The sum of the least costs of most of `devices`, and those that it leaves out."""
        slots = prices.shape[1]
        costs = np.empty(len(devices))
        least_costs(
            self, devices, prices, node, miss, np.zeros((WORK_ROWS, slots + 1)), np.empty((2 * slots, 2)), costs
        )
        left = np.isnan(costs)
        return float(costs[~left].sum()), devices[left]

    def cheapest(self, prices: Floats, node: Ints, miss_price: float, out: Floats) -> float:
        """Write to `out` the minimisers of `cost + prices . x`, and return the sum of the minima."""
        given = (out, np.ascontiguousarray(prices), node, np.zeros(len(node)), float(miss_price), out)
        return solve_chains(self, np.arange(len(node)), *given)

    def states(self, x: Floats) -> Floats:
        """`(devices, slots)`: the state at the end of each slot, with one direction per slot and no bound applied."""
        states = np.where(x > 0, self.gain_up[:, None], self.gain_down[:, None]) * x + self.drift
        states[:, 0] += self.keep * self.start
        if (self.keep == 1).all():
            return states.cumsum(axis=1)
        for slot in range(1, x.shape[1]):
            states[:, slot] += self.keep * states[:, slot - 1]
        return states

    def cost(self, x: Floats, miss_price: float) -> float:
        """The sum of the wear and of the price of passing soft bounds, for `x` `(devices, slots)`."""
        states = self.states(x)
        missed = np.maximum(np.maximum(self.low - states, states - self.high), 0.0)
        harm = float((self.weight * missed * (1 + 0.5 * self.steepness[:, None] * missed)).sum())
        wear = self.wear_up @ np.maximum(x, 0.0).sum(axis=1) - self.wear_down @ np.minimum(x, 0.0).sum(axis=1)
        return miss_price * harm + float(wear)


def make_chain(start: Floats, least: Any, most: Any, **given: Any) -> Chain:
    """Any field may be a number or `(devices,)`. By default there is no loss, drift, wear or bound on the state."""
    values = {"start": start, "least": least, "most": most, **_PER_DEVICE, **_PER_SLOT, **given}
    if values["gain_down"] is None:
        values["gain_down"] = values["gain_up"]
    fields = {}
    for name, value in values.items():
        array = np.asarray(value, float)
        shape = (len(start), *array.shape[1:])
        array = np.array(np.broadcast_to(array, shape), order="C")
        fields[name] = array[:, None].copy() if array.ndim == 1 and name not in ("start", *_PER_DEVICE) else array
    return Chain(**fields)
