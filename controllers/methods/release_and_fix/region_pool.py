"""The regions, wherever they run, and all that they and the coordinator say through the channel."""

import pickle
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from controllers.cluster import open_client
from controllers.communication.channel import Channel
from controllers.communication.members import COORDINATOR, Members
from controllers.methods.release_and_fix.area import area_data
from controllers.methods.release_and_fix.partition import Regions
from controllers.methods.release_and_fix.region import RegionData, RegionHost
from controllers.milp.unit_commitment.system import System
from grid_models.arrays import Floats
from grid_models.errors import RunError

if TYPE_CHECKING:
    from distributed import Client

RESERVE_SIZE = 10
"""The scale of a reserve's penalty, in multiples of what is required."""


class NoAnswer(Exception):
    """A region cannot be reached, or the budget of rounds is spent."""


class RegionPool:
    def __init__(self, data: Sequence[RegionData], members: Members, channel: Channel, client: "Client | None") -> None:
        self.channel = channel
        self.count = len(data)
        self.client = client
        self.everyone = range(self.count)
        workers = [None] if client is None else sorted(client.nthreads())[: self.count]
        shares = [{k: data[k] for k in self.everyone[first :: len(workers)]} for first in range(len(workers))]
        if client is None:
            self._hosts: list[Any] = [RegionHost(shares[0])]
        else:
            self._hosts = [_place(client, worker, share) for worker, share in zip(workers, shares, strict=True)]
        self.star = channel.star(members)
        pairs = [(k, j) for k, own in enumerate(data) if own.area for j in set(own.area.region.tolist()) if j > k]
        self.peers = channel.peers(members, pairs) if pairs else None
        self._networked = data[0].area is not None
        self._words: dict[int, dict[int, Floats]] = {}
        self._serial = 0
        self._began_s = time.thread_time()
        self._in_regions_s = 0.0
        self._slowest_s = 0.0

    @property
    def core_per_region_s(self) -> float:
        """The CPU time of the slowest region in each exchange, plus the coordinator's and the channel's."""
        return self._slowest_s + time.thread_time() - self._began_s - self._in_regions_s

    def run(self, order: str, arguments: dict[int, tuple]) -> dict[int, Any]:
        """Let the regions work, side by side if they are on workers. No message is sent."""
        began = time.thread_time()
        hosts = len(self._hosts)
        shares = [{k: given for k, given in arguments.items() if k % hosts == host} for host in range(hosts)]
        if self.client is None:
            done = self._hosts[0].call(order, arguments)
        else:
            busy = [(host, share) for host, share in zip(self._hosts, shares, strict=True) if share]
            try:
                calls = [host.call(order, pickle.dumps(share)) for host, share in busy]
                done = {k: item for call in calls for k, item in pickle.loads(call.result()).items()}
            except (OSError, RuntimeError) as error:
                raise RunError(f"A worker failed with its regions ({error}). Run again, or without workers.") from error
        self._in_regions_s += time.thread_time() - began
        self._slowest_s += max((seconds for _, seconds in done.values()), default=0.0)
        return {k: done[k][0] for k in arguments}

    def ask(self, order: str, arguments: dict[int, tuple], insist: bool = True) -> dict[int, Any]:
        """Send an order, and repeat it until each region has answered. Unless `insist`, go on without the silent."""
        star = self.star
        answers = dict[int, Any]()
        worked = dict[int, Any]()
        self._serial += 1
        for _ in range(star.patience(1e-9 if insist else 0.25)):
            if len(answers) == len(arguments):
                break
            self._begin_round()
            waiting = [k for k in arguments if k not in answers]
            awake = star.awake
            for k in waiting:
                star.send(COORDINATOR, k, order, (self._serial, arguments[k]))
            asked = [k for k in waiting if awake[k] and any(m.payload[0] == self._serial for m in star.receive(k))]
            worked |= self.run(order, {k: arguments[k] for k in asked if k not in worked})
            for k in asked:
                star.send(k, COORDINATOR, order, (self._serial, worked[k]))
            answers |= {m.sender: m.payload[1] for m in star.receive(COORDINATOR) if m.payload[0] == self._serial}
        if insist and len(answers) < len(arguments):
            raise NoAnswer(f"region {min(set(arguments) - set(answers)) + 1} does not answer")
        return dict(sorted(answers.items()))

    def tell(self, order: str, *arguments: Any) -> list[Any]:
        """The same order to all."""
        return list(self.ask(order, dict.fromkeys(self.everyone, arguments)).values())

    def exchange(self, rounds: int) -> None:
        """Neighbours trade their perceptions of boundary angles and flows. The coordinator has no part in it."""
        if not self._networked:
            return
        self._words = self.run("exchange", dict.fromkeys(self.everyone, ({},)))
        for _ in range(rounds):
            heard: dict[int, tuple] = dict.fromkeys(self.everyone, ({},))
            if (peers := self.peers) is not None:
                self._begin_round()
                awake = np.flatnonzero(peers.awake).tolist()
                for k in awake:
                    for neighbour, word in self._words[k].items():
                        peers.send(k, neighbour, "boundary", word)
                heard = {k: ({m.sender: m.payload for m in peers.receive(k)},) for k in awake}
            self._words |= self.run("exchange", heard)

    def _begin_round(self) -> None:
        if self.channel.spent:
            raise NoAnswer("the budget of rounds is spent")
        self.channel.begin_round()


class _RemoteHost:
    """Takes and gives bytes: dask would read lists and tuples as tasks, and hand back read-only arrays."""

    def __init__(self, data: bytes) -> None:
        self._host = RegionHost(pickle.loads(data))

    def call(self, order: str, arguments: bytes) -> bytes:
        return pickle.dumps(self._host.call(order, pickle.loads(arguments)))


def _place(client: "Client", worker: str | None, data: dict[int, RegionData]) -> Any:
    # An actor's handle binds to the current client when it is first used, and ours is not the default one.
    with client.as_current():
        host = client.submit(_RemoteHost, pickle.dumps(data), actor=True, workers=[worker], pure=False).result()
        host.call("", pickle.dumps({})).result()
    return host


@contextmanager
def client_for(workers: int | None, scheduler: str | None) -> Iterator["Client | None"]:
    with ExitStack() as stack:
        yield stack.enter_context(open_client(scheduler, workers)) if workers or scheduler else None


def region_data(system: System, regions: Regions) -> list[RegionData]:
    data = []
    capacity_mw = max(sum(plant.size_mw for plant in system.plants), 1e-3)
    reserve_size = np.minimum([RESERVE_SIZE * need.max() / capacity_mw for need in system.rules.required.values()], 1)
    for number in range(regions.count):
        plants = [plant for plant, region in zip(system.plants, regions.of_plant, strict=True) if region == number]
        fed = np.unique([plant.node for plant in plants]).astype(np.int64)
        area = None
        if system.network is not None:
            area = area_data(system.network, system.demand_mw, regions.of_node, fed, number)
        data.append(RegionData(plants, system.rules, area, reserve_size))
    return data
