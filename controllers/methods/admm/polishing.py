"""The end of an iteration whose plan is cheap enough, but whose rows do not quite hold."""

from dataclasses import dataclass

import numpy as np

from controllers.formulation import duality
from controllers.formulation.problem import Problem
from grid_models.arrays import Floats

POLISH_GAP = 0.9
POLISH_EXCESS = 30.0
"""Polishing starts within this share of the allowed gap, if no row is exceeded by more than so many tolerances."""
POLISH_STIFFENING = (30.0, 2.0)
"""The factors on the penalty when it starts, and at least at each of its restarts."""
POLISH_ROUNDS = 100
"""It is given up after these."""


@dataclass(frozen=True)
class Certificate:
    """The rows' `multipliers` and the objective's `duals`. By weak duality any such pair bounds the optimum."""

    problem: Problem
    multipliers: Floats
    duals: Floats

    def fitted(self) -> Floats:
        """The multipliers on the rows as they are now."""
        return np.minimum(duality.fitted(self.multipliers, self.problem), self.problem.excess_prices())

    def prices(self) -> Floats:
        """`(ports, slots)`: those at which the agents are asked for the least that they could pay."""
        return self.problem.objective.price + duality.price_adder(self.problem, self.fitted(), self.duals)

    def constant(self, totals: Floats) -> float:
        """What the bound on a plan with these `totals` subtracts from their answers."""
        return duality.dual_constant(self.problem, self.fitted(), self.duals, totals)


@dataclass(frozen=True)
class Polishing:
    """A phase in which only the rows matter, as in PDLP's feasibility polishing (Applegate et al., 2025).

    While a price creeps towards the level at which some device gives way, a small excess can last for hundreds of
    rounds. A high penalty removes it in a few, and hardly moves the cost. It spoils the prices, so those from before
    are kept as the `certificate`, with the `penalty` to go back to.
    """

    certificate: Certificate
    penalty: float
    first_round: int
