"""The methods by name, and what each supports. A new method is one module and one entry here."""

from collections.abc import Iterable
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import TYPE_CHECKING

from grid_models.errors import InputError, suggest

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

    def load(self) -> type["Method"]:
        return resolve_name(self.path)

    def supports(self, agents: Iterable[str], objective: str) -> bool:
        return (self.objectives is None or objective in self.objectives) and (
            self.devices is None or set(agents) <= set(self.devices)
        )


METHODS = {
    "admm": Entry("controllers.methods.admm.method:Admm", limits=ALL_LIMITS, ac_checked=True, within_percent=0.1),
    "central": Entry("controllers.methods.central:Central", limits=ALL_LIMITS, ac_checked=True, within_percent=0.01),
    "uncontrolled": Entry("controllers.methods.baselines:Uncontrolled"),
    "price-only": Entry("controllers.methods.baselines:PriceOnly"),
}


def find_method(name: str, agents: Iterable[str], objective: str) -> Entry:
    """The entry of a method that can do this job, or an `InputError` that names those that can."""
    if name not in METHODS:
        raise InputError(f"control.method: '{name}' is not a method. {suggest(name, METHODS)}")
    entry, agents = METHODS[name], sorted(set(agents))
    if entry.supports(agents, objective):
        return entry
    if unknown := [agent for agent in agents if entry.devices is not None and agent not in entry.devices]:
        fault = f"cannot plan for {', '.join(unknown)} devices"
    else:
        fault = f"does not minimise '{objective}', only {', '.join(entry.objectives or ())}"
    able = ", ".join(other for other, candidate in METHODS.items() if candidate.supports(agents, objective))
    raise InputError(f"control.method: {name} {fault}. These would work: {able}.")
