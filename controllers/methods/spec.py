"""What the registry knows of a method without importing it."""

from collections.abc import Iterable
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from controllers.methods.method import Method

ALL_LIMITS = ("voltage", "loading", "power")
CONTINUOUS = ("ev", "v2g", "commuter", "battery", "pv", "wind", "curtailable", "thermal", "memoryless", "own")
"""The agents that each stand for one device, and whose plans need no rounding."""


@dataclass(frozen=True)
class MethodSpec:
    path: str
    """`module:Class`, imported only when the method is used."""
    devices: tuple[str, ...] | None = None
    """The agents that it can plan for, as named in `FLEETS`. None is all."""
    objectives: tuple[str, ...] | None = None
    limits: tuple[str, ...] = ()
    """Which of `ALL_LIMITS` it knows. The others are left to the AC results."""
    ac_checked: bool = False
    """Whether it plans on `Problem.limits`, and the controller verifies and repairs its first slot by AC power flow."""
    optimality_tolerance_percent: float | None = None
    """How near the central optimum the conformance suite must find it. None for a rule that optimises nothing."""
    refuses: tuple[str, ...] = ()
    """The agents that it cannot plan for, where `devices` is all."""
    with_connection: "MethodSpec | None" = None
    """The method that runs under its name when one of the agents is a grid connection with prices of its own."""
    balanced_only: bool = False
    """Whether it reads the grid as a balanced one. On an unbalanced plant it plans on the balanced equivalent."""
    sites: bool = False
    """Whether it plans for sites. It then gets `GridForecast.sites`, and a bus has a node for each site there."""
    within_envelopes: bool = False
    """Whether the sites' limits that it gets are their operating envelopes. Every device must then be in a site."""
    foresight: bool = False
    """Whether it is told the whole run beforehand. Its window then ends with the run, which must be a scenario's."""
    prices_limits: bool = False
    """Whether it leaves the optimal multipliers in `Problem.limits`, from which the congestion prices follow."""
    user_class: type | None = None
    """A user's own controller, of which `path` then makes the method."""

    def load(self) -> type["Method"]:
        found = resolve_name(self.path)
        return found if self.user_class is None else found(self.user_class)

    def supports(self, agents: Iterable[str], objective: str) -> bool:
        return (self.objectives is None or objective in self.objectives) and not self.unknown(agents)

    def variant(self, agents: Iterable[str]) -> "MethodSpec":
        """The method that plans for these agents under this one's name."""
        return self.with_connection if self.with_connection is not None and "connection" in agents else self

    def unknown(self, agents: Iterable[str]) -> list[str]:
        """Those of `agents` that it cannot plan for together."""
        present = set(agents)
        spec = self.variant(present)
        return sorted(present & set(spec.refuses) if spec.devices is None else present - set(spec.devices))
