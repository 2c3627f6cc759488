"""Fleets whose devices are in groups elsewhere. They hold names, places, ratings and sums, and ask for all else.

A schedule stays with its groups under a label. Here it is a `Sums`, with a row for each group at each of its nodes.
On/off devices are the exception: each bids for itself in the rounding, so their schedules have a row for each device.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn, cast

import numpy as np

from controllers.communication.calls import GroupCalls
from controllers.communication.transport.packets import ANY, Body, Shapes
from controllers.fleets.fleet import Fleet, PriceContext
from controllers.fleets.switched import SwitchedFleet
from grid_models.arrays import Bools, Floats, Ints

LAST_PLAN = "last"
IDLE = "idle"
"""The labels of the schedules that a group always has."""


class Sums(np.ndarray):
    """`(rows, components, slots)`. A copy keeps the `label`. The result of arithmetic has none: it is only sums."""

    label: str | None = None

    def copy(self, order: Any = "C") -> "Sums":
        copied = super().copy(order)
        copied.label = self.label
        return copied


@dataclass(frozen=True)
class Part:
    """One group's devices within a fleet."""

    devices: Ints
    """Their positions in the fleet."""
    nodes: Ints
    """Those at which they stand, rising."""
    first: Ints
    """For each of `nodes`, the position in the fleet of its first device there."""
    rows: Ints
    """Its rows in a schedule."""


class StandIn(Fleet):
    """For the fleet `key`, whose devices are planned by the class `model`. It is of use once `opened`."""

    last_plan: Floats
    """The rest of the plan that each device has, or else its safe rule."""

    def __init__(
        self, calls: GroupCalls, key: str, model: type[Fleet], names: Sequence[str], node: Ints, group: Sequence[str]
    ) -> None:
        self.calls = calls
        self.key = key
        self.model = model
        self.names = names
        self.node = node
        vars(self).update({name: getattr(model, name, False) for name in ("kind", "curtails", "in_buildings")})
        self.components = model.components
        self.parts: dict[str, Part] = {}
        groups, number = np.unique(group, return_inverse=True)
        count = 0
        for k, name in enumerate(groups.tolist()):
            devices = np.flatnonzero(number == k)
            nodes, first = np.unique(node[devices], return_index=True)
            rows = devices if self.discrete else count + np.arange(len(nodes))
            self.parts[name] = Part(devices, nodes, devices[first], rows)
            count += len(rows)
        self._row_node = node if self.discrete else np.concatenate([part.nodes for part in self.parts.values()])

    def opening_shapes(self, group: str) -> Shapes:
        """What a group's answer to the call "open" says of this fleet."""
        part = self.parts[group]
        return {
            f"ratings {self.key}": (len(part.devices),),
            f"bounds {self.key}": (2, self.components, len(part.nodes), self.slots),
        } | self.sums_shape(group)

    def opened(self, answers: Mapping[str, Body]) -> None:
        self.rating_kw = np.zeros(len(self))
        for name, part in self.parts.items():
            self.rating_kw[part.devices] = answers[name][f"ratings {self.key}"]
        self._bounds = {name: answers[name][f"bounds {self.key}"] for name in self.parts}
        self.last_plan = self.gathered(answers, LAST_PLAN)

    def sums_shape(self, group: str) -> dict[str, tuple[int, ...]]:
        return {f"sums {self.key}": (len(self.parts[group].rows), self.components, self.slots)}

    def gathered(self, answers: Mapping[str, Body], label: str) -> Floats:
        """The schedule that the groups keep under `label`. The rows of one that gave no answer are zero."""
        sums = np.zeros((len(self._row_node), self.components, self.slots))
        for name in self.parts.keys() & answers.keys():
            sums[self.parts[name].rows] = answers[name][f"sums {self.key}"]
        if self.discrete:
            return sums
        labelled = sums.view(Sums)
        labelled.label = label
        return labelled

    def named(self, schedule: Floats, group: str) -> Floats | str:
        """How a call to `group` refers to a schedule."""
        if self.discrete:
            return schedule[self.parts[group].devices]
        if not isinstance(schedule, Sums) or schedule.label is None:
            raise TypeError(f"no group keeps this schedule of {self.key}: it was worked out from sums")
        return schedule.label

    @classmethod
    def _stays_with_the_group(cls, *arguments: Any) -> NoReturn:
        raise NotImplementedError("only admm plans for devices whose agents run apart")

    from_state = prox = best_response = convex_model = set_points = device_bounds = _stays_with_the_group  # type: ignore[assignment]

    def set_price_context(self, price_context: Callable[[], PriceContext]) -> None:
        if self.model.set_price_context is not Fleet.set_price_context:
            context = price_context()
            for name in self.parts:
                own = vars(context.at(self.calls.groups[name].nodes))
                self.calls.contexts[name] = self.calls.contexts.get(name, {}) | {self.key: own}

    def idle(self) -> Floats:
        return self.gathered({}, IDLE)

    def add_to_totals(self, schedule: Floats, totals: Floats) -> None:
        np.add.at(totals[: self.components].swapaxes(0, 1), self._row_node, np.asarray(schedule))

    def add_power_bounds(self, least: Floats, most: Floats) -> None:
        for name, part in self.parts.items():
            least[: self.components, part.nodes] += self._bounds[name][0]
            most[: self.components, part.nodes] += self._bounds[name][1]

    def cost(self, schedule: Floats, shortfall_penalty: float) -> float:
        return self._total("cost", self._bodies({"schedule": schedule}, shortfall_penalty=float(shortfall_penalty)))

    def dual_value(self, prices: Floats, shortfall_penalty: float) -> float:
        return self._total("dual_value", self._priced(prices, shortfall_penalty))

    def uncontrolled(self) -> Floats:
        return self._made("uncontrolled", self._bodies())

    def safe(self) -> Floats:
        return self._made("safe", self._bodies())

    def merged(self, chosen: Bools, schedule: Floats, otherwise: Floats | None = None) -> Floats:
        otherwise = self.idle() if otherwise is None else otherwise
        if self.discrete:
            return super().merged(chosen, schedule, otherwise)
        if chosen.all() or not chosen.any():
            return (schedule if chosen[0] else otherwise).copy()
        return self._made("merged", self._bodies({"schedule": schedule, "other": otherwise}, {"chosen": chosen}))

    def differs(self, schedule: Floats, other: Floats) -> Bools:
        if self.discrete:
            return super().differs(schedule, other)
        shapes = {name: {"differs": part.devices.shape} for name, part in self.parts.items()}
        differs = np.zeros(len(self), bool)
        for name, answer in self._ask("differs", self._bodies({"schedule": schedule, "other": other}), shapes).items():
            differs[self.parts[name].devices] = answer["differs"] > 0
        return differs

    def extreme(self, highest: bool, schedule: Floats, other: Floats, unknown: Bools) -> Floats:
        bodies = self._bodies({"schedule": schedule, "other": other}, {"unknown": unknown}, highest=highest)
        return self._made("extreme", bodies)

    def at_shares(self, schedule: Floats, p_share: Floats, q_share: Floats) -> Floats:
        return self._made("at_shares", self._bodies({"schedule": schedule}, {"p_share": p_share, "q_share": q_share}))

    def cut_back(self, schedule: Floats, share: Floats) -> None:
        if not self.discrete and (share == 1).all():
            return
        cut = self._made("cut_back", self._bodies({"schedule": schedule}, {"share": share}))
        schedule[:] = cut
        if isinstance(cut, Sums):
            cast(Sums, schedule).label = cut.label

    def headroom_kw(self, schedule: Floats) -> Floats:
        return self._by_node("headroom", self._bodies({"schedule": schedule}), 1)[:, 0]

    def intra_step_range(self, origin_s: float, interval_s: int, intervals: range, perfect: bool) -> Floats | None:
        if self.model.intra_step_deviation is Fleet.intra_step_deviation:
            return None
        times = {"origin_s": origin_s, "interval_s": interval_s, "intervals": [intervals.start, intervals.stop]}
        return self._by_node("intra_step", self._bodies(None, None, perfect=perfect, **times), len(intervals) + 1)

    def _bodies(
        self, schedules: Mapping[str, Floats] | None = None, by_device: Mapping[str, Any] | None = None, **rest: Any
    ) -> dict[str, Body]:
        return {
            name: {key: self.named(x, name) for key, x in (schedules or {}).items()}
            | {key: values[part.devices].astype(float) for key, values in (by_device or {}).items()}
            | rest
            for name, part in self.parts.items()
        }

    def _priced(self, prices: Floats, shortfall_penalty: float, **rest: Any) -> dict[str, Body]:
        rest["shortfall_penalty"] = float(shortfall_penalty)
        own = prices[: self.components]
        return {name: rest | {"prices": own.take(self.calls.groups[name].nodes, axis=1)} for name in self.parts}

    def _ask(self, kind: str, bodies: Mapping[str, Body], shapes: Mapping[str, Shapes]) -> dict[str, Body]:
        return self.calls.send(kind, {name: body | {"fleet": self.key} for name, body in bodies.items()}, shapes)()

    def _total(self, kind: str, bodies: Mapping[str, Body]) -> float:
        answers = self._ask(kind, bodies, {name: {"cost": ()} for name in bodies})
        return sum(answers[name]["cost"] for name in bodies)

    def _made(self, kind: str, bodies: Mapping[str, Body]) -> Floats:
        label = self.calls.new_label()
        bodies = {name: body | {"label": label} for name, body in bodies.items()}
        return self.gathered(self._ask(kind, bodies, {name: self.sums_shape(name) for name in bodies}), label)

    def _by_node(self, kind: str, bodies: Mapping[str, Body], columns: int) -> Floats:
        """`(devices, columns)`, in which a group's first device at each node carries the sum of all of them there."""
        shapes = {name: {"by_node": (len(part.nodes), columns)} for name, part in self.parts.items()}
        values = np.zeros((len(self), columns))
        for name, answer in self._ask(kind, bodies, shapes).items():
            values[self.parts[name].first] = answer["by_node"]
        return values


class SwitchedStandIn(StandIn, SwitchedFleet):
    """It has no `switching_model`, since that would be its devices' states."""

    def levels_kw(self) -> Floats:
        shapes = {name: {"levels": (len(part.devices), ANY)} for name, part in self.parts.items()}
        answers = self._ask("levels", self._bodies(), shapes)
        self._level_counts = {name: answer["levels"].shape[1] for name, answer in answers.items()}
        levels_kw = np.zeros((len(self), max(self._level_counts.values())))
        for name, count in self._level_counts.items():
            padding = ((0, 0), (0, levels_kw.shape[1] - count))
            levels_kw[self.parts[name].devices] = np.pad(answers[name]["levels"], padding, "edge")
        return levels_kw

    def depart_from(self, relaxed: Floats) -> None:
        if cast(type[SwitchedFleet], self.model).depart_from is not SwitchedFleet.depart_from:
            self._ask("depart", self._bodies({"schedule": relaxed}), {name: {} for name in self.parts})

    def switch(self, index: Ints, charges: Floats, shortfall_penalty: float) -> tuple[Floats, Floats]:
        asked = {name: np.flatnonzero(np.isin(index, part.devices)) for name, part in self.parts.items()}
        bodies = {
            name: {
                "index": np.searchsorted(self.parts[name].devices, index[rows]).tolist(),
                "charges": charges[rows, : self._level_counts[name]],
                "shortfall_penalty": float(shortfall_penalty),
            }
            for name, rows in asked.items()
            if len(rows)
        }
        shapes = {name: {"offers": (len(rows), self.slots), "costs": rows.shape} for name, rows in asked.items()}
        offered_kw = np.zeros((len(index), self.slots))
        costs = np.zeros(len(index))
        for name, answer in self._ask("switch", bodies, shapes).items():
            offered_kw[asked[name]] = answer["offers"]
            costs[asked[name]] = answer["costs"]
        return offered_kw, costs

    def switched_floor(self, prices: Floats, shortfall_penalty: float, devices: int) -> float:
        return self._total("switched_floor", self._priced(prices, shortfall_penalty, count=devices))


def stand_ins(fleets: Iterable[Fleet]) -> dict[int, StandIn]:
    """By their positions among `fleets`."""
    return {k: fleet for k, fleet in enumerate(fleets) if isinstance(fleet, StandIn)}
