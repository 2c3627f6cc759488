"""Questions to the agents and their replies, sent again until all have arrived."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from controllers.communication.channel import Channel
from controllers.communication.star import Star
from grid_models.arrays import Bools, Floats, Ints

PATIENCE = 2000
"""Rounds that one question may take before its agent counts as cut off."""


class Interrupted(Exception):
    """The method must stop, for the reason given."""


class Exchange:
    """A bound needs every agent's answer to the same prices, so faults cost rounds here, and never accuracy.

    `places` holds each agent group's numbers on `star`, or none for one that the coordinator runs itself. By default
    the groups follow one another on a star of their own. `deadline` is by `time.perf_counter`.
    """

    def __init__(
        self,
        channel: Channel,
        agent_groups: Sequence[Any],
        deadline: float,
        star: Star | None = None,
        places: Sequence[Ints] = (),
    ) -> None:
        self.channel = channel
        self.agent_groups = agent_groups
        self.deadline = deadline
        ends = np.cumsum([len(agent_group.ports) for agent_group in agent_groups])
        self._places = places or np.split(np.arange(ends[-1]), ends[:-1])
        self._star = None if channel.perfect else star or channel.star(int(ends[-1]))
        self._began = time.perf_counter(), channel.traffic.rounds

    def ask(self, topic: str, requests: Mapping[int, Floats]) -> dict[int, Floats]:
        """Send agent groups, by number, a row for each agent. They answer by their method called `topic`."""
        self._check()
        replies = {k: getattr(self.agent_groups[k], topic)(request) for k, request in requests.items()}
        self._carry(topic, requests, replies)
        return replies

    def ask_all(self, topic: str) -> dict[int, Floats]:
        """A question that needs no figures."""
        return self.ask(
            topic, {k: np.zeros((len(agent_group.ports), 0)) for k, agent_group in enumerate(self.agent_groups)}
        )

    def adopt(self, accepted: Mapping[int, Bools]) -> None:
        """Tell each agent whether to keep the point that it last offered."""
        self._tell("adopt", {k: yes[:, None] for k, yes in accepted.items()})
        for k, yes in accepted.items():
            self.agent_groups[k].adopt(yes)

    def freeze(self, agent_groups: Sequence[int], frozen: bool) -> None:
        self._tell("freeze", dict.fromkeys(agent_groups, np.full((1, 1), frozen)))
        for k in agent_groups:
            self.agent_groups[k].freeze(frozen)

    @property
    def half_spent(self) -> bool:
        """Whether half of the time or of the rounds that were left at the start has gone."""
        began, rounds = self._began
        budget = self.channel.conditions.rounds or np.inf
        return 2 * time.perf_counter() > began + self.deadline or 2 * self.channel.traffic.rounds > rounds + budget

    def check_time(self) -> None:
        if time.perf_counter() > self.deadline:
            raise Interrupted("the time limit")

    def _check(self) -> None:
        self.check_time()
        if self.channel.spent:
            raise Interrupted("the limit on rounds")

    def _tell(self, topic: str, words: Mapping[int, np.ndarray]) -> None:
        self._check()
        self._carry(topic, words, {k: np.ones((len(word), 1)) for k, word in words.items()})

    def _carry(self, topic: str, requests: Mapping[int, np.ndarray], replies: Mapping[int, Floats]) -> None:
        """Returns once every request has reached its agent, and the reply has come back."""
        channel = self.channel
        star = self._star
        if star is None:
            channel.begin_round()
            for k, payload in (*requests.items(), *replies.items()):
                channel.count(len(self._places[k]), payload.shape[1])
            return
        whom = np.zeros(star.agents, bool)
        sizes = np.zeros((2, star.agents), np.int64)
        payloads: list[list[Any]] = [[None] * star.agents, [None] * star.agents]
        for way, side in enumerate((requests, replies)):
            for k, payload in side.items():
                whom[self._places[k]] = True
                sizes[way, self._places[k]] = payload.shape[1]
                for place, row in zip(self._places[k] if channel.log is not None else (), payload, strict=False):
                    payloads[way][place] = row
        rounds = min(PATIENCE, (channel.conditions.rounds or 2**62) - channel.traffic.rounds)
        if not star.call(topic, whom, payloads[0], payloads[1], (sizes[0], sizes[1]), rounds)[1][whom].all():
            self._check()
            raise Interrupted("an agent that could not be reached")
