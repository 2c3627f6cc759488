"""Dispatchable generators as agents."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from controllers.fleets.dispatchable.relaxation import output_range, relaxed_curves
from controllers.fleets.fleet import ConvexModel, PriceContext, Window
from controllers.fleets.switched import SwitchedFleet
from controllers.milp.block import Block
from controllers.milp.generator import Generator, add_generator
from controllers.milp.highs import HighsModel
from grid_models.arrays import Bools, Floats, Ints
from grid_models.devices.dispatchable.generators import ROUNDING
from grid_models.messages.states.dispatchable import GeneratorFleetState

LEVELS = 5
"""The outputs, from the least to the most, at which a unit is quoted a charge."""


class GeneratorFleet(SwitchedFleet):
    """`units` are in kW, slots and currency.

    The relaxation keeps each slot's range and the convex envelope of the running cost. It knows no starts or stops,
    and ramps only from the present output. `cost` is that of the relaxation until the units have been switched.
    """

    kind = "generator"
    state_type = GeneratorFleetState

    def __init__(self, names: Sequence[str], node: Ints, units: Sequence[Generator], slots: int) -> None:
        self.names = names
        self.node = node
        self.units = units
        self.slots = slots
        self.rating_kw = np.array([unit.most for unit in units])
        self.least_kw, self.most_kw = np.stack([output_range(unit, slots) for unit in units], axis=1)
        self._floor_cost, self._widths, self._slopes = relaxed_curves(units, self.least_kw, self.most_kw)
        self._money = 1.0
        self._switched = False
        self._models: dict[int, tuple[Block, HighsModel]] = {}

    @classmethod
    def from_state(cls, state: GeneratorFleetState, node: Ints, window: Window) -> Self:
        units = [_unit(state, index, window) for index in range(len(node))]
        return cls(state.name, node, units, window.slots)

    def set_price_context(self, price_context: Callable[[], PriceContext]) -> None:
        self._money = price_context().money

    def use_exact_costs(self) -> None:
        """From now on `cost` counts starts and no-load costs in full, as is right for a plan that is not relaxed."""
        self._switched = True

    def prox(self, target: Floats, prices: Floats, penalty: float, shortfall_penalty: float, out: Floats) -> None:
        gain = prices[0, self.node][..., None] - self._money * self._slopes
        wanted = (-target[:, 0] - self.least_kw)[..., None] + gain * self.rating_kw[:, None, None] / penalty
        out[:, 0] = -self.least_kw - self._filled(wanted).sum(axis=2)

    def _filled(self, above_kw: Floats) -> Floats:
        return np.clip(above_kw - (np.cumsum(self._widths, axis=2) - self._widths), 0.0, self._widths)

    def best_response(self, prices: Floats, shortfall_penalty: float) -> Floats:
        pays = prices[0, self.node][..., None] > self._money * self._slopes
        return (-self.least_kw - (self._widths * pays).sum(axis=2))[:, None, :]

    def cost(self, schedule: Floats, shortfall_penalty: float) -> float:
        made_kw = -schedule[:, 0]
        if self._switched:
            return sum(map(self._unit_cost, self.units, made_kw))
        parts = self._filled((made_kw - self.least_kw)[..., None])
        return self._money * (self._floor_cost + float(np.vdot(parts, self._slopes)))

    def _unit_cost(self, unit: Generator, made_kw: Floats) -> float:
        return self._money * unit.cost(made_kw >= unit.least / 2, made_kw)

    def add_power_bounds(self, least: Floats, most: Floats) -> None:
        self.add_to_totals(-self.most_kw[:, None, :], least)
        self.add_to_totals(-self.least_kw[:, None, :], most)

    def convex_model(self, shortfall_penalty: float) -> ConvexModel:
        import cvxpy as cp

        parts = [cp.Variable(width.shape, bounds=[0.0, width]) for width in np.moveaxis(self._widths, 2, 0)]
        cost = sum(cp.sum(cp.multiply(self._slopes[..., k], part)) for k, part in enumerate(parts))
        return ConvexModel([-sum(parts) - self.least_kw], self._money * (self._floor_cost + cost), [])

    def uncontrolled(self) -> Floats:
        return -np.maximum(np.array([[unit.output] for unit in self.units]), self.least_kw)[:, None, :]

    def safe(self) -> Floats:
        return self.uncontrolled()

    def levels_kw(self) -> Floats:
        return np.array([[*-np.linspace(unit.most, unit.least, LEVELS), 0.0] for unit in self.units])

    def must_run(self) -> Bools:
        return self.least_kw[:, 0] > 0

    def switch(self, index: Ints, charges: Floats, shortfall_penalty: float) -> tuple[Floats, Floats]:
        made_kw = np.zeros((len(index), self.slots))
        self._switched = True
        for row, device in enumerate(index.tolist()):
            unit = self.units[device]
            block, model = self._model(device)
            rising = charges[row, ::-1]
            cost = self._money * block.milp.cost
            cost[block.columns["on"]] += rising[1] - rising[0]
            steps = np.maximum.accumulate(np.diff(rising[1:], axis=0), axis=0)
            cost[block.columns["levels"]] += steps
            model.set_cost(cost / max(np.abs(cost).max() / 1e7, 1.0))
            x = model.solve(gap_percent=1e-4).x
            assert x is not None
            made_kw[row] = np.clip(x[block.columns["power"]], unit.least, unit.most) * x[block.columns["on"]]
        return 0.0 - made_kw, np.array(
            [self._unit_cost(self.units[k], kw) for k, kw in zip(index, made_kw, strict=True)]
        )

    def _model(self, device: int) -> tuple[Block, HighsModel]:
        if device not in self._models:
            unit = self.units[device]
            block = Block(self.names[device])
            made = add_generator(block, unit, self.slots)
            levels = block.variable("levels", (LEVELS - 1, self.slots), upper=1)
            step_kw = (unit.most - unit.least) / (LEVELS - 1)
            block.require(
                made.power == unit.least * made.on + step_kw * np.tile(np.eye(self.slots), LEVELS - 1) @ levels
            )
            block.require(levels <= np.tile(np.eye(self.slots), LEVELS - 1).T @ made.on)
            self._models[device] = block, HighsModel(block.milp)
        return self._models[device]

    def cut_back(self, schedule: Floats, share: Floats) -> None:
        """A unit that would fall below its minimum stops, if it may."""
        kept_kw = -schedule[:, 0, 0] * share
        runs = (kept_kw >= [unit.least for unit in self.units]) | (share == 1)
        was_kw = np.array([unit.output for unit in self.units])
        slowest_kw = was_kw - [unit.ramp_down for unit in self.units]
        schedule[:, 0, 0] = -np.maximum(
            np.where(runs & (kept_kw > 0), np.maximum(kept_kw, slowest_kw), 0.0), self.least_kw[:, 0]
        )


def _unit(state: GeneratorFleetState, index: int, window: Window) -> Generator:
    def slots(seconds: float) -> int:
        return math.ceil(seconds / window.step_s - 1e-9)

    on = state.output_kw.item(index) > 0
    ramp_kw = state.ramp_kw_per_h.item(index) * window.hours
    hold_s = (state.min_up_s if on else state.min_down_s).item(index)
    # Part of a slot that is still to be served counts as a whole one.
    hold = max(slots(hold_s), 1)
    left = slots(hold_s - state.since_s.item(index))
    since = hold - left if left > 0 else max(int(min(state.since_s.item(index) / window.step_s, 1e9)), hold)
    unit = Generator(
        [(kw, per_hour * window.hours) for kw, per_hour in state.curve[index].tolist()],
        ramp_kw,
        ramp_kw,
        state.start_kw.item(index),
        state.stop_kw.item(index),
        slots(state.min_up_s.item(index)),
        slots(state.min_down_s.item(index)),
        [(0, state.start_cost.item(index)), (slots(state.cold_after_s.item(index)), state.cold_start_cost.item(index))],
        state.stop_cost.item(index),
        bool(state.must_run.item(index)) and (on or left <= 0),
        on,
        since,
        state.output_kw.item(index),
    )
    # What a solver left a hair above the limit for a stop must not keep the unit running.
    limit_kw = min(unit.stop_limit, unit.least + ramp_kw)
    return replace(unit, output=limit_kw) if 0 < unit.output - limit_kw <= ROUNDING * unit.most else unit
