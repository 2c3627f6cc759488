"""The coordinator of the exact methods: it raises the bound, prices the candidates, and cuts them off."""

import math
import time
from collections.abc import Iterable
from itertools import count
from typing import TYPE_CHECKING, Any

import numpy as np

from controllers.methods.exact.ascent import Ascent, Relaxed
from controllers.methods.exact.calls import Calls
from controllers.methods.exact.cheapest import Combination
from controllers.methods.exact.programmes import Programmes, tolerance
from controllers.methods.exact.relaxations import Auxiliary
from controllers.methods.exact.rows import survey
from controllers.methods.resource_contraction.exchange import Interrupted
from controllers.milp.result import Progress, gap_percent
from grid_models.arrays import Floats

if TYPE_CHECKING:
    from controllers.methods.exact.method import Exact


class _Closed(Exception):
    """The bounds have met."""


class ExactSearch:
    def __init__(self, calls: Calls, options: "Exact") -> None:
        self._calls = calls
        self._options = options
        self._began = time.perf_counter()
        self.upper = math.inf
        self.lower = -math.inf
        self.improvements = 0
        """The blocks keep their part of each better solution, and the last of this many is the answer."""
        self.history: list[Progress] = []
        self.details: dict[str, Any] = {"relaxation": None, "start_bound": None, "iterations": 0, "explored": 0}
        self._explored: set[Combination] = set()
        self._uncut: list[Combination] = []

    def run(self, lower: Floats, upper: Floats) -> str | None:
        """Given the limits of the shared rows. Returns what stopped it, unless the bounds met."""
        try:
            self._search(lower, upper)
        except _Closed:
            return None
        except Interrupted as reason:
            return str(reason)
        return "the limit on iterations"

    def _search(self, lower: Floats, upper: Floats) -> None:
        calls = self._calls
        options = self._options
        if (rows := survey(calls, lower, upper, options.tighten)) is None:
            return self._bound(math.inf)
        binaries = calls.all("encode")
        self._programmes = Programmes(calls, rows, options.admm_rounds)

        # Algorithm 5: the relaxation, then dual decomposition with nothing cut off.
        relaxed = self._programmes.solve([None] * calls.blocks, np.zeros(len(lower)), report=self._bound)
        self.details["relaxation"] = self.details["start_bound"] = relaxed.bound
        self._bound(relaxed.bound)
        self._prices = relaxed.prices
        ascent = Ascent(rows, relaxed.prices, options.price_step, options.consensus_step)
        plain = Auxiliary(calls, rows, relaxed.prices)
        ascent.multipliers = plain.first_multipliers()
        for point in ascent.climb(plain.relax, options.start_steps, options.start_steps, lambda: self.upper):
            self.details["start_bound"] = max(self.details["start_bound"], point.value)
            self._bound(point.value)
            self._explore(plain.candidates(point))

        # Algorithms 6 to 8.
        restricted = options.relaxation(calls, rows, relaxed.prices, binaries)
        ascent.multipliers = restricted.first_multipliers()
        for iteration in count(1) if options.iterations is None else range(1, options.iterations + 1):
            self.details["iterations"] = iteration
            ascent.multipliers = restricted.cut(self._uncut, self._programmes.impossible, ascent.multipliers)
            self._uncut = []
            points: list[Relaxed] = []
            for point in ascent.climb(restricted.relax, *options.schedule(), lambda: self.upper):
                self._bound(point.value)
                points.append(point)
            # The thesis takes the last step's candidates. Those of the best step are what holds the bound down.
            best = max(points, key=lambda point: point.value)
            self._explore(restricted.candidates(best))
            if best is not points[-1]:
                self._explore(restricted.candidates(points[-1]))

    def _explore(self, candidates: Iterable[Combination]) -> None:
        """Algorithm 4."""
        for labels in candidates:
            if labels in self._explored:
                continue
            found = self._programmes.solve(labels, self._prices, self.upper - tolerance(self.upper))
            self._explored.add(labels)
            self._uncut.append(labels)
            self.details["explored"] += 1
            if found.cost < self.upper:
                self._calls.each("keep", [(weights,) for weights in found.weights])
                self.upper = found.cost
                self._prices = found.prices
                self.improvements = self.improvements + 1
                self._record()

    def _bound(self, value: float) -> None:
        """`value` holds for all that is not cut off, and nothing that is costs less than the best solution."""
        if value > self.lower:
            self.lower = value
            self._record()

    def _record(self) -> None:
        if self.lower >= self.upper - tolerance(self.upper):
            self.lower = self.upper
        rounds = self._calls.channel.traffic.rounds
        self.history.append(Progress(rounds, time.perf_counter() - self._began, self.upper, self.lower))
        if self.lower == self.upper or gap_percent(self.upper, self.lower) <= self._options.gap_percent:
            raise _Closed
