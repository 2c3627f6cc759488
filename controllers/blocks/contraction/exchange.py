"""Questions to the agents and their replies, sent again until all have arrived."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from controllers.communication.channel import Channel
from grid_models.arrays import Bools, Floats

PATIENCE = 2000
"""Rounds that one message may take before its agent counts as cut off."""


class Interrupted(Exception):
    """The method must stop, for the reason given."""


class Exchange:
    """A bound needs every agent's answer to the same prices, so faults cost rounds here, and never accuracy."""

    def __init__(self, channel: Channel, teams: Sequence[Any], deadline: float) -> None:
        self.channel, self.teams, self.deadline = channel, teams, deadline
        self._stars = [] if channel.perfect else [channel.star(len(team.ports)) for team in teams]

    def ask(self, topic: str, requests: Mapping[int, Floats]) -> dict[int, Floats]:
        """Send teams, by number, a row for each agent. They answer by their method called `topic`."""
        self._next_round()
        heard = self._carry("broadcast", topic, requests)
        return self._carry("gather", topic, {k: getattr(self.teams[k], topic)(row) for k, row in heard.items()})

    def adopt(self, accepted: Mapping[int, Bools]) -> None:
        """Tell each agent whether to keep the point that it last offered."""
        self._next_round()
        for k, heard in self._carry("broadcast", "adopt", {k: yes[:, None] for k, yes in accepted.items()}).items():
            self.teams[k].adopt(heard[:, 0] > 0)

    def freeze(self, teams: Sequence[int], frozen: bool) -> None:
        self._next_round()
        for k, heard in self._carry("broadcast", "freeze", dict.fromkeys(teams, np.full((1, 1), frozen))).items():
            self.teams[k].freeze(bool(heard[0, 0]))

    def check_time(self) -> None:
        if time.perf_counter() > self.deadline:
            raise Interrupted("the time limit")

    def _next_round(self) -> None:
        self.check_time()
        if self.channel.spent:
            raise Interrupted("the limit on rounds")
        self.channel.begin_round()

    def _carry(self, way: str, topic: str, payloads: Mapping[int, np.ndarray]) -> dict[int, Floats]:
        if not self._stars:
            for payload in payloads.values():
                self.channel.count(*payload.shape)
            return dict(payloads)
        boxes = {k: getattr(self._stars[k], way)(topic, np.zeros(payload.shape)) for k, payload in payloads.items()}
        for _ in range(PATIENCE):
            for k, box in boxes.items():
                box.send(payloads[k], sending=box.sent_in < 0)
            if all((box.sent_in >= 0).all() for box in boxes.values()):
                return {k: box.heard for k, box in boxes.items()}
            self._next_round()
        raise Interrupted("an agent that could not be reached")
