"""Curtailable loads as agents."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from controllers.fleets.fleet import ConvexModel, Fleet, PriceContext, Window
from grid_models.arrays import Floats, Ints
from grid_models.messages.set_points import FleetSetPoints
from grid_models.messages.states.dispatchable import CurtailableFleetState

WORTH = 5.0
"""Where the objective is not money, a kW of load counts this many times the most that shedding it could gain."""


class CurtailableLoadFleet(Fleet):
    """Each wants `demand_kw`, `(devices, slots)`, and gives up between two shares of it, at `price` per kW and slot."""

    kind = "curtailable"
    state_type = CurtailableFleetState
    components = 2

    def __init__(
        self,
        names: Sequence[str],
        node: Ints,
        demand_kw: Floats,
        price: Any,
        max_share: Any,
        min_share: Any = 0.0,
        kvar_per_kw: Any = 0.0,
    ) -> None:
        def each(values: Any) -> Floats:
            return np.full(len(node), values, float)[:, None]

        self.names = names
        self.node = node
        self.demand_kw = demand_kw
        self.slots = demand_kw.shape[1]
        self.least_kw = demand_kw * (1 - each(max_share))
        self.most_kw = demand_kw * (1 - each(min_share))
        self.rating_kw = np.maximum(demand_kw.max(axis=1), 1e-3)
        self.kvar_per_kw = each(kvar_per_kw)
        self.price = self._worth = each(price)

    @classmethod
    def from_state(cls, state: CurtailableFleetState, node: Ints, window: Window) -> Self:
        assert window.foresee is not None
        factor = np.maximum(window.foresee("demand", state.demand), 0.0)[state.profile]
        demand_kw = state.peak_kw[:, None] * factor
        price = state.cost_per_mwh * window.hours / 1e3
        return cls(state.name, node, demand_kw, price, state.max_share, state.min_share, state.kvar_per_kw)

    def set_price_context(self, price_context: Callable[[], PriceContext]) -> None:
        given = price_context()
        self._worth = self.price if given.money else np.full_like(self.price, WORTH * given.price_level)

    def _both(self, p_kw: Floats) -> Floats:
        return np.stack([p_kw, self.kvar_per_kw * p_kw], axis=1)

    def _net_price(self, prices: Floats) -> Floats:
        return prices[0, self.node] + self.kvar_per_kw * prices[1, self.node] - self._worth

    def prox(self, target: Floats, prices: Floats, penalty: float, shortfall_penalty: float, out: Floats) -> None:
        pulled = (
            target[:, 0] + self.kvar_per_kw * target[:, 1] - self._net_price(prices) * self.rating_kw[:, None] / penalty
        )
        out[:] = self._both(np.clip(pulled / (1 + self.kvar_per_kw**2), self.least_kw, self.most_kw))

    def best_response(self, prices: Floats, shortfall_penalty: float) -> Floats:
        return self._both(np.where(self._net_price(prices) > 0, self.least_kw, self.most_kw))

    def cost(self, schedule: Floats, shortfall_penalty: float) -> float:
        return float((self._worth * (self.demand_kw - schedule[:, 0])).sum())

    def add_power_bounds(self, least: Floats, most: Floats) -> None:
        ends = self._both(self.least_kw), self._both(self.most_kw)
        self.add_to_totals(np.minimum(*ends), least)
        self.add_to_totals(np.maximum(*ends), most)

    def convex_model(self, shortfall_penalty: float) -> ConvexModel:
        import cvxpy as cp

        p_kw = cp.Variable(self.demand_kw.shape, bounds=[self.least_kw, self.most_kw])
        cost = cp.sum(self._worth[:, 0] @ (self.demand_kw - p_kw))
        return ConvexModel([p_kw, cp.multiply(self.kvar_per_kw.repeat(self.slots, axis=1), p_kw)], cost, [])

    def uncontrolled(self) -> Floats:
        return self._both(self.most_kw)

    def safe(self) -> Floats:
        return self.uncontrolled()

    def cut_back(self, schedule: Floats, share: Floats) -> None:
        p_kw = np.maximum(schedule[:, 0, :1] * share[:, None], self.least_kw[:, :1])
        schedule[:, :, :1] = self._both(p_kw)

    def set_points(self, schedule: Floats) -> FleetSetPoints:
        """A load that is not to be curtailed gets no cap, so that a forecast which is too low sheds nothing."""
        free = schedule[:, 0, 0] >= self.most_kw[:, 0] - 1e-4 * self.rating_kw
        return FleetSetPoints(name=list(self.names), p_kw=np.where(free, np.nan, schedule[:, 0, 0]))
