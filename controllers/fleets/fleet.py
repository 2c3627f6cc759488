"""The controller's model of a fleet: all devices of one kind, each an agent with private constraints and cost.

A schedule is an array `(devices, components, slots)`. Its components are active power in kW and, for some kinds,
reactive power in kvar; consumption is positive. Methods see a fleet only through `Fleet`, so they work for every kind.
The control loop changes a schedule only through its fleet, which may stand in for devices in another process.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from grid_models.arrays import Bools, Floats, Ints
from grid_models.compiling import kernel
from grid_models.messages.set_points import FleetSetPoints
from grid_models.messages.states.fleet import FleetState, Signal

if TYPE_CHECKING:
    from controllers.fleets.origin import Origin


@dataclass(frozen=True)
class Window:
    """The prediction horizon of one plan: `slots` slots of `step_s` seconds, and what agents know about it."""

    start_s: float
    """The start of the first slot, in seconds since 1970 UTC."""
    step_s: int
    slots: int
    lag_s: int = 0
    """The devices' time step in seconds if it differs from `step_s`, else 0. A set-point may wait so long to apply."""
    foresee: Callable[[str, Signal], Floats] | None = None
    """Gives the forecast, `(profiles, slots)`, of a signal in the fleet's state. Takes its name and the signal."""
    crowded: bool = False
    """Whether a grid limit was active in the last plan. Agents can tell this from the prices that they were sent."""
    ends_run: bool = False
    """Whether only the cost up to its end counts. Stores then keep nothing back, and what can wait until later does."""

    @property
    def hours(self) -> float:
        return self.step_s / 3600

    @property
    def zero_order_hold(self) -> bool:
        """Whether devices hold a set-point as a power, not as the mean over a slot."""
        return self.lag_s > 0

    def plain(self) -> dict[str, Any]:
        """As JSON values, without `foresee`."""
        return {key: value for key, value in vars(self).items() if key != "foresee"}


@dataclass(frozen=True)
class PriceContext:
    """The scale of the objective, so that agents can express their costs in its unit. Prices are per kW and slot."""

    money: float = 1.0
    """The weight of costs in currency, such as fuel and wear: 1 if the objective is money, else 0."""
    price_level: float = 1.0
    """A typical size of the objective's marginal price; see `Problem.price_level`."""
    reward: Floats | float = 0.0
    """`(slots,)`: the most that the objective can fall if one more kW is consumed, as at a negative price."""
    shortfall_penalty: float = 1.0
    """The price of a kW that a user needs and does not get."""
    tariff: Floats | float = 0.0
    """`(slots,)`: the price of a kW, if the objective is linear."""
    surplus_reward: Floats | None = None
    """`(nodes,)`: for a nonlinear objective, the most that it falls per kW consumed while all generation runs."""
    curtailment: bool = False
    """Whether any fleet can curtail generation."""
    curtailment_premium: Floats | None = None
    """`(nodes, slots)`: what a curtailed kW costs beyond its energy, if generators may curtail for a negative price."""
    storage_prices: Floats | None = None
    """`(nodes, 2)`: the lowest import price and the mean export price of a node's site. Zero outside sites."""

    def at(self, nodes: Ints) -> Self:
        """For agents that know only of these nodes, and number them in this order."""
        by_node = {key: getattr(self, key) for key in ("surplus_reward", "curtailment_premium", "storage_prices")}
        return replace(self, **{key: values[nodes] for key, values in by_node.items() if values is not None})


@dataclass(frozen=True)
class ConvexModel:
    """A fleet's constraints and cost as cvxpy expressions, for methods that solve the whole problem at once."""

    powers: Sequence[Any]
    """An expression `(devices, slots)` per component."""
    cost: Any
    constraints: list[Any]
    missed: Sequence[Any] = ()
    """The slack variables of the soft constraints. They are zero when every user's need is met."""
    missed_cost: Any = 0.0
    """The penalty on those slacks. It is not part of `cost`: without it a problem is better scaled, often linear."""


class Fleet(ABC):
    """Devices that each have a private set of feasible schedules and a private cost.

    Only physics is a hard constraint, so a device can always idle, or come as near to that as its physics allows. What
    users need, such as energy or comfort, is a soft constraint: missing it costs `shortfall_penalty` per kW and slot.
    That keeps the problem feasible under tight grid limits. `prices` are `(components, nodes, slots)`, per kW and slot,
    and each device pays those of its node.
    """

    kind: ClassVar[str]
    """The devices' `kind` in the results."""
    state_type: ClassVar[type[FleetState]]
    """The record that `from_state` and `slots_needed` take."""
    components: int = 1
    """1 for active power alone, 2 for active and reactive power."""
    discrete: bool = False
    """Whether the devices switch on and off. The methods below then describe a convex relaxation of them."""
    curtails: ClassVar[bool] = False
    """Whether the devices generate power that can be curtailed."""
    can_idle: ClassVar[bool] = False
    """Whether zero is known to lie within every device's power bounds, which spares working them out."""
    divisible: ClassVar[bool] = False
    """Whether `select` can split the fleet, so that its parts are solved on different threads or workers."""
    adjustable: ClassVar[bool] = False
    """Whether a device can take any power within `correction_bounds` at once, or if it is `discrete`, any down to its
    minimum. Others can only be `cut_back`."""
    names: Sequence[str]
    node: Ints
    """`(devices,)`: each device's node, which is its bus's position among the buses that have devices."""
    rating_kw: Floats
    """`(devices,)`, positive. It scales the proximal term, so that large and small devices converge alike."""
    slots: int
    origin: "Origin | None" = None
    """What it was built from, in closed loop."""

    def __len__(self) -> int:
        return len(self.node)

    @classmethod
    @abstractmethod
    def from_state(cls, state: Any, node: Ints, window: Window) -> Self:
        """The agents of the devices in `state`, a `state_type`, in its order. `node` is each one's node."""

    @classmethod
    def slots_needed(cls, state: Any, window: Window) -> int:
        """How many slots of `window` these devices need. The horizon ends early if, say, all vehicles have left."""
        return window.slots

    @abstractmethod
    def prox(self, target: Floats, prices: Floats, penalty: float, shortfall_penalty: float, out: Floats) -> None:
        """The proximal step of ADMM, for every device. It writes to `out` the feasible schedule `x` that minimises

            cost(x) + prices . x + penalty |x - target|^2 / (2 rating_kw).

        `out` is zero or the result of an earlier call, so slots that a device can never use may be left alone.
        """

    @abstractmethod
    def best_response(self, prices: Floats, shortfall_penalty: float) -> Floats:
        """Each device's feasible schedule `x` that minimises `cost(x) + prices . x`."""

    def dual_value(self, prices: Floats, shortfall_penalty: float) -> float:
        """The fleet's term of the dual function: the sum of the minima of `best_response`, or a lower bound."""
        schedule = self.best_response(prices, shortfall_penalty)
        totals = np.zeros_like(prices)
        self.add_to_totals(schedule, totals)
        return self.cost(schedule, shortfall_penalty) + float(np.vdot(prices, totals))

    @abstractmethod
    def cost(self, schedule: Floats, shortfall_penalty: float) -> float:
        """The sum of the devices' private costs, without what they pay for energy."""

    @abstractmethod
    def add_power_bounds(self, least: Floats, most: Floats) -> None:
        """Add the lowest and highest powers, by node, to `least` and `most`, `(components, nodes, slots)`."""

    @abstractmethod
    def convex_model(self, shortfall_penalty: float) -> ConvexModel:
        """The same constraints and costs in cvxpy, for the central reference solution."""

    @abstractmethod
    def uncontrolled(self) -> Floats:
        """The schedule that the devices would follow without a controller."""

    @abstractmethod
    def safe(self) -> Floats:
        """The fallback schedule for when there is no plan. It meets each need at as low a power as it can."""

    def set_price_context(self, price_context: Callable[[], PriceContext]) -> None:  # noqa: B027
        """Called when the fleet joins a problem. The context is costly, so it is given as a function to call."""

    def fix_directions(self, schedule: Floats) -> bool:
        """Where the relaxed `schedule` charges and discharges a store in one slot, allow only one of the two.

        Returns whether there was such a slot. Until `free_directions`, all other methods then work on the restricted
        set, so `dual_value` bounds only the restricted problem.
        """
        return False

    def free_directions(self, schedule: Floats) -> None:  # noqa: B027
        """Undo `fix_directions`, and clip `schedule` in place to what is possible with one direction per slot."""

    def select(self, devices: slice) -> Self:
        """A fleet of these `devices` alone, which shares its arrays with this one. Only if it is `divisible`."""
        raise NotImplementedError(f"{type(self).__name__} is not divisible")

    def intra_step_deviation(self, origin_s: float, interval_s: int, intervals: range, perfect: bool) -> Floats | None:
        """How far generation lies above its planned mean within the first slot, `(devices, intervals)` in kW.

        None for devices that follow their set-point throughout the slot.

        Args:
            origin_s: The start of the grid's interval 0, in seconds since 1970 UTC.
            interval_s: The length of the grid's intervals, in seconds.
            intervals: Those in which the first slot's set-points are in force.
            perfect: Whether forecasts are exact. If not, the deviation is from the true mean, so that the forecast's
                error stays unknown.
        """
        return None

    def intra_step_range(self, origin_s: float, interval_s: int, intervals: range, perfect: bool) -> Floats | None:
        """`intra_step_deviation`, with each device's highest, or zero, as a last column. Only sums by node count."""
        if (deviation_kw := self.intra_step_deviation(origin_s, interval_s, intervals, perfect)) is None:
            return None
        return np.column_stack([deviation_kw, deviation_kw.max(axis=1).clip(0.0)])

    def idle(self) -> Floats:
        """A new schedule of zeros."""
        return np.zeros((len(self), self.components, self.slots))

    def add_to_totals(self, schedule: Floats, totals: Floats) -> None:
        """Add a schedule to `totals`, `(components, nodes, slots)`."""
        _add_by_node(schedule, self.node, totals)

    def device_bounds(self) -> Floats:
        """`(2, devices, components, slots)`: the least and the most power of each device."""
        apart = copy(self)
        apart.node = np.arange(len(self))
        bounds = np.zeros((2, self.components, len(self), self.slots))
        apart.add_power_bounds(bounds[0], bounds[1])
        return bounds.swapaxes(1, 2)

    def correction_bounds(self, wanted: Floats) -> Floats:
        """`(2, devices, components)`: a box of powers that physics allows in the first slot.

        It holds what the devices would draw if they were told `wanted`, `(devices, components)`.
        """
        return self.device_bounds()[..., 0]

    def unplanned(self) -> Floats:
        """What devices do that have come since the last plan."""
        return self.safe()

    def merged(self, chosen: Bools, schedule: Floats, otherwise: Floats | None = None) -> Floats:
        """A new schedule: `schedule` for the `chosen` devices, and `otherwise`, or zero, for the rest."""
        return np.where(chosen[:, None, None], schedule, 0.0 if otherwise is None else otherwise)

    def differs(self, schedule: Floats, other: Floats) -> Bools:
        """`(devices,)`: those whose two schedules are not the same."""
        return np.asarray((schedule != other).any(axis=(1, 2)))

    def extreme(self, highest: bool, schedule: Floats, other: Floats, unknown: Bools) -> Floats:
        """The higher or the lower of two schedules in each slot. `unknown` devices get their bound on the kW."""
        extreme = (np.maximum if highest else np.minimum)(schedule, other)
        if unknown.any():
            extreme[unknown, 0] = self.device_bounds()[int(highest), unknown, 0]
        return extreme

    def headroom_kw(self, schedule: Floats) -> Floats:
        """`(devices,)`: the set-points less the planned powers, if the fleet `curtails`. Only sums by node count."""
        p_kw = self.set_points(schedule).p_kw
        assert p_kw is not None
        return p_kw - schedule[:, 0, 0]

    def at_shares(self, schedule: Floats, p_share: Floats, q_share: Floats) -> Floats:
        """If the fleet `curtails`: a copy whose first slot has these shares of the available kW and of the kVA."""
        raise NotImplementedError(f"{type(self).__name__} does not curtail")

    def cut_back(self, schedule: Floats, share: Floats) -> None:
        """Keep at most `share`, `(devices,)`, of the first slot's power: the last resort when the AC check fails."""
        schedule[:, :, 0] *= share[:, None]

    def set_points(self, schedule: Floats) -> FleetSetPoints:
        """The message that tells the devices' simulator what to do in the first slot of `schedule`."""
        set_points = FleetSetPoints(name=list(self.names), p_kw=schedule[:, 0, 0])
        if schedule.shape[1] > 1:
            set_points.q_kvar = schedule[:, 1, 0].copy()
        return set_points


@kernel(allocates=False)
def _add_by_node(schedule: Floats, node: Ints, totals: Floats) -> None:
    for device in range(schedule.shape[0]):
        for component in range(schedule.shape[1]):
            source = schedule[device, component]
            sums = totals[component, node[device]]
            for slot in range(len(source)):
                sums[slot] += source[slot]
