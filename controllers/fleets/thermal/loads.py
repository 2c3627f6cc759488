"""What the agents of a building's loads have in common."""

from abc import abstractmethod
from typing import Any

import numpy as np

from controllers.fleets.fleet import Fleet, Window
from controllers.fleets.thermal.zones import Switches
from grid_models.arrays import Bools, Floats, Ints
from grid_models.messages.states.thermal import BuildingLoadFleetState


class BuildingLoads(Fleet):
    """Loads that draw between `least_kw` and `most_kw`, `(devices, slots)`. `buildings` names the roof of each."""

    kind = "thermal"
    adjustable = True
    least_kw: Floats
    most_kw: Floats

    def __init__(self, state: BuildingLoadFleetState, node: Ints, window: Window) -> None:
        self.names = state.name
        self.buildings = state.building
        self.node = node
        self.slots = window.slots
        self.rating_kw = state.max_kw
        self.switches = Switches.from_state(state, window)

    @classmethod
    def from_state(cls, state: BuildingLoadFleetState, node: Ints, window: Window) -> Any:
        return cls(state, node, window)

    @abstractmethod
    def respond(
        self, target: Floats, prices: Floats, node: Ints, stiffness: Floats, shortfall_penalty: float, out: Floats
    ) -> None:
        """`prox`, with a `stiffness` for each device, which pays the row `node` of `prices`, `(rows, slots)`."""

    def prox(self, target: Floats, prices: Floats, penalty: float, shortfall_penalty: float, out: Floats) -> None:
        self.respond(target, prices[0], self.node, penalty / self.rating_kw, shortfall_penalty, out)

    def was_on(self, slot: int) -> Bools:
        """The switches before `slot`. All earlier slots must have been fixed."""
        return self.least_kw[:, slot - 1] > 0 if slot else self.switches.on

    def decided_slots(self, slot: int, on: Bools) -> Bools:
        """`(devices, slots)`: the slots that setting the switches to `on` at `slot` decides."""
        length = np.where(on == self.was_on(slot), 1, np.where(on, self.switches.min_on, self.switches.min_off))
        ahead = np.arange(self.slots) - slot
        return (ahead >= 0) & (ahead < np.maximum(length, 1)[:, None])

    def fix(self, slot: int, on: Bools) -> None:
        """Narrow the power bounds, for good, to switches that are set to `on` at `slot`."""
        decided = self.decided_slots(slot, on)
        for bound_kw in (self.least_kw, self.most_kw):
            np.copyto(bound_kw, (self.rating_kw * on)[:, None], where=decided)

    def overshoots(self, slot: int) -> Bools:
        """Whether being on at `slot` would take a room further past its band than being off would leave it short."""
        return np.zeros(len(self), bool)

    def add_power_bounds(self, least: Floats, most: Floats) -> None:
        self.add_to_totals(self.least_kw[:, None], least)
        self.add_to_totals(self.most_kw[:, None], most)

    def correction_bounds(self, wanted: Floats) -> Floats:
        """No room is heated or cooled more than was planned, just to use up power."""
        bounds = super().correction_bounds(wanted)
        bounds[1] = np.clip(wanted, *bounds)
        return bounds

    def safe(self) -> Floats:
        return self.uncontrolled()
