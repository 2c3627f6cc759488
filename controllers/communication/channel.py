"""The channel through which methods talk, and which counts what they say."""

from dataclasses import dataclass

import numpy as np

from grid_models.arrays import Floats

BYTES_PER_NUMBER = 8


@dataclass
class Traffic:
    rounds: int = 0
    messages: int = 0
    bytes: int = 0


class Channel:
    """A perfect star between one coordinator and the agents."""

    def __init__(self) -> None:
        self.traffic = Traffic()

    def begin_step(self) -> None:
        self.traffic = Traffic()

    def begin_round(self) -> None:
        self.traffic.rounds += 1

    def broadcast(self, payload: Floats, agents: int, numbers_each: int) -> Floats:
        """One message to each agent, which reads its own node's part of `payload`."""
        self._count(agents, numbers_each)
        return payload

    def gather(self, sums: Floats | float, agents: int, numbers_each: int) -> Floats:
        """One message from each agent. The coordinator receives only their sums."""
        self._count(agents, numbers_each)
        return np.asarray(sums)

    def _count(self, messages: int, numbers_each: int) -> None:
        self.traffic.messages += messages
        self.traffic.bytes += messages * numbers_each * BYTES_PER_NUMBER
