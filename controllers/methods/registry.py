"""The methods by name. A new one is a module, and an entry in the `METHODS` of its family's sub-package."""

from collections.abc import Iterable
from pathlib import Path

from controllers.methods.entry import ALL_LIMITS, Entry
from controllers.methods.own.controller import CONTROLLERS
from controllers.methods.stochastic import TWO_STAGE_AGENTS
from grid_models.errors import InputError, suggest
from grid_models.families import gathered

METHODS: dict[str, Entry] = {
    "admm": Entry(
        "controllers.methods.admm.method:Admm", limits=ALL_LIMITS, ac_checked=True, within_percent=0.1, connected=()
    ),
    "central": Entry(
        "controllers.methods.central:Central",
        limits=ALL_LIMITS,
        ac_checked=True,
        within_percent=0.01,
        connected=TWO_STAGE_AGENTS,
    ),
    "uncontrolled": Entry("controllers.methods.baselines:Uncontrolled"),
    "price-only": Entry("controllers.methods.baselines:PriceOnly"),
    **gathered("controllers.methods", "METHODS"),
}


def find_method(name: str, agents: Iterable[str], objective: str, file: Path | None = None) -> Entry:
    """The entry of a method that can do this job, or an `InputError` that names those that can.

    A name that is not one of ours is a user's own controller, from `file` if there is one.
    """
    if name not in METHODS:
        if (written := CONTROLLERS.find(name, file)) is None:
            near = suggest(name, [*METHODS, *CONTROLLERS.names()])
            raise InputError(f"control.method: '{name}' is not a method. {near}")
        return Entry("controllers.methods.own.method:method_for", written=written)
    entry, agents = METHODS[name], sorted(set(agents))
    if entry.supports(agents, objective):
        return entry
    if unknown := entry.unknown(agents):
        fault = f"cannot plan for {', '.join(unknown)} devices"
    else:
        fault = f"does not minimise '{objective}', only {', '.join(entry.objectives or ())}"
    able = ", ".join(other for other, candidate in METHODS.items() if candidate.supports(agents, objective))
    raise InputError(f"control.method: {name} {fault}. These would work: {able}.")
