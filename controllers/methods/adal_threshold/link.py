"""The line between the manager and the buildings."""

from collections.abc import Sequence

import numpy as np

from controllers.communication.channel import Channel
from controllers.communication.links import Mailbox
from controllers.communication.members import Members
from grid_models.arrays import Floats


class BuildingLink:
    """`alone`, `(buildings, slots)`, is what each draws if it hears nothing more: the rest of its last plan."""

    def __init__(self, channel: Channel, members: Members, alone: Floats) -> None:
        self.channel = channel
        self.star = channel.star(members)
        self.alone = alone
        self.silent = np.zeros(len(members), bool)
        self._boxes: dict[str, Mailbox] = {}

    def tell(self, topic: str, word: Floats) -> tuple[Floats, Floats | float]:
        """Begin a round with the same word to all. Returns what each last heard, and one where that is new."""
        self.channel.begin_round()
        everywhere = np.broadcast_to(word, (len(self.alone), *word.shape))
        if self.channel.perfect:
            self.channel.count(len(self.alone), word.size)
            return everywhere, 1.0
        if topic not in self._boxes:
            self._boxes[topic] = self.star.broadcast(topic, np.zeros_like(everywhere))
        box = self._boxes[topic]
        return box.send(word), (box.fresh & self.star.awake).astype(float)

    def hear(self, totals: Floats) -> Floats:
        """The buildings' totals, as the manager last heard them."""
        if self.channel.perfect:
            self.channel.count(*totals.shape)
            return totals
        if "total" not in self._boxes:
            self._boxes["total"] = self.star.gather("total", self.alone)
        return self._boxes["total"].send(totals).copy()

    def ask(self, topic: str, question: Sequence[float] | Floats, totals: Floats) -> Floats:
        """The sum of the answers to a question that is repeated until all have answered or are `silent`."""
        channel = self.channel
        count = len(totals)
        if channel.perfect:
            self.tell(topic, np.array(question))
            return self.hear(totals).sum(axis=0)
        sizes = (np.size(question), totals.shape[1])
        rounds = self.star.patience(1e-4)
        self.silent |= ~self.star.call(topic, ~self.silent, [question] * count, list(totals), sizes, rounds)[1]
        return np.where(self.silent[:, None], self.alone, totals).sum(axis=0)
