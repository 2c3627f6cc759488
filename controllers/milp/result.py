"""What an open-loop method returns."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from controllers.milp.problem import Solution


class Progress(NamedTuple):
    """The best objective and bound known after a round. They are infinite until there is one."""

    round: int
    seconds: float
    objective: float
    bound: float


def gap_percent(objective: float, bound: float) -> float:
    """The distance between the two, as a share of the objective. Infinite if either is missing."""
    if not (math.isfinite(objective) and math.isfinite(bound)):
        return math.inf
    distance = objective - bound
    return 0.0 if distance <= 1e-9 else 100 * distance / abs(objective) if objective else math.inf


@dataclass(frozen=True)
class BlockResult:
    solution: Solution | None
    """Values by block and variable, checked for feasibility. None if no feasible point was found."""
    objective: float = math.inf
    """The true cost of `solution`."""
    bound: float = -math.inf
    """No solution costs less. Infinite if the problem is proven to have none."""
    rounds: int = 0
    history: list[Progress] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    """The method's own figures, as JSON values."""
    messages: int = 0
    seconds: float = 0.0
    status: str = ""
    """`optimal` (within the gap asked for), `feasible`, `infeasible` (proven) or `unsolved`."""

    @property
    def gap_percent(self) -> float:
        """How far above the optimum the objective can be at most."""
        return gap_percent(self.objective, self.bound)
