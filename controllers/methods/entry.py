"""What the registry knows of a method without importing it."""

from collections.abc import Iterable
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from controllers.methods.method import Method

ALL_LIMITS = ("voltage", "loading", "power")


@dataclass(frozen=True)
class Entry:
    path: str
    """`module:Class`, imported only when the method is used."""
    devices: tuple[str, ...] | None = None
    """The agents that it can plan for, as named in `FLEETS`. None is all."""
    objectives: tuple[str, ...] | None = None
    limits: tuple[str, ...] = ()
    """Which of `ALL_LIMITS` it knows. The others are left to the AC results."""
    ac_checked: bool = False
    """Whether it plans on `Problem.limits`, and the controller verifies and repairs its first slot by AC power flow."""
    within_percent: float | None = None
    """How near the central optimum the conformance suite must find it. None for a rule that optimises nothing."""
    written: type | None = None
    """A user's own controller, of which `path` then makes the method."""

    def load(self) -> type["Method"]:
        found = resolve_name(self.path)
        return found if self.written is None else found(self.written)

    def supports(self, agents: Iterable[str], objective: str) -> bool:
        return (self.objectives is None or objective in self.objectives) and (
            self.devices is None or set(agents) <= set(self.devices)
        )
