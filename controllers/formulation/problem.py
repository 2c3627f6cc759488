"""The one problem that every method solves: agents with private sets and costs, tied by shared linear limits.

Shapes used throughout the package:

- a *schedule* is `(devices, components, slots)`. Component 0 is kW and component 1, where there is one, kvar;
- *totals* are schedules summed by node, `(ports, slots)`. The ports are the nodes' kW, followed by their kvar if any
  fleet has reactive power;
- *prices* are `(ports, slots)`, in units of the objective per kW held for one slot.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain

import numpy as np

from controllers.communication.members import Members
from controllers.fleets.fleet import Fleet, PriceContext
from controllers.formulation.grid_forecast import GridForecast
from controllers.formulation.limits.linear import Limits
from controllers.formulation.objectives import Objective
from controllers.formulation.sites.incentives import curtailment_premium, storage_prices
from controllers.formulation.status import Status
from grid_models.arrays import Bools, Floats

SHORTFALL_FACTOR = 50.0
"""Needs come before cost: the first kW that a user misses costs this many times the dearest energy."""
SOFT_LIMIT_FACTOR = 50.0
"""And a kW that would relieve a soft bound is worth this many times that again."""
EASED_LIMIT_FACTOR = 2500.0
"""In its place once the limits are eased. A soft bound can then be met, and must outbid the most urgent need of a
device that hardly moves its row."""
DEMAND_CHARGE_FACTOR = 2.0
"""A missed kW also costs this many times the highest demand charge, since serving it could raise the peak."""
SENSITIVE = 0.003
"""Of the objective. Where one tolerance of every row is worth more, errors in the rows' slopes show in the cost."""
PATIENT_ROUNDS = 1000
"""After these, a plan that keeps the limits may end with an ever wider gap, and after twice as many with any."""


@dataclass
class Problem:
    fleets: Sequence[Fleet]
    nodes: int
    objective: Objective
    limits: Limits
    start: Sequence[Floats] | None = None
    """The warm start: the last plan shifted to this window. It need not be feasible."""
    gap_percent: float = 0.1
    """The optimality gap at which a method may stop."""
    deadline: float = np.inf
    """When, on `time.monotonic`, an iterative method must hand over what it has."""
    grid_forecast: GridForecast | None = None
    """The grid behind the rows. Always there in closed loop."""

    def __post_init__(self) -> None:
        for fleet in self.fleets:
            fleet.set_price_context(lambda: self.price_context)

    @property
    def ports(self) -> int:
        return self.objective.price.shape[0]

    @property
    def slots(self) -> int:
        return self.objective.price.shape[1]

    @cached_property
    def power_bounds(self) -> tuple[Floats, Floats]:
        """The least and the most that the devices' ratings allow, as totals."""
        return total_power_bounds(self.fleets, self.nodes)

    @cached_property
    def price_level(self) -> float:
        """The largest marginal cost of a kW in any slot, without the limits. Penalties are multiples of it."""
        level = max(float(np.abs(self.objective.gradient(edge)).max()) for edge in self.power_bounds)
        if (sale_price := self.objective.sale_price) is not None:
            level = float(np.fmax.reduce(np.abs(sale_price), axis=None, initial=level))
        return level or 1.0

    @cached_property
    def price_context(self) -> PriceContext:
        objective = self.objective
        generators = [fleet for fleet in self.fleets if fleet.curtails]
        reward = np.maximum(-objective.gradient(self.power_bounds[0])[: self.nodes].min(axis=0), 0.0)
        price_context = PriceContext(
            objective.money, self.price_level, reward, self.shortfall_penalty, curtailment=bool(generators)
        )
        price_context = replace(
            price_context,
            curtailment_premium=curtailment_premium(objective, price_context),
            storage_prices=storage_prices(objective, self.nodes),
        )
        if objective.linear:
            return replace(price_context, tariff=objective.price[: self.nodes].mean(axis=0))
        generation = np.zeros_like(objective.price)
        for fleet in generators:
            fleet.add_to_totals(fleet.uncontrolled(), self.by_node(generation))
        return replace(
            price_context, surplus_reward=np.maximum(-objective.gradient(generation)[: self.nodes].min(axis=1), 0.0)
        )

    @property
    def shortfall_penalty(self) -> float:
        """The price of the first kW for one slot that a user asked for and does not get."""
        meters = self.objective.meters
        demand_charge = 0.0 if meters is None else float(meters.demand_charge.max())
        return SHORTFALL_FACTOR * self.price_level + DEMAND_CHARGE_FACTOR * demand_charge

    @cached_property
    def idle_totals(self) -> Floats:
        """The totals with every device at zero, or as near as its power bounds allow."""
        totals = np.zeros((self.ports, self.slots))
        for fleet in self.fleets:
            if not fleet.can_idle:
                least, most = total_power_bounds([fleet], self.nodes)
                totals[: len(least)] += np.clip(0.0, least, most)
        return totals

    def excess_prices(self) -> Floats:
        """`(rows, slots)`: the price of exceeding each soft bound by one unit. Infinite at the others."""
        if not self.limits.soft.any():
            return np.full(self.limits.soft.shape, np.inf)
        factor = EASED_LIMIT_FACTOR if self.limits.eased else SOFT_LIMIT_FACTOR
        steepest = np.abs(self.limits.matrix).max(axis=1, initial=1e-12)
        soft_limit_penalty = factor * (SHORTFALL_FACTOR * self.price_level) / steepest
        return np.where(self.limits.soft, soft_limit_penalty[:, None], np.inf)

    def hold(self, totals: Floats) -> bool:
        """Whether the hard bounds hold, of the rows and of the sites' connections."""
        meters = self.objective.meters
        return self.limits.hold(totals) and (meters is None or meters.hold(totals))

    def ease(self, reference: Floats | None = None) -> None:
        """`Limits.ease`, for the rows and the sites' connections."""
        self.limits.ease(self.idle_totals, reference)
        if (meters := self.objective.meters) is not None:
            meters.ease(self.idle_totals, reference)

    def ratings(self, counted: Sequence[Bools] | None = None) -> Floats:
        """`(ports,)`: the sum of the devices' ratings. `counted` marks, fleet by fleet, those that take part."""
        ratings = np.zeros((self.ports // self.nodes, self.nodes))
        for k, fleet in enumerate(self.fleets):
            rating_kw = fleet.rating_kw if counted is None else fleet.rating_kw * counted[k]
            ratings[: fleet.components] += np.bincount(fleet.node, rating_kw, self.nodes)
        return ratings.ravel()

    def members(self) -> Members:
        """The devices as the channel numbers them, fleet after fleet."""
        names = list(chain.from_iterable(fleet.names for fleet in self.fleets))
        node = np.concatenate([fleet.node for fleet in self.fleets])
        if self.grid_forecast is None:
            return Members(names, node)
        return Members(names, self.grid_forecast.node_bus[node], self.grid_forecast.network)

    def totals(self, schedules: Sequence[Floats]) -> Floats:
        totals = np.zeros((self.ports, self.slots))
        for fleet, schedule in zip(self.fleets, schedules, strict=True):
            fleet.add_to_totals(schedule, totals.reshape(-1, self.nodes, self.slots))
        return totals

    def by_node(self, prices: Floats) -> Floats:
        """Prices as fleets take them, `(components, nodes, slots)`."""
        return prices.reshape(-1, self.nodes, self.slots)

    def shared_cost(self, totals: Floats) -> float:
        """The objective. Unless the limits were eased, it includes the price of exceeding soft bounds."""
        cost = self.objective.value(totals)
        if not self.limits.eased and (soft := self.limits.soft).any():
            cost += float(self.excess_prices()[soft] @ np.maximum(self.limits.excess(totals)[soft], 0.0))
        return cost

    def cost(self, schedules: Sequence[Floats]) -> float:
        """What the methods minimise: the shared cost plus every device's private cost."""
        private = sum(fleet.cost(x, self.shortfall_penalty) for fleet, x in zip(self.fleets, schedules, strict=True))
        return self.shared_cost(self.totals(schedules)) + private

    def leniency(self, rounds: int) -> float:
        """The factor by which an iteration that has taken this many rounds may widen `gap_percent`."""
        return max(rounds / PATIENT_ROUNDS, 1.0) ** 10 if rounds < 2 * PATIENT_ROUNDS else np.inf

    def is_sensitive(self, scale: float) -> bool:
        """Whether the multipliers are so high that the rows should be refined. `scale` is that of the gap."""
        return float((self.limits.multipliers * self.limits.tolerance).sum()) > SENSITIVE * scale

    def scale(self, cost: float, totals: Floats) -> float:
        """What a gap is a percentage of: the cost, unless payments and earnings nearly cancel or the devices idle."""
        turnover = 0.01 * float(np.abs(totals[: self.nodes]).sum())
        return max(abs(cost), self.price_level * max(turnover, 0.001 * self._flexibility, 1e-6))

    @cached_property
    def _flexibility(self) -> float:
        """The sum over nodes and slots of the range of kW that the ratings allow."""
        least, most = self.power_bounds
        return float((most - least)[: self.nodes].sum())


def total_power_bounds(fleets: Sequence[Fleet], nodes: int) -> tuple[Floats, Floats]:
    components = max(fleet.components for fleet in fleets)
    slots = fleets[0].slots
    least, most = np.zeros((2, components, nodes, slots))
    for fleet in fleets:
        fleet.add_power_bounds(least, most)
    return least.reshape(-1, slots), most.reshape(-1, slots)


@dataclass
class Plan:
    """A method's answer: a schedule per fleet, each within its devices' physics."""

    schedules: list[Floats]
    status: Status = Status.OPTIMAL
    objective: float = np.nan
    bound: float = np.nan
    """No schedule that keeps the limits costs less. NaN where the method proves nothing."""
    gap_percent: float = np.nan
    notices: dict[str, str] = field(default_factory=dict)
    """What the user should hear of, by a short code."""
    integral: bool = False
    """Whether on/off devices can follow it as it is. If not, it is a relaxation that must be rounded."""
    made_locally: bool = False
    """Whether the devices worked out their own schedules, so that no set-points need be sent to them."""
