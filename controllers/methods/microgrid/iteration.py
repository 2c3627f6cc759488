"""What the two algorithms share: their agents, their predictor and their voltage multipliers."""

from abc import ABC, abstractmethod

import numpy as np

from controllers.methods.device_steps import step_each
from controllers.methods.microgrid.control_problem import ControlProblem
from controllers.methods.microgrid.neighbourhood import Neighbourhood
from controllers.methods.microgrid.predictors import Predictor
from grid_models.arrays import Floats


class MicrogridIteration(ABC):
    """One plan of one algorithm. With `published`, steps follow the thesis's rule and not ours."""

    def __init__(self, task: ControlProblem, talk: Neighbourhood, predictor: Predictor, published: bool) -> None:
        self.task = task
        self.talk = talk
        self.predictor = predictor
        self.published = published
        self.problem = task.problem
        self.grid = task.grid
        self.multipliers = {"voltage": np.zeros((2, len(self.grid), self.problem.slots))}
        """Each `(2, agents, slots)`, the upper limit's first. A warm start may replace them."""
        self.start = list(self.problem.start or [fleet.safe() for fleet in self.problem.fleets])
        self.pace = talk.pace * predictor.resolved(talk)

    @abstractmethod
    def advance(self) -> None:
        """One outer iteration."""

    @abstractmethod
    def schedules(self) -> list[Floats]:
        """The plan as it stands, within every device's own limits."""

    @abstractmethod
    def distance(self) -> float:
        """As an observer: how much the objective may yet fall. Infinite while a limit is broken."""

    def voltage_steps(self) -> Floats:
        """`(agents, 1)`: ours. With them the multipliers' stiffest mode settles in one step, and none overshoots."""
        return self.task.curvature / (2 * self.grid.overlap * np.diag(self.grid.impedance)[:, None])

    def within_limits(self, wanted: list[Floats]) -> list[Floats]:
        """Each device's nearest feasible schedule. One that belongs to no agent takes its best at the energy price."""
        problem = self.problem
        schedules = []
        prices = problem.by_node(np.zeros((problem.ports, problem.slots)))
        prices[0] = self.task.energy_price
        for fleet, x in zip(problem.fleets, wanted, strict=True):
            # So short a step that costs have no say, and so dear a need that it counts as a limit.
            steps = 1e-6 * fleet.rating_kw / problem.price_level
            schedules.append(
                step_each(fleet, np.ascontiguousarray(x), 0 * prices, steps, 1e8 * problem.shortfall_penalty)
            )
            if (alone := self.task.agent[fleet.node] < 0).any():
                schedules[-1][alone] = fleet.best_response(prices, problem.shortfall_penalty)[alone]
        return schedules
