"""What an open-loop method returns."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from controllers.milp.problem import Solution

SOLVER_ACCURACY = 1e-4
"""Of the objective, or of 1 if that is more."""


class Progress(NamedTuple):
    """The best objective and bound known after a round. They are infinite until there is one."""

    round: int
    seconds: float
    objective: float
    bound: float


def gap_percent(objective: float, bound: float) -> float:
    """The distance between the two, as a share of the objective. Infinite if either is missing.

    A bound above the objective, by more than the solvers' accuracy, is a fault and shows as a negative gap.
    """
    if not (math.isfinite(objective) and math.isfinite(bound)):
        return math.inf
    distance = objective - bound
    if -SOLVER_ACCURACY * max(abs(objective), 1) <= distance <= 1e-9:
        return 0.0
    return 100 * distance / abs(objective) if objective else math.copysign(math.inf, distance)


@dataclass(frozen=True)
class BlockResult:
    """What `solve` returns.

    Args:
        solution: Values by block and variable, checked for feasibility. None if no feasible point was found.
        objective: The true cost of `solution`, in the unit of the blocks' costs. Infinite without one.
        bound: A cost that no solution is below, in the same unit. Infinite if the problem is proven to have none.
        rounds: The number of rounds that the method took.
        history: The `round`, `seconds`, `objective` and `bound`, as they improved.
        notes: Sentences for the user, such as why the method stopped early.
        details: The method's own figures, as JSON values.
        messages: The number of messages sent.
        seconds: The wall time of the solve, in seconds.
        status: "optimal" (within the gap asked for), "feasible", "infeasible" (proven) or "unsolved".
    """

    solution: Solution | None
    objective: float = math.inf
    bound: float = -math.inf
    rounds: int = 0
    history: list[Progress] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    messages: int = 0
    seconds: float = 0.0
    status: str = ""

    @property
    def gap_percent(self) -> float:
        """How far above the optimum the objective can be at most, in % of the objective."""
        return gap_percent(self.objective, self.bound)
