"""Large fleets of vehicles in shards, which answer side by side on threads or on dask workers."""

from collections.abc import Sequence
from copy import deepcopy
from typing import TYPE_CHECKING, Any

import numpy as np

from controllers.communication.channel import Channel
from controllers.fleets.fleet import Fleet
from controllers.formulation.problem import Problem
from controllers.methods.admm.agents import Agents, OutOfRoundsError
from controllers.methods.admm.shards import Shard
from controllers.methods.admm.threads import threads
from grid_models.arrays import Floats

if TYPE_CHECKING:
    from distributed import Client

SHARD_DEVICES = 8192
"""Shards depend on the fleet's size alone and are summed in order, so the number of threads changes no result."""
FEW_SHARDS = 4
"""A smaller fleet gets this many, if its devices far outnumber the nodes, for each of which every shard keeps sums."""
WORKER_PATIENCE_S = 300


def _shard_count(fleet: Fleet, nodes: int) -> int:
    if len(fleet) > max(SHARD_DEVICES, 20 * nodes):
        return max(len(fleet) // SHARD_DEVICES, FEW_SHARDS)
    return len(fleet) // SHARD_DEVICES


def worth_threads(problem: Problem) -> bool:
    return any(fleet.divisible and _shard_count(fleet, problem.nodes) > 1 for fleet in problem.fleets)


class SplitAgents(Agents):
    """For a perfect channel."""

    def __init__(self, problem: Problem, channel: Channel) -> None:
        super().__init__(problem, channel)
        self.threaded = True
        parts = zip(self.fleets, self._points, self._anchors, self.schedules, strict=True)
        self._shards = self._place([Shard(*part) for part in parts])

    def _place(self, wholes: Sequence[Shard]) -> list[Shard]:
        return [shard for whole in wholes for shard in whole.divided(_shard_count(whole.fleet, self.problem.nodes))]

    def _ask(self, question: str, *arguments: Any) -> list[Any]:
        def ask(shard: Shard) -> Any:
            return getattr(shard, question)(*arguments)

        coming = {shard: threads().submit(ask, shard) for shard in self._shards if shard.fleet.divisible}
        return [coming[shard].result() if shard in coming else ask(shard) for shard in self._shards]

    def answer(self, prices: Floats, penalty: float, halpern_weight: float) -> tuple[Floats, float, float]:
        if self._out_of_rounds():
            raise OutOfRoundsError
        totals, step, drift = map(
            sum,
            zip(
                *self._ask("answer", self.problem.by_node(prices), penalty, self.shortfall_penalty, halpern_weight),
                strict=True,
            ),
        )
        self._count_round(per_slot=1)
        return np.reshape(totals, (-1, self.problem.slots)), step, drift

    def restart(self) -> None:
        self._ask("restart")

    def costs(self, prices: Floats) -> tuple[float, float]:
        asked = None if self.channel.spent else self.problem.by_node(prices)
        if asked is not None:
            self._count_round(per_slot=0)
        private, least = map(sum, zip(*self._ask("costs", asked, self.shortfall_penalty), strict=True))
        return private, least


class _WorkerState:
    """On a worker: its share of each fleet, through all the rounds of a step."""

    def __init__(self) -> None:
        self.shards: list[Shard] = []

    def take(self, shares: Sequence[tuple[Any, Floats]]) -> None:
        # What dask has carried may be read-only, and a fleet writes its warm start into itself.
        self.shards = [Shard(deepcopy(fleet), start.copy(), start.copy(), fleet.idle()) for fleet, start in shares]

    def ask(self, question: str, arguments: Sequence[Any]) -> list[Any]:
        arguments = [np.array(value) if isinstance(value, np.ndarray) else value for value in arguments]
        return [getattr(shard, question)(*arguments) for shard in self.shards]

    def schedules(self) -> list[Floats]:
        return [shard.schedule for shard in self.shards]


class WorkerPool:
    """A dask actor on each worker of a cluster."""

    def __init__(self, client: "Client") -> None:
        self.client = client
        self._workers = dict[str, Any]()

    def workers(self) -> list[Any]:
        """Looked up anew at each step, so that a lost worker costs one step's plan and no more."""
        self.client.wait_for_workers(1, timeout=WORKER_PATIENCE_S)
        workers = sorted(self.client.nthreads())
        self._workers = {worker: self._workers.get(worker) or self._actor(worker) for worker in workers}
        return list(self._workers.values())

    def _actor(self, worker: str) -> Any:
        # An actor's handle binds to the current client when it is first used, and ours is not the default one.
        with self.client.as_current():
            actor = self.client.submit(_WorkerState, actor=True, workers=[worker], pure=False).result(WORKER_PATIENCE_S)
            _results([actor.schedules()])
        return actor


def _results(calls: Sequence[Any]) -> list[Any]:
    return [call.result(WORKER_PATIENCE_S) for call in calls]


class ClusterAgents(SplitAgents):
    """Workers get their vehicles as a step begins. They return sums by node in each round, and schedules at the end."""

    def __init__(self, problem: Problem, channel: Channel, pool: WorkerPool) -> None:
        self._workers = pool.workers()
        self._stale = False
        super().__init__(problem, channel)

    @property
    def schedules(self) -> list[Floats]:
        if self._stale:
            fetched = _results([actor.schedules() for actor in self._workers])
            for shards, schedules in zip(self._away, fetched, strict=True):
                for shard, schedule in zip(shards, schedules, strict=True):
                    shard.schedule[:] = schedule
            self._stale = False
        return self._schedules

    @schedules.setter
    def schedules(self, schedules: list[Floats]) -> None:
        self._schedules = schedules

    def _place(self, wholes: Sequence[Shard]) -> list[Shard]:
        count = len(self._workers)
        shards = [shard for whole in wholes if whole.fleet.divisible for shard in whole.divided(count)]
        self._away = [shards[number::count] for number in range(count)]
        shares = ([(shard.fleet, shard.anchor) for shard in away] for away in self._away)
        _results([k.take(share) for k, share in zip(self._workers, shares, strict=True)])
        return [whole for whole in wholes if not whole.fleet.divisible]

    def _ask(self, question: str, *arguments: Any) -> list[Any]:
        calls = [actor.ask(question, arguments) for actor in self._workers]
        self._stale |= question == "answer"
        return super()._ask(question, *arguments) + [answer for answers in _results(calls) for answer in answers]
