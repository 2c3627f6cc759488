"""The methods by name. A new one is a module, and an entry in the `METHODS` of its family's sub-package."""

from collections.abc import Iterable
from pathlib import Path

from controllers.methods.custom.algorithm import Agent
from controllers.methods.custom.controller import CONTROLLERS
from controllers.methods.spec import ALL_LIMITS, CONTINUOUS, MethodSpec
from controllers.methods.stochastic_primal import TWO_STAGE_AGENTS
from grid_models.errors import InputError, suggest
from grid_models.registries import collect_entries

METHODS: dict[str, MethodSpec] = {
    "admm": MethodSpec(
        "controllers.methods.admm.method:Admm",
        limits=ALL_LIMITS,
        ac_checked=True,
        optimality_tolerance_percent=0.1,
        refuses=("connection",),
        sites=True,
        prices_limits=True,
    ),
    "central": MethodSpec(
        "controllers.methods.central:CentralMethod",
        limits=ALL_LIMITS,
        ac_checked=True,
        optimality_tolerance_percent=0.01,
        sites=True,
        prices_limits=True,
        with_connection=MethodSpec(
            "controllers.methods.stochastic_primal.closed_loop:TwoStageCentral",
            devices=TWO_STAGE_AGENTS,
            limits=ALL_LIMITS,
            ac_checked=True,
        ),
    ),
    "envelopes": MethodSpec(
        "controllers.methods.envelopes:WithinEnvelopes",
        devices=CONTINUOUS,
        objectives=("cost",),
        limits=ALL_LIMITS,
        sites=True,
        within_envelopes=True,
    ),
    "uncontrolled": MethodSpec("controllers.methods.baselines:Uncontrolled"),
    "price-only": MethodSpec("controllers.methods.baselines:PriceOnly"),
    **collect_entries("controllers.methods", "METHODS"),
}


def find_method(name: str, agents: Iterable[str], objective: str, file: Path | None = None) -> MethodSpec:
    """The entry of a method that can do this job, or an `InputError` that names those that can.

    A name that is not one of ours is a user's own controller, from `file` if there is one.
    """
    if name not in METHODS:
        if (user_class := CONTROLLERS.find(name, file)) is None:
            near = suggest(name, [*METHODS, *CONTROLLERS.names()])
            raise InputError(f"control.method: '{name}' is not a method. {near}")
        if not issubclass(user_class, Agent):
            return MethodSpec("controllers.methods.custom.method:method_for", user_class=user_class)
        path = "controllers.methods.custom.distributed:method_for"
        spec = MethodSpec(path, devices=CONTINUOUS, limits=ALL_LIMITS, ac_checked=True, user_class=user_class)
    else:
        spec = METHODS[name]
    agents = sorted(set(agents))
    if spec.supports(agents, objective):
        return spec.variant(agents)
    if unknown := spec.unknown(agents):
        fault = f"cannot plan for {', '.join(unknown)} devices"
    else:
        fault = f"does not minimise '{objective}', only {', '.join(spec.objectives or ())}"
    able = ", ".join(other for other, candidate in METHODS.items() if candidate.supports(agents, objective))
    raise InputError(f"control.method: {name} {fault}. These would work: {able}.")
