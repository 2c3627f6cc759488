"""A group's devices of one fleet during one step: what answers the calls of a `StandIn`."""

from collections.abc import Callable

import numpy as np

from controllers.communication.transport.packets import Body, require
from controllers.fleets.fleet import Fleet
from controllers.fleets.stand_ins import IDLE, LAST_PLAN
from controllers.fleets.switched import SwitchedFleet
from grid_models.arrays import Floats

NO_FLOOR = -1e300
"""In place of minus infinity, since every number in a message is finite."""


class HostedFleet:
    """It keeps schedules by their labels. An `understudy` lacks the earlier ones, and has the `last_plan` for them."""

    def __init__(self, key: str, fleet: Fleet, nodes: int, last_plan: Floats, understudy: bool) -> None:
        self.key = key
        self.fleet = fleet
        self._nodes = nodes
        self._own_nodes = np.unique(fleet.node)
        self._kept = {LAST_PLAN: last_plan}
        self._understudy = understudy

    def described(self) -> Body:
        fleet = self.fleet
        bounds = np.zeros((2, fleet.components, self._nodes, fleet.slots))
        fleet.add_power_bounds(bounds[0], bounds[1])
        described = {f"ratings {self.key}": fleet.rating_kw, f"bounds {self.key}": bounds[:, :, self._own_nodes]}
        return described | self.keep(self._kept[LAST_PLAN], LAST_PLAN)

    def schedule(self, body: Body, name: str) -> Floats:
        """The one that `body` refers to under `name`. It must not be changed."""
        fleet = self.fleet
        if fleet.discrete:
            require(body, {name: (len(fleet), fleet.components, fleet.slots)})
            return np.array(body[name], order="C")
        if body[name] == IDLE:
            return fleet.idle()
        return self._kept.get(body[name], self._kept[LAST_PLAN]) if self._understudy else self._kept[body[name]]

    def keep(self, schedule: Floats, label: str) -> Body:
        """Gives what the coordinator learns of the schedule."""
        fleet = self.fleet
        if fleet.discrete:
            return {f"sums {self.key}": schedule}
        self._kept[label] = schedule
        totals = np.zeros((fleet.components, self._nodes, fleet.slots))
        fleet.add_to_totals(schedule, totals)
        return {f"sums {self.key}": totals[:, self._own_nodes].swapaxes(0, 1)}

    def answer(self, kind: str, body: Body) -> Body:
        fleet = self.fleet
        if (make := self._maker(kind, body)) is not None:
            return self.keep(make(), body["label"])
        match kind:
            case "cost":
                require(body, {"shortfall_penalty": ()})
                return {"cost": float(fleet.cost(self.schedule(body, "schedule"), body["shortfall_penalty"]))}
            case "dual_value":
                return {"cost": float(fleet.dual_value(*self._prices(body)))}
            case "differs":
                return {"differs": fleet.differs(*self._pair(body)).astype(float)}
            case "headroom":
                return self._by_node(fleet.headroom_kw(self.schedule(body, "schedule"))[:, None])
            case "intra_step":
                intervals = range(*body["intervals"])
                range_kw = fleet.intra_step_range(body["origin_s"], body["interval_s"], intervals, body["perfect"])
                return self._by_node(np.zeros((len(fleet), len(intervals) + 1)) if range_kw is None else range_kw)
        if not isinstance(fleet, SwitchedFleet):
            raise ValueError("its kind is unknown")
        return self._switched_answer(fleet, kind, body)

    def _maker(self, kind: str, body: Body) -> Callable[[], Floats] | None:
        """What makes the new schedule, for a kind of call that asks for one."""
        fleet = self.fleet

        def cut_back() -> Floats:
            schedule = self.schedule(body, "schedule").copy()
            fleet.cut_back(schedule, self._by_device(body, "share"))
            return schedule

        return {
            "safe": fleet.safe,
            "uncontrolled": fleet.uncontrolled,
            "merged": lambda: fleet.merged(self._by_device(body, "chosen") > 0, *self._pair(body)),
            "extreme": lambda: fleet.extreme(body["highest"], *self._pair(body), self._by_device(body, "unknown") > 0),
            "at_shares": lambda: fleet.at_shares(
                self.schedule(body, "schedule"), self._by_device(body, "p_share"), self._by_device(body, "q_share")
            ),
            "cut_back": cut_back,
        }.get(kind)

    def _switched_answer(self, fleet: SwitchedFleet, kind: str, body: Body) -> Body:
        match kind:
            case "levels":
                return {"levels": fleet.levels_kw()}
            case "depart":
                fleet.depart_from(self.schedule(body, "schedule"))
                return {}
            case "switched_floor":
                floor = fleet.switched_floor(*self._prices(body), max(body["count"], len(fleet)))
                return {"cost": max(float(floor), NO_FLOOR)}
            case "switch":
                index = np.arange(len(fleet))[np.array(body["index"], np.int64).ravel()]
                shape = (len(index), fleet.levels_kw().shape[1], fleet.slots)
                require(body, {"charges": shape, "shortfall_penalty": ()})
                offers, costs = fleet.switch(index, np.ascontiguousarray(body["charges"]), body["shortfall_penalty"])
                return {"offers": offers, "costs": costs}
        raise ValueError("its kind is unknown")

    def _pair(self, body: Body) -> tuple[Floats, Floats]:
        return self.schedule(body, "schedule"), self.schedule(body, "other")

    def _prices(self, body: Body) -> tuple[Floats, float]:
        require(body, {"prices": (self.fleet.components, self._nodes, self.fleet.slots), "shortfall_penalty": ()})
        return body["prices"], body["shortfall_penalty"]

    def _by_device(self, body: Body, name: str) -> Floats:
        require(body, {name: (len(self.fleet),)})
        return np.asarray(body[name])

    def _by_node(self, values: Floats) -> Body:
        sums = np.zeros((self._nodes, values.shape[1]))
        np.add.at(sums, self.fleet.node, values)
        return {"by_node": sums[self._own_nodes]}
