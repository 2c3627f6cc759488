"""Vehicles at on/off chargers, and at chargers with a minimum current, as agents."""

from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar, Self
from zlib import crc32

import numpy as np

from controllers.fleets.chargers.minimum_kernels import best_above_minimum
from controllers.fleets.chargers.on_off_kernels import (
    DRAIN,
    FULL,
    GAIN,
    GOAL,
    LOWEST,
    MAX_KW,
    MIN_KW,
    MOST,
    SLACK,
    best_on_off,
    retrace,
)
from controllers.fleets.fleet import Window
from controllers.fleets.switched import SwitchedFleet
from controllers.fleets.vehicles.bidirectional import BidirectionalVehicles, least_kept_kwh
from controllers.fleets.vehicles.charging import EvFleet
from grid_models.arrays import Floats, Ints
from grid_models.messages.states.vehicles import SwitchedEvFleetState, V2gFleetState

GOLDEN = (5**0.5 - 1) / 2
SWITCHED_CROWDED_SHARE = 0.15
"""Below `bidirectional.CROWDED_SHARE`, since whole slots leave some of a crowded grid's room unused. Our assumption."""


class SwitchingVehicles(SwitchedFleet):
    """What both kinds share. Each is planned as a row of the figures in `on_off_kernels`."""

    has_switching_model = True
    upper_kw: Floats
    first_slot = 0
    """The window's first slot, counted from 1970."""

    @abstractmethod
    def figures(self, index: Ints) -> Floats:
        """`(k, 12)`."""

    def box(self, index: Ints) -> Floats | None:
        """`(k, 2, slots)`: the least and the most power in kW that `switch` may choose, if anything confines it."""
        return None

    def switch(self, index: Ints, charges: Floats, shortfall_penalty: float) -> tuple[Floats, Floats]:
        limits = (self.upper_kw[index], self._levels_kw[index])
        reply = _best(self.figures(index), *limits, charges, self.box(index), shortfall_penalty)
        return reply[:, :-1], reply[:, -1]

    def respond(self, index: Ints, prices: Floats, shortfall_penalty: float, box: Floats | None = None) -> Floats:
        """`best_on_off` at each vehicle's own `(k, slots)` prices."""
        return _best(self.figures(index), self.upper_kw[index], *self._straight(index, prices), box, shortfall_penalty)

    def least_costs(self, index: Ints, prices: Floats, shortfall_penalty: float) -> Floats:
        """`(k,)`: a proven floor under what `respond` costs with its prices. It leaves out a minimum current."""
        figures = self.figures(index)
        figures[figures[:, MIN_KW] < figures[:, MAX_KW], MIN_KW] = 0.0
        reply = _best(figures, self.upper_kw[index], *self._straight(index, prices), None, shortfall_penalty)
        return reply[:, -1] + (prices * reply[:, :-1]).sum(axis=1)

    def retrace(self, index: Ints, wanted_kw: Floats, shortfall_penalty: float) -> Floats:
        """As `respond`: what these chargers would do with an earlier plan, or else their safe rule."""
        figures = self.figures(index)
        upper_kw = self.upper_kw[index]
        reply = retrace(figures, upper_kw, np.ascontiguousarray(wanted_kw), shortfall_penalty)
        if (unfit := np.isinf(reply[:, -1])).any():
            reply[unfit] = retrace(figures[unfit], upper_kw[unfit], self.safe()[index[unfit], 0], shortfall_penalty)
        return reply

    def settle(self, p_kw: Floats) -> Floats:
        p_kw = np.where(np.abs(p_kw) > 1e-5 * self.rating_kw[:, None], p_kw, 0.0)
        return retrace(self.figures(np.arange(len(self))), self.upper_kw, p_kw, 1.0)[:, :-1]

    def switched_floor(self, prices: Floats, shortfall_penalty: float, devices: int) -> float:
        least = self.least_costs(np.arange(len(self)), prices[0, self.node], shortfall_penalty)
        return float(least.sum())

    def safe(self) -> Floats:
        """Each vehicle spreads its charging evenly over its stay, in turns that follow from its name and the clock."""
        everyone = np.arange(len(self))
        levels_kw = self._levels_kw
        phase = np.array([crc32(name.encode()) for name in self.names]) / 2**32
        reluctance = (phase[:, None] + GOLDEN * (self.first_slot + np.arange(self.slots))) % 1
        charges = levels_kw[:, :, None] * (reluctance[:, None] + (levels_kw / self.rating_kw[:, None])[:, :, None])
        box = np.stack([np.zeros_like(self.upper_kw), self.upper_kw], axis=1)
        return _best(self.figures(everyone), self.upper_kw, levels_kw, charges, box, 1e9)[:, None, :-1].copy()

    def urgency(self) -> Floats:
        figures = self.figures(np.arange(len(self)))
        return figures[:, GOAL] / figures[:, GAIN] / np.maximum(self.upper_kw.sum(axis=1), 1e-9)

    @cached_property
    def _levels_kw(self) -> Floats:
        return self.levels_kw()

    def _straight(self, index: Ints, prices: Floats) -> tuple[Floats, Floats]:
        """Prices as levels and their charges."""
        levels_kw = self._levels_kw[index][:, [0, -1]]
        return levels_kw, levels_kw[:, :, None] * prices[:, None]


class SwitchedVehicles(SwitchingVehicles, EvFleet):
    """Chargers that are off, or run at `least_share` of their rating or more. The default is on/off."""

    state_type: ClassVar[type[SwitchedEvFleetState]] = SwitchedEvFleetState
    divisible = False

    def __init__(self, *charging: Any) -> None:
        super().__init__(*charging)
        self.least_share = np.ones(len(self))
        self.full = self.need
        """In kW-slots: after this much, charging stops by itself."""

    @classmethod
    def from_state(cls, state: SwitchedEvFleetState, node: Ints, window: Window) -> Self:  # type: ignore[override]
        fleet = super().from_state(state, node, window)
        fleet.least_share = np.divide(state.min_kw, state.max_kw)
        fleet.first_slot = first_slot_of(window)
        step_kw = fleet.least_share * fleet.rating_kw
        reach = fleet.upper_kw.sum(axis=1)
        fleet.full = np.maximum(state.remaining_kwh / window.hours, 0.0)
        if window.zero_order_hold:
            # Devices on a finer step show the whole power of a part slot, so it needs the room of a whole one.
            fleet.full = rounded_up(fleet.full, step_kw)
        # A stay that outlasts the window does not get full in it, and can take its share only in whole slots.
        fleet.need = np.minimum(np.minimum(rounded_up(fleet.need, step_kw), fleet.full), np.maximum(fleet.need, reach))
        fleet.lost = np.maximum(fleet.need - reach, 0.0)
        return fleet

    def minimum_kw(self) -> Floats:
        return self.least_share * self.rating_kw

    def levels_kw(self) -> Floats:
        """With a level for the part slot that ends an on/off charge."""
        rating_kw = self.rating_kw
        least_kw = self.least_share * self.rating_kw
        inner = [np.where(self.least_share < 1, least_kw, self.need % rating_kw)]
        if (self.least_share < 1).any():
            inner.append((least_kw + rating_kw) / 2)
        return np.column_stack([0 * rating_kw, *inner, rating_kw])

    def switching_model(self, power: Any) -> tuple[list[Any], list[Any]]:
        """A vehicle that is `done` has got full. The slot in which it does so may lie below the minimum."""
        import cvxpy as cp

        on = cp.Variable(power.shape)
        done = cp.Variable(power.shape)
        finishing = done @ (np.eye(self.slots) - np.eye(self.slots, k=1))
        rules = [
            power >= cp.multiply(self.least_share[:, None] * self.upper_kw, on),
            power <= cp.multiply(self.upper_kw, on + finishing),
            finishing >= 0,
            finishing <= (self.upper_kw > 0) & (self.full <= self.need + SLACK)[:, None],
            on + done <= 1,
            cp.sum(power, axis=1) >= cp.multiply(self.full, done[:, -1]),
        ]
        return [on, done], rules

    def figures(self, index: Ints) -> Floats:
        rating_kw, need, lost, steepness = (x[index] for x in (self.rating_kw, self.need, self.lost, self.steepness))
        none = np.zeros(len(index))
        weight = 1 + steepness * lost
        powers = (rating_kw, self.least_share[index] * rating_kw, none + 1, none)
        return np.column_stack(
            [*powers, none, self.full[index], need, need - lost, weight, steepness / weight, none, none]
        )


class SwitchedBidirectionalVehicles(SwitchingVehicles, BidirectionalVehicles):
    """Whole slots seldom end at the level that was asked for, so a plan may end up to one slot's charge above it."""

    def __init__(self, charging: EvFleet, *store: Any) -> None:
        """`store` is all the other arguments of `BidirectionalVehicles`, of which `owed_kwh` is the last."""
        super().__init__(charging, *store)
        owed_kwh = np.asarray(store[-1])
        self.full_kwh = np.maximum(self.max_kwh, self.stored_kwh)
        self.upper_kw = charging.upper_kw
        most_kwh = self.stored_kwh + self.efficiency * np.maximum(owed_kwh + self.rating_kw * self.hours, 0.0)
        self.chain.ceiling[:, -1] = np.minimum(self.full_kwh, most_kwh)

    @classmethod
    def from_state(cls, state: V2gFleetState, node: Ints, window: Window) -> Self:
        stored_kwh = state.stored_kwh
        max_kwh = state.max_kwh
        efficiency = state.efficiency
        if window.zero_order_hold:
            # As without V2G, the part slot that fills the battery needs the room of a whole one.
            step_kwh = efficiency * window.hours * state.max_kw
            max_kwh = stored_kwh + rounded_up(max_kwh - stored_kwh, step_kwh)
        least_kwh = least_kept_kwh(state, window, SWITCHED_CROWDED_SHARE)
        store = (stored_kwh, max_kwh, efficiency, least_kwh, state.wear_per_mwh)
        fleet = cls(EvFleet.from_state(state, node, window), *store, state.remaining_kwh)
        fleet.first_slot = first_slot_of(window)
        return fleet

    def levels_kw(self) -> Floats:
        return self.rating_kw[:, None] * np.array([-1.0, 0.0, 1.0])

    def switching_model(self, power: Any) -> tuple[list[Any], list[Any]]:
        """A slot charges or discharges at the rating, or fills the battery with less."""
        import cvxpy as cp

        figures = self.figures(np.arange(len(self)))
        gain, drain, lowest, full, most = (figures[:, [k]] for k in (GAIN, DRAIN, LOWEST, FULL, MOST))
        charging, discharging, filling, drawn_kw = (cp.Variable(power.shape) for _ in range(4))
        fed_kw = cp.multiply(self.upper_kw, discharging)
        energy = cp.cumsum(cp.multiply(gain, drawn_kw) - cp.multiply(drain, fed_kw), axis=1)
        rules = [
            power == drawn_kw - fed_kw,
            drawn_kw >= cp.multiply(self.upper_kw, charging),
            drawn_kw <= cp.multiply(self.upper_kw, charging + filling),
            charging + discharging + filling <= (self.upper_kw > 0),
            energy >= lowest + cp.multiply(full - lowest, filling),
            energy <= full,
            energy[:, -1] <= most[:, 0],
        ]
        return [charging, discharging, filling], rules

    def figures(self, index: Ints) -> Floats:
        chain = self.chain
        rating_kw = self.rating_kw[index]
        powers = (rating_kw, rating_kw, chain.gain_up[index], chain.gain_down[index])
        levels = (chain.floor[:, 0], self.full_kwh, chain.ceiling[:, -1], self.end_kwh)
        costs = (chain.weight[:, 0], chain.steepness, chain.wear_up, chain.wear_down)
        return np.column_stack([*powers, *(x[index] - chain.start[index] for x in levels), *(x[index] for x in costs)])


def _best(
    figures: Floats, upper_kw: Floats, levels_kw: Floats, charges: Floats, box: Floats | None, shortfall_penalty: float
) -> Floats:
    count, slots = upper_kw.shape
    reply = np.empty((count, slots + 1))
    wide = np.array([[[-np.inf], [np.inf]]]).repeat(slots, axis=2)
    adjustable = figures[:, MIN_KW] < figures[:, MAX_KW]
    for kernel, chosen in ((best_on_off, ~adjustable), (best_above_minimum, adjustable)):
        if chosen.any():
            arrays = (
                figures[chosen],
                upper_kw[chosen],
                levels_kw[chosen],
                charges[chosen],
                wide if box is None else box[chosen],
            )
            given: list[Any] = [*map(np.ascontiguousarray, arrays), float(shortfall_penalty)]
            reply[chosen] = kernel(*given)
    return reply


def first_slot_of(window: Window) -> int:
    """The window's first slot, counted from 1970."""
    return int(window.start_s // window.step_s)


def rounded_up(amount: Floats, step: Floats) -> Floats:
    """To a whole number of steps."""
    return step * np.ceil(amount / step - 1e-6)
