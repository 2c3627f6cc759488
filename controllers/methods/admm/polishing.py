"""The end of an iteration whose plan is cheap enough, but whose rows do not quite hold."""

from dataclasses import dataclass

from controllers.formulation.duality import Certificate

POLISH_GAP = 0.9
POLISH_EXCESS = 30.0
"""Polishing starts within this share of the allowed gap, if no row is exceeded by more than so many tolerances."""
POLISH_STIFFENING = (30.0, 2.0)
"""The factors on the penalty when it starts, and at least at each of its restarts."""
POLISH_ROUNDS = 100
"""It is given up after these."""
POLISH_PAUSE = 150
"""The most rounds from then until it may start again."""
POLISH_SURPRISE = 5.0
"""In allowed gaps. If the gap opens further, the prices from before were far too low, and those of polishing stay."""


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
