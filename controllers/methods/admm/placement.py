"""Where a plan's groups of agents run, beside those that stay in the controller's process."""

import time
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from controllers.communication.channel import Channel
from controllers.communication.members import by_fleet
from controllers.communication.transport.packets import Body, Shapes
from controllers.communication.transport.transport import Transport
from controllers.formulation.problem import Problem
from controllers.methods.admm.hosted import STAY, HostedGroup, described
from grid_models.arrays import Floats, Ints

if TYPE_CHECKING:
    from distributed import Client

WORKER_PATIENCE_S = 300
WAITING_SHARE = (0.4, 0.1)
"""Under a deadline, a call may take the first share of the time left, or if more, the second of all the time."""


@dataclass(frozen=True)
class Share:
    """The part of a problem that one group has."""

    rows: Mapping[int, Ints]
    """Its devices' positions in their fleets, by the fleet's position."""
    nodes: Ints
    """Those of which it gets prices and gives sums."""
    devices: Ints
    """Its devices' positions among all, fleet after fleet."""

    @classmethod
    def of(cls, problem: Problem, rows: Mapping[int, Ints]) -> "Share":
        first = np.cumsum([0, *map(len, problem.fleets)])
        nodes = np.unique(np.concatenate([problem.fleets[k].node[some] for k, some in rows.items()]))
        return cls(rows, nodes, np.concatenate([first[k] + some for k, some in rows.items()]))

    def shape(self, problem: Problem) -> tuple[int, int, int]:
        """Of its prices and sums."""
        return problem.ports // problem.nodes, len(self.nodes), problem.slots

    def context(self, problem: Problem) -> Body:
        return vars(problem.price_context.at(self.nodes))


class Placement(Protocol):
    shares: dict[str, Share]
    """By the group's name. A fleet is in none, or else wholly shared out."""

    def open(self, starts: list[Floats], lost: bool) -> list[str]:
        """Give the groups their devices. Returns those that have taken them."""

    def call(
        self, kind: str, bodies: Mapping[str, Body], shapes: Mapping[str, Shapes]
    ) -> Callable[[], dict[str, Body]]:
        """Send each group its body. The result waits for the answers, and leaves out those that did not come."""


class OverTransport:
    """The groups of `communication.groups`."""

    def __init__(self, problem: Problem, channel: Channel, transport: Transport) -> None:
        self._problem = problem
        self._channel = channel
        self._transport = transport
        self._began = time.monotonic()
        rows: dict[str, dict[int, Ints]] = {}
        groups = by_fleet(np.array(transport.grouping.of(problem.members())), problem.fleets)
        for k, (fleet, group) in enumerate(zip(problem.fleets, groups, strict=True)):
            if fleet.origin is not None and fleet.origin.state.agent not in STAY:
                for name in np.unique(group).tolist():
                    rows.setdefault(name, {})[k] = np.flatnonzero(group == name)
        self.shares = {name: Share.of(problem, rows[name]) for name in sorted(rows)}

    def open(self, starts: list[Floats], lost: bool) -> list[str]:
        problem = self._problem
        bodies = {}
        for name in self._transport.gather(list(self.shares), self._until()):
            share = self.shares[name]
            fleets = []
            for k, rows in share.rows.items():
                fleet = problem.fleets[k]
                assert fleet.origin is not None
                node = np.searchsorted(share.nodes, fleet.node[rows])
                fleets.append(described(fleet.origin.select(rows), node, starts[k][rows]))
            plan = {"shape": share.shape(problem), "lost": lost, "context": share.context(problem)}
            bodies[name] = plan | {"fleets": fleets}
        return list(self.call("open", bodies, {name: {} for name in bodies})())

    def call(
        self, kind: str, bodies: Mapping[str, Body], shapes: Mapping[str, Shapes]
    ) -> Callable[[], dict[str, Body]]:
        traffic = self._channel.traffic
        coming = self._transport.call(kind, bodies, shapes, self._channel.step, traffic.rounds)

        def answers() -> dict[str, Body]:
            came = coming(self._until())
            size, dropped = self._transport.take_counts()
            traffic.wire_bytes += size
            traffic.dropped += dropped
            return came

        return answers

    def _until(self) -> float:
        now = time.monotonic()
        deadline = self._problem.deadline
        return now + max(WAITING_SHARE[0] * (deadline - now), WAITING_SHARE[1] * (deadline - self._began), 0.0)


class _WorkerState:
    """On a dask worker: its group, through all the rounds of a plan."""

    _group: HostedGroup

    def call(self, kind: str, body: Body) -> Body:
        # What dask has carried may be read-only, and a fleet writes its warm start into itself.
        body = deepcopy(body)
        if kind == "open":
            self._group = HostedGroup(**body)
        return {} if kind in ("hello", "open") else self._group(kind, body)


class WorkerPool:
    """A dask actor on each worker of a cluster."""

    def __init__(self, client: "Client") -> None:
        self.client = client
        self._workers = dict[str, Any]()

    def workers(self) -> dict[str, Any]:
        """Looked up anew at each step, so that a lost worker costs one step's plan and no more."""
        self.client.wait_for_workers(1, timeout=WORKER_PATIENCE_S)
        workers = sorted(self.client.nthreads())
        self._workers = {worker: self._workers.get(worker) or self._actor(worker) for worker in workers}
        return self._workers

    def _actor(self, worker: str) -> Any:
        # An actor's handle binds to the current client when it is first used, and ours is not the default one.
        with self.client.as_current():
            actor = self.client.submit(_WorkerState, actor=True, workers=[worker], pure=False).result(WORKER_PATIENCE_S)
            actor.call("hello", {}).result(WORKER_PATIENCE_S)
        return actor


class OnCluster:
    """A group on each dask worker, with an equal run of every divisible fleet."""

    def __init__(self, problem: Problem, pool: WorkerPool) -> None:
        self._problem = problem
        self._workers = pool.workers()
        rows: dict[str, dict[int, Ints]] = {name: {} for name in self._workers}
        for k, fleet in enumerate(problem.fleets):
            for name, run in zip(rows, np.array_split(np.arange(len(fleet)), len(rows)), strict=True):
                if fleet.divisible and len(run):
                    rows[name][k] = run
        everywhere = np.arange(problem.nodes)
        self.shares = {name: replace(Share.of(problem, own), nodes=everywhere) for name, own in rows.items() if own}

    def open(self, starts: list[Floats], lost: bool) -> list[str]:
        problem = self._problem
        bodies = {}
        for name, share in self.shares.items():
            runs = {k: slice(rows[0], rows[-1] + 1) for k, rows in share.rows.items()}
            bodies[name] = {
                "fleets": [problem.fleets[k].select(run) for k, run in runs.items()],
                "starts": [starts[k][run] for k, run in runs.items()],
                "shape": share.shape(problem),
                "lost": lost,
            }
        return list(self.call("open", bodies, {})())

    def call(
        self, kind: str, bodies: Mapping[str, Body], shapes: Mapping[str, Shapes]
    ) -> Callable[[], dict[str, Body]]:
        coming = {name: self._workers[name].call(kind, body) for name, body in bodies.items()}
        return lambda: {name: answer.result(WORKER_PATIENCE_S) for name, answer in coming.items()}
