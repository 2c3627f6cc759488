"""What every coordination method is."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from controllers.communication.channel import Channel
from controllers.problem import Plan, Problem
from grid_models.tables.table import Table


class Method(ABC):
    """Makes a plan at every step. One object lives through a run, so it may keep what warms its next start."""

    Options: ClassVar[type[Table]] = Table
    """The keys that `[control.options]` may hold."""
    in_charge: ClassVar[bool] = True
    """Whether the devices are told the plan. If not, it is only what they are expected to do."""

    def __init__(self, channel: Channel | None = None, options: Any = None) -> None:
        self.channel = channel or Channel()
        self.options: Any = self.Options.parse(options, "control.options")

    @abstractmethod
    def plan(self, problem: Problem) -> Plan:
        """Raises `SolverError` if there is no plan to give."""
