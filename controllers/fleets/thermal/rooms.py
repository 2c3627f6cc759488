"""Heat pumps and air conditioners that can run at any part of their rating."""

from functools import cached_property

import numpy as np

from controllers.fleets.chain import Chain, make_chain
from controllers.fleets.fleet import ConvexModel, Window
from controllers.fleets.parts import in_parts
from controllers.fleets.thermal.loads import BuildingLoads
from controllers.fleets.thermal.one_mode import solve_simple_rooms
from controllers.fleets.thermal.two_modes import solve_rooms
from controllers.fleets.thermal.zones import Zones, thermostat_powers, zones_of
from grid_models.arrays import Bools, Floats, Ints
from grid_models.messages.states.thermal import RoomFleetState


class HeatedRooms(BuildingLoads):
    """A room's private cost is its discomfort: see `Zones`."""

    state_type = RoomFleetState

    def __init__(self, state: RoomFleetState, node: Ints, window: Window) -> None:
        super().__init__(state, node, window)
        self.zones, drift_k = zones_of(state, window, self.switches)
        self.least_kw = self.zones.least_kw
        self.most_kw = self.zones.most_kw
        now_k = np.sign(state.cop) * (np.sum(state.modes_c, axis=0) - state.setpoint_c)
        self._thermostats = now_k, drift_k, state.deadband_k
        # Values grow by 1 / keep in each slot, so a room that forgets all within one goes with the second-order ones.
        simple = (self.zones.gain[1] == 0) & (self.zones.keep[0] > 0.1)
        self._first = np.flatnonzero(simple)
        self._second = np.flatnonzero(~simple)

    @cached_property
    def _two_modes(self) -> Zones:
        return self.zones.select(self._second)

    @cached_property
    def _chain(self) -> Chain:
        """The first mode of each room. It shares its bounds with `zones`, so it follows `fix`."""
        zones = self.zones
        chain = make_chain(
            np.zeros(len(self)),
            0.0,
            0.0,
            keep=zones.keep[0],
            gain_up=zones.gain[0],
            weight=zones.weight,
            steepness=zones.steepness,
        )
        return chain._replace(least=zones.least_kw, most=zones.most_kw, low=zones.low, high=zones.high)

    def respond(
        self, target: Floats, prices: Floats, node: Ints, stiffness: Floats, shortfall_penalty: float, out: Floats
    ) -> None:
        chain = self._chain
        given = (target, np.ascontiguousarray(prices), node, stiffness, float(shortfall_penalty), out)

        def answer(rooms: Ints) -> None:
            if len(left := chain.quick_prox(rooms, *given)):
                solve_simple_rooms(self.zones, left, *given)

        in_parts(answer, self._first)
        if len(second := self._second):
            pulled = prices[node[second]] - stiffness[second, None] * target[second, 0]
            solve_rooms(self._two_modes, pulled, stiffness[second], shortfall_penalty, pulled)
            out[second, 0] = pulled

    def fix(self, slot: int, on: Bools) -> None:
        super().fix(slot, on)
        vars(self).pop("_two_modes", None)

    def overshoots(self, slot: int) -> Bools:
        decided = self.decided_slots(slot, np.ones(len(self), bool))
        off_kw = self.least_kw
        zones = self.zones
        on_k, off_k = (zones.warmth(p_kw) for p_kw in (np.where(decided, self.most_kw, off_kw), off_kw))
        return ((on_k - zones.high).clip(0) * decided).sum(axis=1) > ((zones.low - off_k).clip(0) * decided).sum(axis=1)

    def _cheapest(self, first: Ints, prices: Floats, shortfall_penalty: float) -> tuple[Floats, float]:
        """The best schedules of the first-order rooms `first` and of all others, and a lower bound on their cost."""
        best = self.idle()
        least = 0.0
        slack = np.zeros(len(self))
        if len(first):
            least -= solve_simple_rooms(self.zones, first, best, prices[0], self.node, slack, shortfall_penalty, best)
            p_kw = best[first, 0]
            least += np.vdot(prices[0, self.node[first]], p_kw)
            least += shortfall_penalty * self.zones.select(first).harm(p_kw).sum()
        if len(second := self._second):
            part = best[second, 0]
            least += solve_rooms(self._two_modes, prices[0, self.node[second]], slack[second], shortfall_penalty, part)
            best[second, 0] = part
        return best, float(least)

    def best_response(self, prices: Floats, shortfall_penalty: float) -> Floats:
        return self._cheapest(self._first, prices, shortfall_penalty)[0]

    def dual_value(self, prices: Floats, shortfall_penalty: float) -> float:
        chain = self._chain
        given = (np.ascontiguousarray(prices[0]), self.node, float(shortfall_penalty))
        parts = in_parts(lambda rooms: chain.quick_least_cost(rooms, *given), self._first)
        left = np.concatenate([self._first[:0], *(rooms for _, rooms in parts)])
        return sum(least for least, _ in parts) + self._cheapest(left, prices, shortfall_penalty)[1]

    def cost(self, schedule: Floats, shortfall_penalty: float) -> float:
        return shortfall_penalty * float(self.zones.harm(schedule[:, 0]).sum())

    def convex_model(self, shortfall_penalty: float) -> ConvexModel:
        import cvxpy as cp

        zones = self.zones
        shape = self.most_kw.shape
        power = cp.Variable(shape, bounds=[self.least_kw, self.most_kw])
        miss = cp.Variable(shape, nonneg=True)
        constraints = []
        modes = []
        for keep, gain in zip(zones.keep, zones.gain, strict=True):
            if gain.any():
                modes.append(mode := cp.Variable(shape))
                constraints.append(mode[:, 0] == cp.multiply(gain, power[:, 0]))
                if self.slots > 1:
                    carried = cp.multiply(keep[:, None], mode[:, :-1])
                    constraints.append(mode[:, 1:] == carried + cp.multiply(gain[:, None], power[:, 1:]))
        constraints += [sum(modes) + miss >= zones.low, sum(modes) - miss <= zones.high]
        harm = miss + 0.5 * zones.steepness * cp.square(miss) if zones.steepness else miss
        return ConvexModel(
            [power], cp.Constant(0.0), constraints, [miss], shortfall_penalty * cp.sum(zones.weight @ harm)
        )

    def uncontrolled(self) -> Floats:
        return thermostat_powers(self.zones, self.switches, *self._thermostats)[:, None]
