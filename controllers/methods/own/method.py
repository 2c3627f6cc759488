"""A user's own controller as a method."""

import logging
from typing import Any, ClassVar

from controllers.communication.channel import Channel
from controllers.methods.method import Method
from controllers.methods.own.view import View, schedules_of
from controllers.problem import Plan, Problem, SolverError
from grid_models.errors import InputError
from grid_models.user_code import arguments_table, failure


class OwnMethod(Method):
    written: ClassVar[type]
    _warned = False

    def __init__(self, channel: Channel | None = None, options: Any = None) -> None:
        super().__init__(channel, options)
        try:
            self.controller = self.written(**dict(self.options))
        except Exception as error:
            name = self.written.__name__
            raise InputError(f"control.method: {name} cannot be created. Correct {failure(error)}") from error

    def plan(self, problem: Problem) -> Plan:
        try:
            return Plan(schedules_of(problem, self.controller.step(View(problem))), "unchecked")
        except Exception as error:
            # The fallback draws a plausible curve, which in a notebook would pass for the controller's own.
            if not self._warned:
                name, self._warned = self.written.__name__, True
                logging.getLogger("gridloop").warning("%s.step failed, so devices fall back: %s", name, failure(error))
            raise SolverError(failure(error)) from error


def method_for(written: type) -> type[Method]:
    return type(written.__name__, (OwnMethod,), {"written": written, "Options": arguments_table(written)})
