"""The agent groups of a `BlockProblem`: a block that answers by HiGHS, and a fleet with solvers of its own."""

import time

import numpy as np
from scipy import sparse

from controllers.methods.resource_contraction.exchange import Interrupted
from controllers.methods.resource_contraction.subproblem import EmptySet, groups_by_node
from controllers.methods.resource_contraction.vehicle_kernels import cheapest
from controllers.milp.block import Block
from controllers.milp.highs import HighsModel
from controllers.milp.vehicles import Vehicles
from grid_models.arrays import Bools, Floats, Ints
from grid_models.errors import InputError

MOST_STATES = 10**9


class BlockAgent:
    def __init__(self, block: Block, coupling: sparse.csr_array, deadline: float) -> None:
        self.block = block
        self.milp = block.milp
        self.deadline = deadline
        rows = np.flatnonzero(np.diff(coupling.indptr))
        self.directions = coupling
        self._use = coupling[rows]
        self.rows = sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (coupling.shape[0], len(rows)))
        self.ports: Ints = np.arange(len(rows))[None]
        self.groups: Ints = np.zeros(1, np.int64)
        self.divisible = not self.milp.integer.all()
        self._cost, self._model = self.milp.cost, HighsModel(self.milp)
        self._box = self._model.add_rows(self._use, -np.inf, np.inf)
        self._answers: dict[bytes, Floats] = {}
        self._held = self._offer = np.zeros(block.size)

    def perturb(self, share: float, rng: np.random.Generator) -> None:
        size = abs(self.milp.cost)
        # A variable that costs nothing and uses a shared row needs its ties broken too.
        free = (size == 0) & (abs(self._use).sum(axis=0) > 0)
        size = np.where(free, size[size > 0].min() if size.any() else 1.0, size)
        self._cost = self.milp.cost + share * size * rng.uniform(-1, 1, len(size))
        self._answers = {}

    def _solve(self, cost: Floats) -> Floats | None:
        self._model.set_cost(cost)
        answer = self._model.solve(self.deadline - time.perf_counter())
        if answer.status == "stopped":
            raise Interrupted("the time limit")
        if answer.status == "unbounded":
            raise InputError(
                f"Block '{self.block.name}' has no cheapest point at some prices, and resource-contraction needs "
                "bounded blocks. Give its variables lower and upper bounds."
            )
        return answer.x

    def _offering(self, x: Floats) -> Floats:
        self._offer = x
        return np.append(self._use @ x, self._cost @ x + self.milp.constant)[None]

    def _answer(self, prices: Floats) -> Floats:
        # Remembered, so that the same prices bring the same point even where several are as cheap.
        if (key := prices.tobytes()) not in self._answers:
            if (x := self._solve(self._cost + prices @ self._use)) is None:
                raise EmptySet(f"Block '{self.block.name}'")
            self._answers[key] = x
        return self._answers[key]

    def respond(self, prices: Floats) -> Floats:
        return self._offering(self._answer(prices[0]))

    def respond_within(self, request: Floats) -> Floats:
        prices, low, high = np.split(request[0], 3)
        self._model.set_row_bounds(self._box, low, high)
        x = self._solve(self._cost + prices @ self._use)
        self._model.set_row_bounds(self._box, -np.inf, np.inf)
        return self._offering(self._held if x is None else x)

    def blend(self, request: Floats) -> Floats:
        """The weighted mean of the answers to earlier prices. The request lists a weight, its prices, and so on."""
        parts = request.reshape(-1, self.ports.size + 1)
        x = parts[:, 0] @ np.array([self._answer(prices) for prices in parts[:, 1:]]) / parts[:, 0].sum()
        return self._offering(np.where(self.milp.integer, np.round(x), x))

    def rest(self, request: Floats) -> Floats:
        reply = self._offering(np.zeros(self.block.size))
        milp = self.milp
        if (np.concatenate([milp.lower, -milp.upper, milp.row_lower, -milp.row_upper]) > 0).any():
            reply[0, -1] = np.inf
        return reply

    def freeze(self, frozen: bool) -> None:
        """Hold the integer variables at their present values, or let them go."""
        whole = np.flatnonzero(self.milp.integer)
        low, high = (self._held, self._held) if frozen else (self.milp.lower, self.milp.upper)
        self._model.set_bounds(whole, low[whole], high[whole])
        self._model.set_integer(whole, not frozen)
        if frozen:
            self._kept = self._answers
            self._answers = {}
        else:
            self._answers = self._kept

    def extremes(self, request: Floats) -> Floats:
        rows = self._use.toarray()
        return np.array([[row @ self._solve(sign * row) for sign in (1, -1) for row in rows]])

    def columns(self, agents: Bools) -> Ints:
        return np.arange(self.block.size if agents[0] else 0)

    def adopt(self, accepted: Bools) -> None:
        if accepted[0]:
            self._held = self._offer

    def vector(self) -> Floats:
        return self._held


class VehicleAgents:
    divisible = False

    def __init__(self, fleet: Vehicles, coupling: sparse.csr_array) -> None:
        self.block = fleet
        slots = fleet.shape[1]
        self.rows = self.directions = coupling[:, fleet.columns["total_kw"].flat[0] :]
        self.ports: Ints = fleet.node[:, None] * slots + np.arange(slots)
        self.groups = groups_by_node(fleet.node, coupling.shape[0])
        levels = [level - fleet.initial_kwh for level in (fleet.min_kwh, fleet.max_kwh, fleet.required_kwh)]
        self._figures = np.column_stack(
            [fleet.max_kw, fleet.min_kw, fleet.gain_h, fleet.drain_h, *levels, fleet.missed_price]
        )
        steps = ((fleet.max_kwh - fleet.min_kwh) / (fleet.max_kw * fleet.gain_h))[fleet.v2g]
        if len(steps) and slots**2 * min(slots, steps.max() + 1) > MOST_STATES:
            raise InputError(f"Vehicles '{fleet.name}': {slots} slots are too many with v2g. Use longer slots.")
        self._buy, self._sell = (np.array(price, float, order="C") for price in (fleet.buy, fleet.sell))
        self._held = self._offer = np.zeros(fleet.shape)

    def perturb(self, share: float, rng: np.random.Generator) -> None:
        size = share * (abs(self.block.buy).mean() or 1e-3)
        self._buy, self._sell = (
            np.ascontiguousarray(price + size * rng.uniform(-1, 1, price.shape))
            for price in (self.block.buy, self.block.sell)
        )

    def _cheapest(self, prices: Floats, box: Floats) -> Floats:
        fleet = self.block
        prices = np.ascontiguousarray(prices)
        box = np.ascontiguousarray(box)
        reply = cheapest(self._figures, fleet.v2g, fleet.available, self._buy, self._sell, prices, box)
        self._offer = reply[:, :-1]
        return reply

    def respond(self, prices: Floats) -> Floats:
        reply = self._cheapest(prices, np.zeros((0, 0)))
        if np.isinf(reply[:, -1]).any():
            raise EmptySet(f"Vehicle {np.argmax(reply[:, -1]) + 1} of '{self.block.name}'")
        return reply

    def respond_within(self, request: Floats) -> Floats:
        return self._cheapest(*np.split(request, [self.block.shape[1]], axis=1))

    def rest(self, request: Floats) -> Floats:
        return self._cheapest(np.zeros(self.block.shape), np.zeros((len(self.ports), 2 * self.block.shape[1])))

    def extremes(self, request: Floats) -> Floats:
        """From the ratings alone, as in section 4.2."""
        most_kw = self.block.max_kw[:, None] * self.block.available
        return np.hstack([-most_kw * self.block.v2g[:, None], most_kw])

    def columns(self, agents: Bools) -> Ints:
        return np.unique(self.ports[agents][self.block.available[agents]])

    def adopt(self, accepted: Bools) -> None:
        self._held = np.where(accepted[:, None], self._offer, self._held)

    def vector(self) -> Floats:
        return self.block.at_power(self._held)
