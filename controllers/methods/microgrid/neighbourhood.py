"""What neighbours say to each other, and the Jacobi iteration by which they apply W without knowing it."""

from dataclasses import dataclass, field

import numpy as np

from controllers.communication.channel import Channel
from controllers.communication.links import Mailbox
from controllers.communication.members import Members
from controllers.methods.microgrid.reduction import Reduction
from grid_models.arrays import Bools

RELAXATION = 0.995
"""h of Table 5.1. Up to 1, Jacobi's iteration on this matrix converges however stale the neighbours' values are."""
SHRINK = 0.1
"""What one solve leaves of its slowest error. It starts from the last answer, so errors die over the iterations."""
MOST_FAULTY_SWEEPS = 25
FAULTY_ROUNDS = 10_000
"""A step's budget on a channel with faults, if `communication.rounds` gives none."""


@dataclass
class Neighbourhood:
    """The agents of `grid` as peers. If `members` has one more, that is the power-flow layer, linked to all.

    On a channel with no fault and no log, nothing can tell a message from its value. Messages are then only counted,
    and a run of Jacobi sweeps is evaluated as the matrix power that it equals.
    """

    channel: Channel
    members: Members
    grid: Reduction
    sweeps: int | None = None
    _silenced: bool = False
    """Whether the budget has cut an exchange off. Nobody may act on what it would have brought."""
    _boxes: dict[str, Mailbox] = field(default_factory=dict)

    def __post_init__(self) -> None:
        channel = self.channel
        grid = self.grid
        agents = len(self.grid)
        layer = [(agent, agents) for agent in range(agents) if len(self.members) > agents]
        self.peers = peers = channel.peers(self.members, np.array([*grid.links, *layer], np.int64).reshape(-1, 2))
        self._direct = channel.reliable and channel.log is None
        self._between = np.maximum(peers.sender, peers.receiver) < agents
        self._sender = np.minimum(peers.sender, agents - 1)
        self._own = np.diag(grid.admittance)[:, None]
        self._weight = np.pad(grid.admittance, (0, 1))[peers.receiver, peers.sender, None]
        self._heard = np.zeros(len(peers), bool)
        self._listens = peers.receiver == agents
        given = channel.conditions
        self._budget = given.rounds or (np.inf if channel.reliable else FAULTY_ROUNDS)
        # The rounds that a value takes to cross a link, by the link's stated quality.
        lag = (given.burst * given.loss + 1 + given.delay + given.jitter / 2) * given.slowest_clock
        lag /= max(1 - given.loss, 0.05)
        radius = float(np.abs(1 - RELAXATION * grid.jacobi_spectrum[0]).max())
        if self.sweeps is None:
            most = min(self._budget / 20, np.inf if channel.reliable else MOST_FAULTY_SWEEPS)
            self.sweeps = int(np.ceil(min(lag * np.log(SHRINK) / np.log(radius), most)))
        self.pace = 1 / lag
        """The share of their full steps that agents can take on late news."""
        self.resolved = min((1 - radius ** (self.sweeps / lag)) / (1 - SHRINK), 1.0)
        """The same for news that has been through `solve`."""
        values, vectors = grid.jacobi_spectrum
        root = np.sqrt(self._own)
        self._left = (vectors / root * (1 - RELAXATION * values) ** self.sweeps) @ (vectors * root).T

    @property
    def spent(self) -> bool:
        return self.channel.traffic.rounds >= self._budget

    @property
    def ready(self) -> Bools:
        """`(agents,)`: awake, and in this step has heard from every neighbour and from the layer."""
        if self._silenced or self.channel.reliable:
            return np.full(len(self.grid), not self._silenced)
        return ((self.peers.sum_in(1.0 * ~self._heard) == 0) & self.peers.awake)[: len(self.grid)]

    def combine(self, topic: str, values: np.ndarray) -> np.ndarray:
        """One round. Each agent sends its row of `values`, `(agents, slots)`, and forms its row of `G @ values`."""
        if self._direct:
            self._count(1, len(self.grid.links), values)
            return self.grid.admittance @ values
        heard = self._send(topic, values[self._sender], self._between)
        return self._own * values + self.peers.sum_in(self._weight * heard)[: len(self.grid)]

    def solve(self, topic: str, right: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """Move `guess` towards `W @ right` by `sweeps` rounds of Jacobi overrelaxation, equation (5.43)."""
        assert self.sweeps is not None
        if self._direct and self.channel.traffic.rounds + self.sweeps <= self._budget:
            self._count(self.sweeps, len(self.grid.links), guess)
            exact = self.grid.impedance @ right
            return exact + self._left @ (guess - exact)
        for _ in range(self.sweeps):
            if not self.spent:
                change = RELAXATION * (right - self.combine(topic, guess)) / self._own
                guess = guess + change * self.peers.awake[: len(guess), None]
        return guess

    def to_layer(self, topic: str, values: np.ndarray) -> np.ndarray:
        """One round: each agent's row, as the layer has last heard it."""
        if self._direct:
            self._count(1, len(values), values)
            return values
        return self._send(topic, values[self._sender], self._listens)[self._listens]

    def from_layer(self, topic: str, values: np.ndarray) -> np.ndarray:
        """One round: the layer's row for each agent, as that agent has last heard it."""
        if self._direct:
            self._count(1, len(values), values)
            return values
        speaks = self.peers.sender == len(self.grid)
        return self._send(topic, values[np.minimum(self.peers.receiver, len(values) - 1)], speaks)[speaks]

    def _send(self, topic: str, values: np.ndarray, sending: Bools) -> np.ndarray:
        if topic not in self._boxes:
            self._boxes[topic] = self.peers.mailbox(topic, np.zeros_like(values))
        box = self._boxes[topic]
        self._silenced = self.spent
        if not self.spent:
            self.channel.begin_round()
            box.send(values, sending)
            self._heard |= box.fresh
        return box.heard

    def _count(self, rounds: int, messages_each: int, values: np.ndarray) -> None:
        self._silenced = self.spent
        if not self.spent:
            self.channel.traffic.rounds += rounds
            self.channel.count(rounds * messages_each, values[0].size)
