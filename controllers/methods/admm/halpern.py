"""The coordinator's part of Halpern's iteration, from one restart to the next."""

import numpy as np

from grid_models.arrays import Floats
from grid_models.compiling import kernel

SHORTEST_RUN = 6
LONGEST_RUN = 50
"""Rounds between restarts. Late in a slow iteration runs grow longer again, to outlast its oscillations."""


class HalpernRun:
    """The point and the anchor, as totals and as a price adder. `weight`, `(ports,)`, is the sum of the ratings."""

    def __init__(self, totals: Floats, price_adder: Floats, weight: Floats) -> None:
        self._anchor = totals, price_adder
        self._weight = weight
        self.totals = totals.copy()
        self.price_adder = price_adder.copy()
        self.age = 0
        self._residual = self._first_residual = self._checked_residual = np.inf

    @property
    def halpern_weight(self) -> float:
        """The anchor's share in the next point."""
        return 1 / (self.age + 2)

    def advance(self, totals: Floats, price_adder: Floats, penalty: float, agents_square: float) -> float:
        """Reflect the point in a round's answers. `agents_square` is the agents' part of the step's squared length.

        Returns that length, in the norm in which the iteration does not expand.
        """
        crossed, size = _advance_point(
            totals, price_adder, self.totals, self.price_adder, *self._anchor, self.halpern_weight, self._weight
        )
        self._residual = max(agents_square - 2 * crossed + size / penalty, 0.0) ** 0.5
        if not self.age:
            self._first_residual = self._checked_residual = self._residual
        self.age += 1
        return self._residual

    def repriced(self, price_adder: Floats) -> float:
        """The weighted square of how far these prices are from the anchor's."""
        change = price_adder - self._anchor[1]
        return float(np.vdot(change * self._weight[:, None], change))

    def is_over(self, rounds: int) -> bool:
        """Whether the steps have shrunk enough, have grown since the last call, or are too many of all `rounds`."""
        grown = self._residual > self._checked_residual
        self._checked_residual = self._residual
        if self.age < SHORTEST_RUN:
            return False
        shrunk = self._residual / max(self._first_residual, 1e-300)
        long = self.age >= min(0.36 * rounds, max(LONGEST_RUN, 0.12 * rounds))
        return shrunk <= 0.2 or (shrunk <= 0.8 and grown) or long


@kernel(allocates=False, fastmath={"reassoc", "contract"})
def _advance_point(
    totals: Floats,
    price_adder: Floats,
    point_totals: Floats,
    point_adder: Floats,
    anchor_totals: Floats,
    anchor_adder: Floats,
    halpern_weight: float,
    weight: Floats,
) -> tuple[float, float]:
    """Mirror the point in place. Returns the product of both changes, and the weighted square of the price adder's."""
    crossed = 0.0
    size = 0.0
    for port in range(len(weight)):
        powers = point_totals[port]
        prices = point_adder[port]
        square = 0.0
        for slot in range(len(powers)):
            moved = totals[port, slot] - powers[slot]
            repriced = price_adder[port, slot] - prices[slot]
            crossed += moved * repriced
            square += repriced * repriced
            powers[slot] = (1 - halpern_weight) * (totals[port, slot] + moved) + halpern_weight * anchor_totals[
                port, slot
            ]
            prices[slot] = (1 - halpern_weight) * (price_adder[port, slot] + repriced) + halpern_weight * anchor_adder[
                port, slot
            ]
        size += weight[port] * square
    return crossed, size
