"""What every coordination method is."""

import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from typing import Any, ClassVar, TypeVar

from controllers.communication.channel import Channel
from controllers.formulation.problem import Plan, Problem
from grid_models.messages.states.fleet import FleetState
from grid_models.state import State
from grid_models.tables.table import Table

Held = TypeVar("Held")


class Method(ABC):
    """Makes a plan at every step. One object lives through a run, so it may keep what warms its next start."""

    Options: ClassVar[type[Table]] = Table
    """The keys that `[control.options]` may hold."""
    sends_set_points: ClassVar[bool] = True
    """Whether the devices are told the plan. If not, it is only what they are expected to do."""
    handles_integers: ClassVar[bool] = False
    """Whether its plans are ones that on/off devices can follow. If not, an `ac_checked` plan is rounded."""
    patience = 1.0
    """The share of its usual most rounds that an iterative method may take. Lower for a plan that is only a trial."""
    _held: ExitStack | None = None

    def __init__(self, channel: Channel | None = None, options: Any = None) -> None:
        self.channel = channel or Channel()
        self.options: Any = self.Options.parse(options, "control.options")

    def why_not_resumable(self) -> str | None:
        """What it keeps from step to step that `state` cannot give, such as a solver's model. None if nothing."""
        return None

    def state(self) -> State:
        """What it keeps from step to step, for a checkpoint. A method that keeps anything overrides this."""
        return {}

    def restore(self, state: State) -> None:  # noqa: B027 (most methods keep nothing)
        """Go on from the `state` of a method with the same options."""

    def hold(self, resource: AbstractContextManager[Held]) -> Held:
        """Enter something that lasts as long as the run, such as a cluster."""
        if self._held is None:
            self._held = ExitStack()
            weakref.finalize(self, self._held.close)
        return self._held.enter_context(resource)

    def close(self) -> None:
        if self._held is not None:
            self._held.close()

    def planner(self, states: Sequence[FleetState]) -> Callable[[Problem], Plan]:
        """`plan`, for a step at which the problem's fleets sent `states`. Only a user's controller looks at those."""
        return self.plan

    @abstractmethod
    def plan(self, problem: Problem) -> Plan:
        """Raises `SolverError` if there is no plan to give."""
