"""What keeps a slow method's plan near the point at which the rows were last made exact."""

from dataclasses import dataclass

import numpy as np

from controllers.formulation.limits.linear import Limits
from grid_models.arrays import Floats

PROBE = 0.1
"""Of the ratings: the move along which the rows' curvature is measured."""
CURVATURE_SHARE = 0.2
"""Of that curvature. All ports move together in the probe, and the rows bend far less in any other direction."""
LEAST_CURVATURE = 1e-4
"""Of a row's steepest slope, for a move of one rating. Stiffening then also ends a cycle that no curvature explains."""


@dataclass(frozen=True)
class Damping:
    """A proximal term on the totals: `stiffness * (totals - centre)^2 / (2 rating)`, summed over ports and slots.

    Linear rows miss the losses of devices that offset each other. Where rows are dear, a plan makes large moves of that
    kind for a slight gain, and each correction then breaks it. This term charges for them about what the AC flow will.
    It is zero at a plan that has stopped moving, and is no part of any cost or bound.
    """

    centre: Floats
    """`(ports, slots)`"""
    stiffness: Floats
    """`(slots,)`, in the unit of a penalty parameter."""
    per_rating: Floats
    """`(ports,)`: one over the sum of the ratings, and zero at a port with none."""

    @classmethod
    def around(
        cls, totals: Floats, limits: Limits, multipliers: Floats, rating: Floats, factor: float = 1.0
    ) -> "Damping | None":
        """From the curvature of the rows at `totals`, weighted by their `multipliers`. None if all are zero."""
        if not multipliers.any():
            return None
        curvature = limits.second_difference(totals, PROBE * rating[:, None]) / (PROBE**2 * rating.sum())
        least = LEAST_CURVATURE * np.abs(limits.matrix).max(axis=1, keepdims=True)
        stiffness = factor * (multipliers * np.maximum(CURVATURE_SHARE * curvature, least)).sum(axis=0)
        per_rating = np.divide(1.0, rating, out=np.zeros(len(rating)), where=rating > 0)
        return cls(totals.copy(), stiffness, per_rating)

    @property
    def weights(self) -> Floats:
        """`(ports, slots)`: the term's second derivatives."""
        return np.outer(self.per_rating, self.stiffness)

    def gradient(self, totals: Floats) -> Floats:
        return self.weights * (totals - self.centre)
