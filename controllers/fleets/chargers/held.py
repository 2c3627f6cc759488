"""Vehicles at real chargers, which must not be paused or resumed too soon, as agents."""

from typing import Self

import numpy as np

from controllers.fleets.chargers.on_off import SwitchedVehicles, first_slot_of, rounded_up
from controllers.fleets.fleet import ConvexModel, Window
from controllers.fleets.vehicles.charging import EvFleet
from grid_models.arrays import Bools, Floats, Ints
from grid_models.messages.states.vehicles import HeldEvFleetState


class HeldVehicles(SwitchedVehicles):
    """Each draws at least `floor_kw`, `(devices, slots)`, for the rest of its minimum on time, and nothing for the rest
    of its minimum off time. The times that later switches would start are left to later plans.

    The relaxation is that floor plus an `EvFleet` of the power above it.
    """

    state_type = HeldEvFleetState
    floor_kw: Floats
    _above: EvFleet

    @classmethod
    def from_state(cls, state: HeldEvFleetState, node: Ints, window: Window) -> Self:  # type: ignore[override]
        free = EvFleet.from_state(state, node, window)
        slot = np.arange(window.slots)
        starts_s = window.start_s + window.step_s * slot
        least_share = np.minimum(state.min_kw / state.max_kw, 1.0)
        least_kw = least_share * free.rating_kw
        upper_kw = free.upper_kw * (starts_s >= state.off_until_s[:, None])
        unfinished = slot * least_kw[:, None] * window.hours < state.remaining_kwh[:, None]
        floor_kw = least_share[:, None] * upper_kw * (unfinished & (starts_s < state.on_until_s[:, None]))
        # A charger holds its current for a whole slot, so even the last of a request takes the room of the minimum.
        need = np.minimum(rounded_up(free.need, least_kw), np.maximum(free.need, upper_kw.sum(axis=1)))
        need = np.maximum(need, floor_kw.sum(axis=1))
        fleet = cls(state.name, node, upper_kw, need * window.hours, window.hours)
        above_kwh = (need - floor_kw.sum(axis=1)) * window.hours
        fleet._above = EvFleet(state.name, node, upper_kw - floor_kw, above_kwh, window.hours)
        for part in (fleet, fleet._above):
            part.rating_kw = free.rating_kw
            part.steepness = free.steepness
        fleet._rate = free._rate
        fleet.floor_kw = floor_kw
        fleet.least_share = least_share
        fleet.full = need + 2 * free.rating_kw
        fleet.first_slot = first_slot_of(window)
        return fleet

    def box(self, index: Ints) -> Floats:
        return np.stack([self.floor_kw[index], self.upper_kw[index]], axis=1)

    def prox(self, target: Floats, prices: Floats, penalty: float, shortfall_penalty: float, out: Floats) -> None:
        out[:] = 0.0
        self._above.prox(target - self.floor_kw[:, None], prices, penalty, shortfall_penalty, out)
        out[:, 0] += self.floor_kw

    def best_response(self, prices: Floats, shortfall_penalty: float) -> Floats:
        return self._above.best_response(prices, shortfall_penalty) + self.floor_kw[:, None]

    def dual_value(self, prices: Floats, shortfall_penalty: float) -> float:
        return self._above.dual_value(prices, shortfall_penalty) + float(np.vdot(prices[0, self.node], self.floor_kw))

    def add_power_bounds(self, least: Floats, most: Floats) -> None:
        self._above.add_power_bounds(least, most)
        for bound in (least, most):
            np.add.at(bound[0], self.node, self.floor_kw)

    def device_bounds(self) -> Floats:
        return np.array([self.floor_kw, self.upper_kw])[:, :, None]

    def convex_model(self, shortfall_penalty: float) -> ConvexModel:
        model = super().convex_model(shortfall_penalty)
        model.constraints.append(model.powers[0] >= self.floor_kw)
        return model

    def uncontrolled(self) -> Floats:
        return self._above.uncontrolled() + self.floor_kw[:, None]

    def safe(self) -> Floats:
        return np.maximum(super().safe(), self.floor_kw[:, None])

    def must_run(self) -> Bools:
        return self.floor_kw[:, 0] > 0

    def cut_back(self, schedule: Floats, share: Floats) -> None:
        """Those that must run are turned down, as far as their minimum."""
        super().cut_back(schedule, share)
        held = self.must_run()
        schedule[held, 0, 0] = np.maximum(share[held] * schedule[held, 0, 0], self.floor_kw[held, 0])
