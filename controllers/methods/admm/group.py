"""The devices' side of ADMM: a group of agents, wherever it runs. Its methods are the calls of the protocol."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from controllers.communication.members import by_fleet
from controllers.communication.transport.packets import Body
from controllers.fleets.fleet import Fleet
from controllers.methods.admm.shards import Shard, advance_points, shard_count
from controllers.methods.admm.threads import answers, threads
from grid_models.arrays import Bools, Floats, aligned_copy, aligned_zeros

THREAD_DEVICES = 500
"""With two fleets of this size, each fleet answers on a thread of its own."""


class AgentGroup:
    """The devices' step of ADMM, in its Douglas-Rachford form with Halpern's anchoring.

    Each device keeps a *point*. Its *schedule* is the proximal step from there at its node's prices. The next point is
    the last one reflected in the schedule, and averaged with an *anchor*: the schedule at the last restart. Devices
    begin at `starts`, and fall back to them if they are given up on. If answers can be `lost`, a schedule is the last
    step that the coordinator has heard.
    """

    def __init__(self, fleets: Sequence[Fleet], starts: Sequence[Floats], nodes: int, lost: bool) -> None:
        self.fleets = fleets
        self._starts = starts
        self._anchors = [aligned_copy(x) for x in starts]
        self._points = [aligned_copy(x) for x in starts]
        self.steps = [aligned_zeros(x.shape) for x in starts]
        self.schedules = [x.copy() for x in starts] if lost else self.steps
        self._silent: list[Bools] = []
        self._shards: list[Shard] = []
        if not lost and any(fleet.divisible and shard_count(fleet, nodes) > 1 for fleet in fleets):
            wholes = map(Shard, fleets, self._points, self._anchors, self.schedules)
            self._shards = [shard for whole in wholes for shard in whole.divided(shard_count(whole.fleet, nodes))]
        large = sum(len(fleet) >= THREAD_DEVICES for fleet in fleets)
        self.threaded = bool(self._shards) or (not lost and large > 1)

    def prox(
        self, prices: Floats, penalty: float, shortfall_penalty: float, halpern_weight: float, heard: Any = None
    ) -> Body:
        """One round. Gives the `totals` by node, and the squared distances from points and anchors over the ratings.

        `heard`, `(devices,)`, says whose answers get through, where some can be lost.
        """
        if self._shards:
            parts = self._in_shards("answer", prices, penalty, shortfall_penalty, halpern_weight)
            return dict(zip(("totals", "step", "drift"), map(sum, zip(*parts, strict=True)), strict=True))
        self.propose(prices, penalty, shortfall_penalty)
        return self.advance(prices, halpern_weight, heard)

    def propose(self, prices: Floats, penalty: float, shortfall_penalty: float) -> None:
        """The first half of `prox`, which fills `steps`."""
        calls = [
            partial(fleet.prox, point, prices, penalty, shortfall_penalty, step)
            for fleet, point, step in zip(self.fleets, self._points, self.steps, strict=True)
        ]
        answers(calls, self.threaded)

    def advance(self, prices: Floats, halpern_weight: float, heard: Any) -> Body:
        """The second half."""
        if heard is not None:
            for schedule, step, mask in zip(self.schedules, self.steps, self._by_fleet(heard), strict=True):
                np.copyto(schedule, step, where=mask[:, None, None])
        totals = np.zeros(prices.shape)
        moved = 0.0
        drift = 0.0
        for fleet, point, anchor, schedule in zip(
            self.fleets, self._points, self._anchors, self.schedules, strict=True
        ):
            moves = advance_points(schedule, point, anchor, halpern_weight, fleet.node, fleet.rating_kw, totals)
            moved = moved + moves[0]
            drift = drift + moves[1]
        return {"totals": totals, "step": moved, "drift": drift}

    def restart(self) -> None:
        """Take the schedules as points and anchors."""
        if self._shards:
            self._in_shards("restart")
            return
        for point, anchor, schedule in zip(self._points, self._anchors, self.schedules, strict=True):
            point[:] = anchor[:] = schedule

    def costs(self, shortfall_penalty: float, prices: Floats | None = None) -> Body:
        """The sum of the `private` costs and, if there are `prices`, the `least` that all could pay at those."""
        if self._shards:
            private, least = map(sum, zip(*self._in_shards("costs", prices, shortfall_penalty), strict=True))
            return {"private": float(private)} | ({} if prices is None else {"least": float(least)})
        costs = {"private": self._private(self.schedules, shortfall_penalty)}
        if prices is None:
            return costs
        if not self._silent:
            calls = [partial(fleet.dual_value, prices, shortfall_penalty) for fleet in self.fleets]
            return costs | {"least": float(sum(answers(calls, self.threaded)))}
        best = [fleet.best_response(prices, shortfall_penalty) for fleet in self.fleets]
        paying = np.zeros(prices.shape)
        for fleet, x, silent in zip(self.fleets, best, self._silent, strict=True):
            fleet.add_to_totals(x * ~silent[:, None, None], paying)
        return costs | {"least": self._private(best, shortfall_penalty) + float(np.vdot(prices, paying))}

    def exclude(self, silent: Any) -> Body:
        """Leave the `silent`, `(devices,)`, out of the sums from now on, and restart. Gives the `schedules`."""
        if silent.any():
            self._silent = self._by_fleet(silent)
            for schedule, mask in zip(self.schedules, self._silent, strict=True):
                schedule[mask] = 0.0
        self.restart()
        return {"schedules": self.schedules}

    def fix(self) -> Body:
        """Make each store choose one direction where it uses both in a slot. Gives how many fleets have `changed`."""
        pairs = zip(self.fleets, self.schedules, strict=True)
        return {"changed": float(sum(fleet.fix_directions(schedule) for fleet, schedule in pairs))}

    def finish(self) -> Body:
        """Undo `fix`, and give the `schedules`."""
        for fleet, schedule in zip(self.fleets, self.schedules, strict=True):
            fleet.free_directions(schedule)
        return {"schedules": self.schedules}

    def _by_fleet(self, marks: Any) -> list[Bools]:
        return by_fleet(marks > 0, self.fleets) if self.fleets else []

    def _private(self, schedules: Sequence[Floats], shortfall_penalty: float) -> float:
        if self._silent:
            schedules = with_fallback(schedules, self._starts, self._silent)
        return float(sum(fleet.cost(x, shortfall_penalty) for fleet, x in zip(self.fleets, schedules, strict=True)))

    def _in_shards(self, question: str, *arguments: Any) -> list[Any]:
        def ask(shard: Shard) -> Any:
            return getattr(shard, question)(*arguments)

        coming = {shard: threads().submit(ask, shard) for shard in self._shards if shard.fleet.divisible}
        return [coming[shard].result() if shard in coming else ask(shard) for shard in self._shards]


def with_fallback(schedules: Sequence[Floats], fallback: Sequence[Floats], silent: Sequence[Bools]) -> list[Floats]:
    return [np.where(mask[:, None, None], y, x) for x, y, mask in zip(schedules, fallback, silent, strict=True)]
