"""What every kind of device offers to the methods."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numba import njit

from grid_models.arrays import Floats, Ints


@dataclass(frozen=True)
class Window:
    """The slots of one plan, and what an agent can see from where it stands."""

    start_s: float
    """Seconds since 1970 UTC."""
    step_s: int
    slots: int
    lag_s: int = 0
    """The devices' own step, if it is another: the longest that a set-point waits before it takes effect."""
    foresee: Callable[[str, Mapping[str, Any]], Floats] | None = None
    """The forecast, `(signals, slots)`, for a named `grid_models.devices.devices.signal` of the fleet's state."""
    crowded: bool = False
    """Whether a limit has lately had a price, which agents can tell from the prices that they were sent."""

    @property
    def hours(self) -> float:
        return self.step_s / 3600

    @property
    def zero_order_hold(self) -> bool:
        """Whether devices hold a set-point as a power, not as the mean over a slot."""
        return self.lag_s > 0


@dataclass(frozen=True)
class PriceContext:
    """What agents must know of the objective to weigh their own costs against it. Prices are per kW and slot."""

    money: float = 1.0
    """What a unit of currency counts in the objective: 1, or 0 where that is not money."""
    price_level: float = 1.0
    """See `Problem.price_level`."""
    reward: Floats | float = 0.0
    """`(slots,)`: the most that the objective can gain from one more kW consumed."""
    shortfall_penalty: float = 1.0
    tariff: Floats | float = 0.0
    """`(slots,)`: the price of a kW, if the objective is linear."""
    surplus_reward: Floats | None = None
    """`(nodes,)`: if the objective is not linear, the most that it gains from a kW consumed beside all generation."""
    curtailment: bool = False
    """Whether any fleet can curtail generation."""


@dataclass(frozen=True)
class ConvexModel:
    """A fleet in cvxpy."""

    powers: Sequence[Any]
    """An expression `(devices, slots)` per component."""
    cost: Any
    constraints: list[Any]
    missed: Sequence[Any] = ()
    """Expressions that are zero when every need is met."""
    missed_cost: Any = 0.0
    """What they add to `cost`. Kept apart, because a problem without it is better scaled and often linear."""


class Fleet(ABC):
    """Each device has a private set of feasible schedules and a private cost.

    Idling must be within every device's physics, or as near as they allow: needs such as energy or comfort belong in
    the cost, priced from `Problem.shortfall_penalty`. Prices are `(components, nodes, slots)`.
    """

    kind: ClassVar[str]
    components: int = 1
    discrete: bool = False
    """Whether the devices switch on and off. The methods below then describe a convex relaxation of them."""
    curtails: ClassVar[bool] = False
    names: Sequence[str]
    node: Ints
    """`(devices,)`"""
    rating_kw: Floats
    """`(devices,)`, positive: the scale of each device's steps."""
    slots: int

    def __len__(self) -> int:
        return len(self.node)

    @classmethod
    @abstractmethod
    def from_state(cls, state: Mapping[str, Any], node: Ints, window: Window) -> Self:
        """The agents of the devices in a simulator's `state` message, in its order."""

    @classmethod
    def slots_needed(cls, state: Mapping[str, Any], window: Window) -> int:
        """After this many slots the devices in `state` have nothing left to plan."""
        return window.slots

    @abstractmethod
    def prox(self, target: Floats, prices: Floats, penalty: float, shortfall_penalty: float, out: Floats) -> None:
        """Write to `out` each device's minimiser of `cost + prices . x + penalty |x - target|^2 / (2 rating_kw)`.

        `out` is zero or the result of an earlier call, so slots that a device can never use may be left alone.
        """

    @abstractmethod
    def best_response(self, prices: Floats, shortfall_penalty: float) -> Floats:
        """Each device's minimiser of `cost + prices . x`."""

    def dual_value(self, prices: Floats, shortfall_penalty: float) -> float:
        """The sum of the minima of `best_response`, or a number proven to lie below it."""
        schedule = self.best_response(prices, shortfall_penalty)
        totals = np.zeros_like(prices)
        self.add_to_totals(schedule, totals)
        return self.cost(schedule, shortfall_penalty) + float(np.vdot(prices, totals))

    @abstractmethod
    def cost(self, schedule: Floats, shortfall_penalty: float) -> float:
        """The sum of the devices' own costs."""

    @abstractmethod
    def add_power_bounds(self, least: Floats, most: Floats) -> None:
        """Add the devices' power bounds to their nodes in two arrays `(components, nodes, slots)`."""

    @abstractmethod
    def convex_model(self, shortfall_penalty: float) -> ConvexModel:
        """The same sets and costs, for the central reference."""

    @abstractmethod
    def uncontrolled(self) -> Floats:
        """What the devices would do if left alone."""

    @abstractmethod
    def safe(self) -> Floats:
        """The local rule for when there is no plan: meet the need, as gently as possible."""

    def set_price_context(self, price_context: Callable[[], PriceContext]) -> None:  # noqa: B027
        """Hear the terms of the problem that the fleet has joined. They are worked out only if asked for."""

    def fix_directions(self, schedule: Floats) -> bool:
        """Choose between charging and discharging where `schedule` needs both in one slot. False if it nowhere does.

        Until `free_directions`, the fleet's answers then describe this smaller set, and bound only its optimum.
        """
        return False

    def free_directions(self, schedule: Floats) -> None:  # noqa: B027
        """Undo `fix_directions`, and cut from `schedule` whatever one direction per slot cannot do."""

    def idle(self) -> Floats:
        return np.zeros((len(self), self.components, self.slots))

    def add_to_totals(self, schedule: Floats, totals: Floats) -> None:
        """Add a schedule to `totals`, `(components, nodes, slots)`."""
        _add_by_node(schedule, self.node, totals)

    def cut_back(self, schedule: Floats, share: Floats) -> None:
        """Keep at most `share`, `(devices,)`, of the first slot's power: the last resort when the AC check fails."""
        schedule[:, :, 0] *= share[:, None]

    def set_points(self, schedule: Floats) -> dict[str, Any]:
        """The message that tells the devices' simulator what to do in the first slot."""
        powers = zip(("p_kw", "q_kvar"), schedule[:, :, 0].T.tolist(), strict=False)
        return {"name": list(self.names), **dict(powers)}


@njit(cache=True)
def _add_by_node(schedule: Floats, node: Ints, totals: Floats) -> None:
    for device in range(schedule.shape[0]):
        for component in range(schedule.shape[1]):
            source = schedule[device, component]
            sums = totals[component, node[device]]
            for slot in range(len(source)):
                sums[slot] += source[slot]
