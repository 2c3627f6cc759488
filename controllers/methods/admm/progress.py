"""How well a plan keeps its rows, and whether what it exceeds them by could matter.

A row's tolerance says what is safe for the grid, but not what a plan gains by using it. Where a limit leaves almost no
room, one tolerance can serve a need that would go unmet, and so lower the cost by far more than the gap.
"""

import numpy as np

from controllers.formulation.problem import Problem
from grid_models.arrays import Floats

SHARE_OF_EFFECT = 0.002
"""A row may be exceeded by this share of all that the devices move it, in either direction."""
FINEST = 0.005
"""In tolerances: an excess that no share of the effect forbids."""
MOST_WORTH = 10.0
"""In allowed gaps: the most that all excesses may be worth at the multipliers."""
RELIEF_PRECISION = 0.25
"""In tolerances: the excess that the first stage may leave. Its answer then lies within the bounds of the second."""


class RowProgress:
    """The hard rows at `totals`."""

    def __init__(self, problem: Problem, totals: Floats) -> None:
        self._problem = problem
        self._totals = totals
        limits = problem.limits
        excess = self._excess = limits.hard_excess(totals)
        priced = limits.multipliers > 0
        self.unused = float(limits.multipliers[priced] @ np.maximum(-excess[priced], 0.0))
        """The worth of the room that priced rows leave."""
        self.worst = self._worst_row = float((excess / limits.tolerance).max(initial=0.0))
        """The largest excess in tolerances, of a row or of a site's connection."""
        if (meters := problem.objective.meters) is not None:
            self.worst = max(self.worst, meters.worst_excess(totals))

    def imprecision(self, multipliers: Floats, allowed_gap: float) -> float:
        """At most 1 if the excesses are too small to show in the cost.

        The `multipliers` alone do not tell. While an excess is tiny, its price climbs too slowly to show its worth.
        """
        limits = self._problem.limits
        if limits.compliance is not None:
            return self._worst_row / RELIEF_PRECISION
        excess = self._excess
        priced = multipliers > 0
        by_worth = float(multipliers[priced] @ np.maximum(excess[priced], 0.0)) / (MOST_WORTH * allowed_gap)
        if self._worst_row <= FINEST:
            return by_worth
        moved = self._totals - self._problem.idle_totals
        finest = FINEST * limits.tolerance
        # The net effect is no more than the whole, and clears most rows at less cost.
        doubtful = excess > np.maximum(SHARE_OF_EFFECT * np.abs(limits.groups.times(moved)), finest)
        rows = np.flatnonzero(doubtful.any(axis=1))
        allowed = np.maximum(SHARE_OF_EFFECT * (np.abs(limits.matrix[rows]) @ np.abs(moved)), finest[rows])
        return max(float((excess[rows] / allowed).max(initial=0.0)), by_worth)
