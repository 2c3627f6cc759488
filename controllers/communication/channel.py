"""The channel through which methods talk, and which counts, loses, delays and cuts what they say."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from controllers.communication.conditions import Conditions
from controllers.communication.graphs import build_graphs, tidy
from controllers.communication.links import BYTES_PER_NUMBER, LoggedMessage
from controllers.communication.members import Members, Outage
from controllers.communication.network_model import NetworkModel, check_network_model
from controllers.communication.peers import Peers
from controllers.communication.star import Star
from grid_models.arrays import Bools, Ints
from grid_models.state import State

if TYPE_CHECKING:
    from controllers.communication.members import HasMembers
    from controllers.communication.transport.transport import Carrier


@dataclass
class Traffic:
    """Of one step. `messages` and `bytes` count all that was sent, once for every hop."""

    rounds: int = 0
    messages: int = 0
    bytes: int = 0
    lost: int = 0
    late: int = 0
    wire_bytes: int = 0
    """What really crossed a transport, both ways."""
    dropped: int = 0
    """Messages from a transport that were malformed, stale or repeated."""


class Channel:
    """Carries a method's messages, as in `Channel(loss=0.1, delay=0.1, topology="ring", seed=1)`.

    A method opens a `star` or a graph of `peers` for each plan, calls `begin_round` before each exchange, and stops
    when the budget is `spent`.

    Args:
        seed: Fixes the random faults and graphs.
        log: Whether to keep every message in `log`.
        outages: The links that are down, and when.
        network: Your own model, which then decides the loss and the delay of each message.
        **conditions: The keys of `[communication]`. `loss` is a share of the messages, from 0 to 1. `delay`, `jitter`,
            `burst`, `slowest_clock`, `change_every` and the budget `rounds` count rounds. `topology`, `degree`, `links`
            and `directed` give the graph. See docs/communication.md.
    """

    def __init__(
        self,
        *,
        seed: int = 0,
        log: bool = False,
        outages: Sequence[Outage] = (),
        network: NetworkModel | None = None,
        **conditions: Any,
    ) -> None:
        if network is not None:
            check_network_model(network)
        self.network = network
        self.conditions = Conditions.parse(conditions, "communication")
        self.seed = seed
        self.log: list[LoggedMessage] | None = [] if log else None
        self.transport: Carrier | None = None
        """To groups of agents in other processes, if the scenario has any."""
        self._outages = outages
        self.begin_step()

    def begin_step(self, step: int = 0, now_s: float = 0.0) -> None:
        """Start a control step, with its traffic at zero.

        Each step draws from its own stream, so its faults do not depend on how long earlier steps talked.

        Args:
            step: The step's number, from 0.
            now_s: Its start, in seconds since 1970 UTC, which decides the outages that hold.
        """
        self.step = step
        self.now_s = now_s
        self.traffic = Traffic()
        self.outages = [outage for outage in self._outages if outage.at_s <= now_s < outage.until_s]
        self.notices: dict[str, str] = {}
        self._rng: np.random.Generator | None = None

    def state(self) -> State:
        """Empty: no message outlives its step, and `begin_step` makes the random stream anew. `log` is not saved."""
        return {}

    def restore(self, state: State) -> None:
        """Go on from a checkpoint, which takes nothing.

        Args:
            state: What `state` returned.
        """

    def begin_round(self) -> None:
        """Start the next exchange of messages, and count it against the budget."""
        self.traffic.rounds += 1

    @property
    def rng(self) -> np.random.Generator:
        """This step's stream of random numbers."""
        self._rng = self._rng or np.random.default_rng([self.seed, self.step, 0xC4A])
        return self._rng

    @property
    def spent(self) -> bool:
        """Whether the step's budget of rounds is used up. A method then returns with the status "round limit"."""
        return self.conditions.rounds is not None and self.traffic.rounds >= self.conditions.rounds

    @property
    def reliable(self) -> bool:
        """Whether, in this step, every agent is always awake and every message arrives in its own round."""
        given = self.conditions
        faulty = given.loss or given.delay or given.jitter or given.slowest_clock > 1 or self.outages
        return not faulty and self.network is None

    @property
    def longest_delay(self) -> int:
        """The most rounds that a message which arrives takes over one link."""
        if self.network is not None:
            return self.network.timeout_rounds
        return math.ceil(self.conditions.delay) + self.conditions.jitter

    @property
    def perfect(self) -> bool:
        """Whether this is a reliable star with no log, on which a method may skip the mailboxes and only `count`."""
        return self.reliable and self.log is None and set(self.conditions.shapes) <= {"star", "complete"}

    def star(self, who: "int | HasMembers | Members") -> Star:
        """Open links between a coordinator and each agent.

        Args:
            who: The number of agents, a problem whose devices are the agents, or any `Members`.
        """
        return Star(self, Members.of(who))

    def peers(
        self,
        who: "int | HasMembers | Members",
        edges: ArrayLike | None = None,
        *,
        default: str = "random",
        directed: bool = False,
    ) -> Peers:
        """Open links between agents.

        Args:
            who: The number of agents, a problem whose devices are the agents, or any `Members`.
            edges: `(edges, 2)`, by the agents' numbers from 0, for a method whose mathematics fixes the graph. They
                suffer all faults, but the configured topology does not apply.
            default: The topology to use if none is configured and no `edges` are given.
            directed: Whether `edges` carry messages one way only.
        """
        members = Members.of(who)
        shapes = self.conditions.shapes
        if edges is None:
            graphs = build_graphs(self.conditions, shapes or [default], members, False, self.seed)
        else:
            graphs = [tidy(np.asarray(edges), directed)]
            if set(shapes) - {"feeder-tree"}:
                self.notices["topology"] = "The method talks over a graph of its own, not communication.topology."
        peers = Peers(self, members, graphs)
        if (edges is None or self.outages) and len(members) > 1 and (parts := peers.parts.max() + 1) > 1:
            self.notices["partition"] = f"The agents fall into {parts} groups that cannot reach each other."
        return peers

    def count(self, messages: int, numbers_each: int) -> None:
        """Add to the traffic without sending anything.

        Args:
            messages: The number of messages.
            numbers_each: How many numbers each of them carries.
        """
        self.traffic.messages += messages
        self.traffic.bytes += messages * numbers_each * BYTES_PER_NUMBER

    def cut(self, members: Members, sender: Ints, receiver: Ints) -> Bools:
        """`(links,)`: which links this step's outages take down.

        Args:
            members: The agents.
            sender: `(links,)`: the number of the agent at which each link starts. The coordinator is -1.
            receiver: `(links,)`: the one at which it ends.
        """
        down = np.zeros(len(sender), bool)
        for outage in self.outages:
            down |= outage.cuts(members, sender, receiver)
        return down

    def turn(self, graphs: int) -> int:
        """Which of several graphs holds in this round, counted from 0.

        Args:
            graphs: The number of graphs that take turns.
        """
        return max(self.traffic.rounds - 1, 0) // self.conditions.change_every % graphs
