"""Variances that are learnt from the readings themselves."""

from grid_models.state import State

KEEP = 0.5 ** (1 / 16)
"""Evidence halves in 16 steps."""
MOST_RATIO = 25.0


class LearntVariance:
    """The sum of the squares that a source of error was found to have, over the degrees of freedom that it took.

    That is the fixed point of restricted maximum likelihood, here with forgetting.
    """

    def __init__(self, deviation: float, least_deviation: float) -> None:
        self._least = least_deviation**2
        self._squares = deviation**2
        self._freedom = 1.0

    @property
    def value(self) -> float:
        return max(self._squares / self._freedom, self._least)

    def learn(self, squares: float, freedom: float) -> None:
        """`squares` is in units of `value`."""
        if freedom > 1e-9:
            self._squares = KEEP * self._squares + self.value * min(squares, MOST_RATIO * max(freedom, 1.0))
            self._freedom = KEEP * self._freedom + freedom

    def state(self) -> State:
        return {"squares": float(self._squares), "freedom": float(self._freedom)}

    def restore(self, state: State) -> None:
        self._squares = state["squares"]
        self._freedom = state["freedom"]
