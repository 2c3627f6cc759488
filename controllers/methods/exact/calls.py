"""The coordinator's only way to the agents."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from controllers.communication.channel import Channel
from controllers.communication.links import count_numbers
from controllers.methods.exact.agent import ExactAgent
from controllers.methods.resource_contraction.exchange import Interrupted


class Calls:
    """A bound needs every agent's answer to the same question, so faults cost rounds, and never accuracy."""

    def __init__(self, channel: Channel, agents: Sequence[ExactAgent], deadline: float) -> None:
        self.channel = channel
        self._agents = agents
        self._deadline = deadline
        self.blocks = len(agents)
        self._star = channel.star(self.blocks)

    def each(self, topic: str, questions: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Send every agent its own question, the arguments of its method `topic`, until all have answered."""
        channel = self.channel
        if time.perf_counter() > self._deadline:
            raise Interrupted("the time limit")
        if channel.spent:
            raise Interrupted("the limit on rounds")
        answers = [getattr(agent, topic)(*question) for agent, question in zip(self._agents, questions, strict=True)]
        asked, answered = (np.array([count_numbers(part) for part in side]) for side in (questions, answers))
        if channel.perfect:
            channel.begin_round()
            for numbers in (*asked.tolist(), *answered.tolist()):
                channel.count(1, numbers)
            return answers
        everyone = np.ones(self.blocks, bool)
        patience = self._star.patience(1e-12)
        if not self._star.call(topic, everyone, questions, answers, (asked, answered), patience)[1].all():
            raise Interrupted("a block that could not be reached")
        return answers

    def all(self, topic: str, *question: Any) -> list[Any]:
        """The same question to all."""
        return self.each(topic, [question] * self.blocks)
