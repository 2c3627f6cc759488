"""A user's own controller as a method."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar

from controllers.communication.channel import Channel
from controllers.errors import SolverError
from controllers.formulation.problem import Plan, Problem
from controllers.formulation.status import Status
from controllers.methods.custom.view import View, schedules_of
from controllers.methods.method import Method
from grid_models.devices.custom.saving import Belongings
from grid_models.errors import InputError
from grid_models.messages.states.fleet import FleetState
from grid_models.state import State
from grid_models.user_code import arguments_table, failure


class CustomMethod(Method):
    user_class: ClassVar[type]
    _warned = False

    def __init__(self, channel: Channel | None = None, options: Any = None) -> None:
        super().__init__(channel, options)
        try:
            self.controller = self.user_class(**dict(self.options))
        except Exception as error:
            name = self.user_class.__name__
            raise InputError(f"control.method: {name} cannot be created. Correct {failure(error)}") from error
        self._belongings = Belongings(self.controller)

    def why_not_resumable(self) -> str | None:
        try:
            self.state()
        except TypeError as error:
            return str(error)
        return None

    def state(self) -> State:
        """Raises `TypeError` if the controller has an attribute that cannot be saved."""
        return {"attributes": self._belongings.packed(), "warned": self._warned}

    def restore(self, state: State) -> None:
        self._belongings.unpack(state["attributes"])
        self._warned = state["warned"]

    def planner(self, states: Sequence[FleetState]) -> Callable[[Problem], Plan]:
        return partial(self.plan, states=states)

    def plan(self, problem: Problem, states: Sequence[FleetState] = ()) -> Plan:
        """`states` are the messages of the problem's fleets, from which the view describes the devices."""
        try:
            return Plan(schedules_of(problem, self.controller.step(View(problem, states))), Status.UNCHECKED)
        except Exception as error:
            # The fallback draws a plausible curve, which in a notebook would pass for the controller's own.
            if not self._warned:
                name = self.user_class.__name__
                self._warned = True
                logging.getLogger("gridloop").warning("%s.step failed, so devices fall back: %s", name, failure(error))
            raise SolverError(failure(error)) from error


def method_for(user_class: type) -> type[Method]:
    return type(
        user_class.__name__, (CustomMethod,), {"user_class": user_class, "Options": arguments_table(user_class)}
    )
