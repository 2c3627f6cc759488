"""The agents of one step of the closed loop, as agent groups of `controllers.methods.resource_contraction`."""

import numpy as np
from scipy import sparse

from controllers.fleets.chargers.on_off import SwitchingVehicles
from controllers.formulation.problem import Problem
from controllers.methods.resource_contraction.subproblem import groups_by_node
from grid_models.arrays import Bools, Floats, Ints


class _Holders:
    divisible = False

    def __init__(self, rows: sparse.csr_array, ports: Ints, groups: Ints) -> None:
        self.rows = self.directions = rows
        self.ports = ports
        self.groups = groups
        self._held = self._offer = np.zeros(ports.shape)

    def adopt(self, accepted: Bools) -> None:
        self._held = np.where(accepted[:, None], self._offer, self._held)

    def vector(self) -> Floats:
        return self._held


class ChargerGroup(_Holders):
    """The vehicles `index` of a fleet. `schedule` is the fleet's last plan, and `rows` are over nodes and slots."""

    def __init__(
        self, problem: Problem, fleet: SwitchingVehicles, index: Ints, schedule: Floats, rows: sparse.csr_array
    ) -> None:
        node = fleet.node[index]
        super().__init__(
            rows, node[:, None] * fleet.slots + np.arange(fleet.slots), groups_by_node(node, rows.shape[0])
        )
        self.fleet = fleet
        self.index = index
        self._need_price = problem.shortfall_penalty
        self._level = problem.price_level
        self._tariff = self._true_tariff = problem.objective.price[node]
        self._last_kw = schedule[index, 0]
        self._held = self.recall(self._last_kw)[:, :-1]

    def perturb(self, share: float, rng: np.random.Generator) -> None:
        self._tariff = self._true_tariff + share * self._level * rng.uniform(-1, 1, self._tariff.shape)

    def _offering(self, reply: Floats) -> Floats:
        self._offer = reply[:, :-1]
        reply[:, -1] += (self._tariff * self._offer).sum(axis=1)
        return reply

    def recall(self, request: Floats) -> Floats:
        """As much of the last plan as can still be followed."""
        return self._offering(self.fleet.retrace(self.index, self._last_kw, self._need_price))

    def respond(self, prices: Floats) -> Floats:
        return self._offering(self.fleet.respond(self.index, self._tariff + prices, self._need_price))

    def respond_within(self, request: Floats) -> Floats:
        parts = request.reshape(len(request), 3, -1)
        return self._offering(
            self.fleet.respond(self.index, self._tariff + parts[:, 0], self._need_price, parts[:, 1:])
        )

    def rest(self, request: Floats) -> Floats:
        return self._offering(self.fleet.retrace(self.index, 0 * self._last_kw, self._need_price))

    def least(self, prices: Floats) -> Floats:
        """`(agents, 1)`: no schedule costs less at these prices, unperturbed."""
        return self.fleet.least_costs(self.index, self._true_tariff + prices, self._need_price)[:, None]

    def extremes(self, request: Floats) -> Floats:
        """From the ratings alone, as in section 4.2."""
        most_kw = self.fleet.upper_kw[self.index]
        return np.hstack([-most_kw * (self.fleet.levels_kw()[self.index, :1] < 0), most_kw])

    def columns(self, agents: Bools) -> Ints:
        return np.unique(self.ports[agents][self.fleet.upper_kw[self.index[agents]] > 0])


class Waivers(_Holders):
    """The coordinator's own agents: each waives, at `price`, up to `most` of the relief that one row asks for."""

    def __init__(self, rows: sparse.csr_array, most: Floats, price: float) -> None:
        super().__init__(rows, np.arange(len(most))[:, None], np.arange(len(most)))
        self._most = most[:, None]
        self._price = price

    def perturb(self, share: float, rng: np.random.Generator) -> None:
        pass

    def _offering(self, amount: Floats) -> Floats:
        self._offer = amount
        return np.hstack([amount, self._price * amount])

    def rest(self, request: Floats) -> Floats:
        """Everything, so that idle vehicles keep the row."""
        return self._offering(self._most)

    recall = rest

    def respond(self, prices: Floats) -> Floats:
        return self._offering(self._most * (self._price + prices < 0))

    def respond_within(self, request: Floats) -> Floats:
        prices, low, high = np.split(request, 3, axis=1)
        return self._offering(np.clip(np.where(self._price + prices < 0, high, low), 0.0, self._most))

    def least(self, prices: Floats) -> Floats:
        return self._most * np.minimum(self._price + prices, 0.0)

    def extremes(self, request: Floats) -> Floats:
        return np.zeros((len(self._most), 2))

    def columns(self, agents: Bools) -> Ints:
        return np.zeros(0, np.int64)
