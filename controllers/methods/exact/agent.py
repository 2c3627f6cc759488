"""One block as an agent. Each public method answers the message of that name."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from controllers.methods.exact.cheapest import Combination, cheapest
from controllers.methods.exact.local import Local, Pattern
from controllers.methods.exact.proximal import Proximal
from controllers.milp.block import Block
from controllers.milp.highs import HighsSolution
from grid_models.arrays import Floats

UNLISTED = -1
"""In place of a pattern's label: any that is not listed, which is the thesis's option 0."""
RECENT = 12


@dataclass(frozen=True)
class BlockOffer:
    """A point of a block's set, or a direction in which it has no end, by what the coordinator may know of it."""

    number: int
    cost: float
    contribution: Floats
    ray: bool = False


@dataclass(frozen=True)
class Choice:
    """A block's answer to the restricted relaxation."""

    value: float
    perception: Sequence[Floats]
    """For each block, the binaries that this one believes it has, or a 1 at the option believed."""
    contribution: Floats


class ExactAgent:
    """A block gives each pattern of its binaries a label, a number that tells others nothing about it."""

    def __init__(self, block: Block, coupling: sparse.csr_array, place: int, blocks: int, deadline: float) -> None:
        self._local = Local(block, deadline)
        self._coupling = coupling
        self._place = place
        self._patterns: list[Pattern] = []
        self._labels: dict[Pattern, int] = {}
        self._points: list[Floats] = []
        self._listed: list[dict[int, Pattern]] = [{} for _ in range(blocks)]
        self._impossible: set[tuple[int, int]] = set()
        self._explored: set[Combination] = set()
        self._recent: dict[bytes, dict[int, HighsSolution]] = {}
        """The options' answers at the last few costs, since each iteration begins where an earlier step was."""
        self.kept: list[Floats] = []
        """The block's part of each solution that was the best so far."""

    def reach(self) -> Floats | None:
        """`(2, rows)`: the least and the most that the block can contribute. None if its set is empty."""
        self._reach = self._local.extremes(self._coupling) if self._local.round_bounds() else None
        return self._reach

    def limit(self, lower: Floats, upper: Floats) -> Floats | None:
        """Keep the contribution within these limits, and answer as `reach` does."""
        if not len(rows := np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))):
            return self._reach
        self._local.restrict(self._coupling[rows], lower[rows], upper[rows])
        return self.reach()

    def encode(self) -> int:
        """The number of binaries."""
        self._local.encode()
        self._coupling = self._coupling.copy()
        self._coupling.resize((self._coupling.shape[0], len(self._local.milp.cost)))
        self._transposed = self._coupling.T.tocsr()
        return len(self._local.binaries)

    def offer(self, label: int | None, prices: Floats, weight: float) -> BlockOffer | None:
        """The best point of a pattern, or of the relaxed set, at `weight * cost + prices @ contribution`."""
        cost = weight * self._local.milp.cost + self._transposed @ prices
        answer = self._local.at(None if label is None else self._patterns[label], cost)
        if answer.status == "unbounded":
            return self._offered(self._local.ray(cost), ray=True)
        return None if answer.x is None else self._offered(answer.x)

    def penalise(self, label: int | None, penalty: Floats) -> None:
        """Begin a run of ADMM on a pattern, or on the relaxed set."""
        bounds = self._local.bounds(None if label is None else self._patterns[label])
        self._proximal = Proximal(self._local.milp, bounds, self._coupling, penalty)
        self._penalty = penalty

    def approach(self, prices: Floats, target: Floats) -> BlockOffer | None:
        """As `offer`, with the penalty on the contribution's distance from a target."""
        x = self._proximal.solve(self._local.milp.cost + self._transposed @ (prices - self._penalty * target))
        return None if x is None else self._offered(x)

    def keep(self, weights: Mapping[int, float]) -> None:
        """Mix offers, by their numbers, into the block's part of a solution."""
        block = self._local.block
        x = np.array(list(weights.values())) @ np.array([self._points[number][: block.size] for number in weights])
        self.kept.append(np.where(block.milp.integer, np.round(x), x) + 0.0)

    def label(self, patterns: Sequence[Pattern]) -> list[int]:
        for pattern in patterns:
            if self._labels.setdefault(pattern, len(self._patterns)) == len(self._patterns):
                self._patterns.append(pattern)
        return [self._labels[pattern] for pattern in patterns]

    def disclose(self, labels: Sequence[int]) -> list[Pattern]:
        return [self._patterns[label] for label in labels]

    def cut(
        self,
        explored: Sequence[Combination],
        listed: Sequence[Mapping[int, Pattern]],
        impossible: Sequence[tuple[int, int]],
    ) -> None:
        """Take in new combinations, each block's newly listed labels, and the `(block, label)` that it cannot have."""
        self._explored.update(explored)
        self._impossible.update(impossible)
        for known, new in zip(self._listed, listed, strict=True):
            known.update(new)
        for label in listed[self._place]:
            self._local.exclude(self._patterns[label])
            for options in self._recent.values():
                x = options[UNLISTED].x if UNLISTED in options else None
                if x is not None and self._local.pattern(x) == self._patterns[label]:
                    del options[UNLISTED]

    def value(self, prices: Floats, own: Floats | None, tell: bool) -> tuple[int | None, Floats | None] | None:
        """Solve (75) and (76), with the multipliers `own` on the binaries if they are duplicated.

        Answers with the label of the best unlisted pattern, if there is one, and with the options' values if asked to
        `tell`. None if the cost has no lower limit at these prices.
        """
        local = self._local
        cost = local.milp.cost + self._transposed @ prices
        if own is not None:
            cost[local.binaries] += own
        self._options: dict[int, HighsSolution] = self._recent.pop(cost.tobytes(), {})
        self._recent = dict([*self._recent.items(), (cost.tobytes(), self._options)][-RECENT:])
        for label in self._open(self._place):
            if label not in self._options:
                found = local.unlisted(cost) if label == UNLISTED else local.at(self._patterns[label], cost)
                if found.status == "unbounded":
                    return None
                self._options[label] = found
        # The multipliers are on the binaries, which count from a variable's lower bound.
        self._constant = local.milp.constant - (0.0 if own is None else float(own @ local.milp.lower[local.binaries]))
        best = self._options[UNLISTED].x
        values = np.array([self._value(label) for label in (UNLISTED, *self._listed[self._place])]) if tell else None
        return None if best is None else self.label([local.pattern(best)])[0], values

    def choose_options(self, multipliers: Sequence[Floats], exhausted: Sequence[int]) -> Choice:
        """Problems (74) and (78). Each block has a multiplier for its unlisted patterns, then one for each listed."""
        costs = [
            dict(zip((UNLISTED, *k), m.tolist(), strict=True)) for k, m in zip(self._listed, multipliers, strict=True)
        ]
        value, chosen, contribution = self._choose(costs, exhausted)
        return Choice(
            value, [np.equal(list(c), label) * 1.0 for c, label in zip(costs, chosen, strict=False)], contribution
        )

    def choose_binaries(self, multipliers: Sequence[Floats], exhausted: Sequence[int]) -> Choice:
        """Problem (65). Another block's binaries may be any but those that it has called impossible."""
        costs = []
        patterns = []
        for block, (listed, weights) in enumerate(zip(self._listed, multipliers, strict=True)):
            if block == self._place:  # Its own multipliers are in its values already.
                x = self._options[UNLISTED].x
                costs.append(dict.fromkeys((*listed, UNLISTED), 0.0))
                patterns.append({**listed, UNLISTED: () if x is None else self._local.pattern(x)})
            else:
                least, best = cheapest([{0: 0.0, 1: weight} for weight in weights.tolist()], set(listed.values()))
                costs.append({**{label: float(weights @ bits) for label, bits in listed.items()}, UNLISTED: least})
                patterns.append({**listed, UNLISTED: best})
        value, chosen, contribution = self._choose(costs, exhausted)
        return Choice(
            value, [np.array(p[label], float) for p, label in zip(patterns, chosen, strict=False)], contribution
        )

    def _choose(
        self, costs: Sequence[Mapping[int, float]], exhausted: Sequence[int]
    ) -> tuple[float, Combination, Floats]:
        options = [
            {
                label: own[label] + (self._value(label) if block == self._place else 0.0)
                for label in self._open(block)
                if label != UNLISTED or block not in exhausted
            }
            for block, own in enumerate(costs)
        ]
        value, chosen = cheapest(options, self._explored)
        return value, chosen, self._coupling @ self._options[chosen[self._place]].x if chosen else np.zeros(0)

    def _open(self, block: int) -> list[int]:
        return [*(label for label in self._listed[block] if (block, label) not in self._impossible), UNLISTED]

    def _value(self, label: int) -> float:
        return self._options[label].bound + self._constant if label in self._options else math.inf

    def _offered(self, x: Floats, ray: bool = False) -> BlockOffer:
        self._points.append(x)
        milp = self._local.milp
        return BlockOffer(
            len(self._points) - 1, float(milp.cost @ x) + (0.0 if ray else milp.constant), self._coupling @ x, ray
        )
