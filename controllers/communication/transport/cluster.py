"""Groups on dask workers. Calls and answers travel as dask's own do: as pickles, between trusted processes."""

import logging
import pickle
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from functools import cached_property
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any
from weakref import finalize

from controllers.communication.transport.groups import Grouping
from controllers.communication.transport.packets import Body, Shapes
from controllers.communication.transport.processes import HOST_MODULE
from controllers.communication.transport.server import ForgottenError, Handler
from controllers.communication.transport.transport import LONGEST_CALL_S

if TYPE_CHECKING:
    from distributed import Client

LOOK_EVERY_S = 1.0
"""While an answer is awaited: whether its worker is still there."""

log = logging.getLogger("gridloop")


class _WorkerState:
    """On a dask worker: its groups, from step to step."""

    def __init__(self) -> None:
        self._groups: dict[str, Handler] = {}

    def call(self, kind: str, data: bytes) -> bytes:
        answers: dict[str, Body | None] = {}
        for name, body in pickle.loads(data).items():
            if name not in self._groups:
                self._groups[name] = resolve_name(f"{HOST_MODULE}:HostedGroup")()
            try:
                answers[name] = self._groups[name](kind, body)
            except ForgottenError:
                answers[name] = None
        return pickle.dumps(answers)


class ClusterTransport:
    """An actor on each worker serves its share of the groups. Those of a lost worker move to the others.

    `grouping` makes the groups for a number of workers. If `only_divisible`, other fleets stay with the controller.
    """

    def __init__(
        self,
        open_client: Callable[[], AbstractContextManager["Client"]],
        grouping: Callable[[int], Grouping],
        only_divisible: bool,
    ) -> None:
        self.only_divisible = only_divisible
        self._open_client = open_client
        self._grouping = grouping
        self._client: Client | None = None
        self._held = ExitStack()
        self._actors: dict[str, Any] = {}
        self._placed: dict[str, str] = {}
        self._bytes = 0
        finalize(self, self._held.close)

    @property
    def client(self) -> "Client":
        if self._client is None:
            self._client = self._held.enter_context(self._open_client())
        return self._client

    @cached_property
    def grouping(self) -> Grouping:
        return self._grouping(max(len(self._workers()), 1))

    def close(self) -> None:
        self._actors = {}
        self._client = None
        self._held.close()

    def gather(self, groups: Sequence[str], until: float) -> list[str]:
        found = {worker: self._actors.get(worker) or self._actor(worker) for worker in self._workers()}
        self._actors = {worker: actor for worker, actor in found.items() if actor is not None}
        workers = list(self._actors)
        self._placed = {group: worker for group, worker in self._placed.items() if worker in workers}
        for group in groups if workers else ():
            if group not in self._placed:
                self._placed[group] = min(workers, key=list(self._placed.values()).count)
        return list(groups) if workers else []

    def call(
        self, kind: str, bodies: Mapping[str, Body], shapes: Mapping[str, Shapes], step: int, round: int
    ) -> Callable[[float], dict[str, Body | None]]:
        by_worker: dict[str, dict[str, Body]] = {}
        for group, body in bodies.items():
            by_worker.setdefault(self._placed[group], {})[group] = body
        coming = {}
        for worker, own in by_worker.items():
            data = pickle.dumps(own)
            self._bytes += len(data)
            try:
                coming[worker] = self._actors[worker].call(kind, data)
            except ValueError as error:  # What dask raises for an actor that it knows to be lost.
                log.debug("The dask worker %s is lost: %.200s", worker, error)

        def answers(until: float) -> dict[str, Body | None]:
            until = min(until, time.monotonic() + LONGEST_CALL_S)
            came: dict[str, Body | None] = {}
            for worker, answer in coming.items():
                if (data := self._awaited(worker, answer, until)) is not None:
                    self._bytes += len(data)
                    came |= pickle.loads(data)
            return came

        return answers

    def take_counts(self) -> tuple[int, int]:
        counts = self._bytes, 0
        self._bytes = 0
        return counts

    def _awaited(self, worker: str, answer: Any, until: float) -> Any:
        while True:
            try:
                return answer.result(max(min(until - time.monotonic(), LOOK_EVERY_S), 1e-3))
            except TimeoutError:
                if time.monotonic() >= until or worker not in self._workers():
                    return None
            except Exception as error:  # The worker's own, or one of many for a connection that has broken.
                log.warning("The dask worker %s gave no answer: %s: %.300s", worker, type(error).__name__, error)
                return None

    def _workers(self) -> list[str]:
        """No worker, if the scheduler has been lost."""
        client = self.client
        try:
            return sorted(client.nthreads())
        except Exception as error:  # dask has many for a connection that has broken.
            log.warning("The dask scheduler gave no answer: %s: %.300s", type(error).__name__, error)
            return []

    def _actor(self, worker: str) -> Any:
        """None if it cannot be made."""
        try:
            # An actor's handle binds to the current client when it is first used, and ours is not the default one.
            with self.client.as_current():
                making = self.client.submit(_WorkerState, actor=True, workers=[worker], pure=False)
                actor = making.result(LONGEST_CALL_S)
                actor.call("hello", pickle.dumps({})).result(LONGEST_CALL_S)
        except Exception as error:
            log.warning("The dask worker %s cannot hold agents: %s: %.300s", worker, type(error).__name__, error)
            return None
        return actor
