"""A user's own controller as a method."""

import logging
from typing import Any, ClassVar

from controllers.communication.channel import Channel
from controllers.errors import SolverError
from controllers.formulation.problem import Plan, Problem
from controllers.formulation.status import Status
from controllers.methods.custom.view import View, schedules_of
from controllers.methods.method import Method
from grid_models.errors import InputError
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

    def plan(self, problem: Problem) -> Plan:
        try:
            return Plan(schedules_of(problem, self.controller.step(View(problem))), Status.UNCHECKED)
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
