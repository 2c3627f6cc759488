"""The coordinator's side of the Lagrangian relaxation: plain, and restricted in the thesis's two ways."""

import math
from collections.abc import Collection, Sequence

import numpy as np

from controllers.methods.exact.agent import Choice
from controllers.methods.exact.ascent import Relaxed
from controllers.methods.exact.calls import Calls
from controllers.methods.exact.cheapest import Combination
from controllers.methods.exact.local import Pattern
from controllers.methods.exact.rows import Rows
from grid_models.arrays import Floats
from grid_models.errors import RunError


class Auxiliary:
    """Problem (74): a block perceives which of its listed patterns another has, or that it has none of them.

    Until something is cut off this is the plain relaxation (49). `safe` are prices at which every block is bounded.
    """

    choosing = "choose_options"

    def __init__(self, calls: Calls, rows: Rows, safe: Floats, share: bool = False) -> None:
        self._calls = calls
        self._rows = rows
        self._safe = safe
        self._share = share
        self._listed: list[list[int]] = [[] for _ in range(calls.blocks)]
        self._alerted: set[tuple[int, int | None]] = set()
        self._valued: tuple[Floats, list[tuple[int | None, Floats]]] | None = None

    def first_multipliers(self) -> list[Floats]:
        return [np.zeros((self._calls.blocks, 1)) for _ in self._listed]

    def relax(self, prices: Floats, multipliers: list[Floats]) -> Relaxed:
        prices, answers = self._values(prices, multipliers)
        unlisted = [label for label, _ in answers]
        if self._share:
            multipliers = [_shares(values, block, len(answers)) for block, (_, values) in enumerate(answers)]
        exhausted = [block for block, label in enumerate(unlisted) if label is None]
        questions = [([part[block] for part in multipliers], exhausted) for block in range(len(answers))]
        choices: list[Choice] = self._calls.each(self.choosing, questions)
        if (value := sum(choice.value for choice in choices)) == math.inf:
            return Relaxed(value, prices, multipliers, prices * 0, [], unlisted)
        total = np.sum([choice.contribution for choice in choices], axis=0)
        perceptions = [np.array(seen) for seen in zip(*(choice.perception for choice in choices), strict=True)]
        return Relaxed(
            float(value - prices @ self._rows.priced(prices)), prices, multipliers, total, perceptions, unlisted
        )

    def candidates(self, point: Relaxed) -> list[Combination]:
        """What each block perceives, as labels."""
        options = zip(point.unlisted, self._listed, point.perceptions, strict=True)
        labels = [
            np.array([unlisted or 0, *listed])[seen.argmax(axis=1)].tolist() for unlisted, listed, seen in options
        ]
        return list(zip(*labels, strict=True))

    def cut(
        self, explored: Sequence[Combination], impossible: set[tuple[int, int | None]], multipliers: list[Floats]
    ) -> list[Floats]:
        """Tell all blocks what has been explored. Returns the multipliers for the longer lists."""
        new = [sorted({labels[block] for labels in explored} - set(old)) for block, old in enumerate(self._listed)]
        self._calls.all("cut", explored, self._described(new), sorted(impossible - self._alerted))
        self._listed = [old + more for old, more in zip(self._listed, new, strict=True)]
        self._alerted = set(impossible)
        self._valued = None
        return self._extended(multipliers, new)

    def _described(self, labels: Sequence[Sequence[int]]) -> list[dict[int, Pattern]]:
        return [dict.fromkeys(own, ()) for own in labels]

    def _extended(self, multipliers: list[Floats], new: Sequence[Collection[int]]) -> list[Floats]:
        """A newly listed pattern keeps the multiplier that it had while unlisted, so the bound cannot fall."""
        return [np.hstack([old, np.tile(old[:, :1], len(more))]) for old, more in zip(multipliers, new, strict=True)]

    def _values(self, prices: Floats, multipliers: list[Floats]) -> tuple[Floats, list[tuple[int | None, Floats]]]:
        """The blocks' values depend on the prices alone, which spares Algorithm 8 this round in its second loop."""
        if self._valued is None or not np.array_equal(prices, self._valued[0]):
            self._valued = self._bounded(prices, [None] * self._calls.blocks)
        return self._valued

    def _bounded(self, prices: Floats, own: Sequence[Floats | None]) -> tuple[Floats, list[tuple[int | None, Floats]]]:
        """Go back towards the safe prices for as long as a block's cost has no lower limit."""
        for tried in (prices, 0.25 * prices + 0.75 * self._safe, self._safe):
            answers = self._calls.each("value", [(tried, mine, self._share) for mine in own])
            if all(answer is not None for answer in answers):
                return tried, answers
        raise RunError("A block's cost has no lower limit at the prices of the relaxation. Bound its variables.")


class Duplication(Auxiliary):
    """Problem (65): a block perceives all binaries of the others."""

    choosing = "choose_binaries"

    def __init__(self, calls: Calls, rows: Rows, safe: Floats, binaries: Sequence[int]) -> None:
        super().__init__(calls, rows, safe)
        self._binaries = binaries

    def first_multipliers(self) -> list[Floats]:
        return [np.zeros((self._calls.blocks, count)) for count in self._binaries]

    def candidates(self, point: Relaxed) -> list[Combination]:
        patterns = [([tuple(bits) for bits in seen.astype(int).tolist()],) for seen in point.perceptions]
        return list(zip(*self._calls.each("label", patterns), strict=True))

    def _described(self, labels: Sequence[Sequence[int]]) -> list[dict[int, Pattern]]:
        patterns = self._calls.each("disclose", [(own,) for own in labels])
        return [dict(zip(*pair, strict=True)) for pair in zip(labels, patterns, strict=True)]

    def _extended(self, multipliers: list[Floats], new: Sequence[Collection[int]]) -> list[Floats]:
        return multipliers

    def _values(self, prices: Floats, multipliers: list[Floats]) -> tuple[Floats, list[tuple[int | None, Floats]]]:
        return self._bounded(prices, [part[block] for block, part in enumerate(multipliers)])


def _shares(values: Floats, owner: int, blocks: int) -> Floats:
    """Ours: multipliers under which every block bears an equal share of each of the owner's options.

    All blocks then face the same costs, so they agree, and no other multipliers give a higher bound.
    """
    finite = np.where(np.isfinite(values), values, 0.0)
    return np.outer(1 / blocks - (np.arange(blocks) == owner), finite)
