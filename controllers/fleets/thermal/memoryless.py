"""Loads without memory, such as lighting: what is cut is missed at once, and is never made up for."""

from typing import Any

import numpy as np

from controllers.fleets.fleet import ConvexModel, Window
from controllers.fleets.switched import SwitchedFleet
from controllers.fleets.thermal.loads import BuildingLoads
from controllers.fleets.thermal.switching import switch_loads
from controllers.fleets.thermal.zones import window_signal
from grid_models.arrays import Bools, Floats, Ints
from grid_models.messages.states.thermal import MemorylessFleetState


class Memoryless(BuildingLoads):
    """Each kW below the rating costs `need`, `(devices, slots)`, times the shortfall penalty."""

    state_type = MemorylessFleetState

    def __init__(self, state: MemorylessFleetState, node: Ints, window: Window) -> None:
        super().__init__(state, node, window)
        self.need = np.maximum(window_signal("need", state.need, window)[state.profile], 0.0)
        self.least_kw, self.most_kw = self.switches.bounds(self.rating_kw, self.slots)
        self._wanted_kw = self.most_kw.copy()
        """What is missed counts from here, also once `fix` has lowered `most_kw`."""

    def respond(
        self, target: Floats, prices: Floats, node: Ints, stiffness: Floats, shortfall_penalty: float, out: Floats
    ) -> None:
        step = (prices[node] - shortfall_penalty * self.need) / stiffness[:, None]
        out[:, 0] = np.clip(target[:, 0] - step, self.least_kw, self.most_kw)

    def best_response(self, prices: Floats, shortfall_penalty: float) -> Floats:
        return np.where(prices[0, self.node] < shortfall_penalty * self.need, self.most_kw, self.least_kw)[:, None]

    def cost(self, schedule: Floats, shortfall_penalty: float) -> float:
        return shortfall_penalty * float(np.vdot(self.need, self._wanted_kw - schedule[:, 0]))

    def convex_model(self, shortfall_penalty: float) -> ConvexModel:
        import cvxpy as cp

        power = cp.Variable(self.need.shape, bounds=[self.least_kw, self.most_kw])
        return ConvexModel([power], shortfall_penalty * cp.sum(cp.multiply(self.need, self._wanted_kw - power)), [])

    def uncontrolled(self) -> Floats:
        return np.where(self.need > 0, self.most_kw, self.least_kw)[:, None]


class SwitchedMemoryless(Memoryless, SwitchedFleet):
    in_buildings = True
    has_switching_model = True

    def switch(self, index: Ints, charges: Floats, shortfall_penalty: float) -> tuple[Floats, Floats]:
        need = shortfall_penalty * self.need[index]
        rating_kw = self.rating_kw[index, None]
        p_kw = rating_kw * switch_loads(self.switches, index, charges[:, 1] - charges[:, 0] - need * rating_kw)
        return p_kw, (need * (self._wanted_kw[index] - p_kw)).sum(axis=1)

    def switching_model(self, power: Any) -> tuple[list[Any], list[Any]]:
        return self.switches.model(self.rating_kw, power)

    def switched_floor(self, prices: Floats, shortfall_penalty: float, devices: int) -> float:
        schedule = self.best_switched_response(prices, shortfall_penalty)
        return self.cost(schedule, shortfall_penalty) + float(np.vdot(prices[0, self.node], schedule[:, 0]))

    def must_run(self) -> Bools:
        return self.least_kw[:, 0] > 0

    def urgency(self) -> Floats:
        return self.need[:, 0]

    def uncontrolled(self) -> Floats:
        charge = np.where(self.need > 0, -1.0, 1e-6)
        return (self.rating_kw[:, None] * switch_loads(self.switches, np.arange(len(self)), charge))[:, None]
