"""What the controller and the devices are built from, for a method that knows the whole run beforehand."""

from controllers.methods.registry import METHODS
from grid_models.errors import InputError
from grid_models.tables.time import MOST_SLOTS
from scenarios.scenario import Scenario

MOST_POWERS = 5_000_000
"""Devices times steps. The central model takes a few hundred bytes for each."""

_IMPERFECTIONS = ("forecast", "step", "estimator", "model", "correct_every")


def has_foresight(scenario: Scenario) -> bool:
    spec = METHODS.get(scenario.control.method)
    return spec is not None and spec.foresight


def with_foresight(scenario: Scenario, notes: list[str]) -> Scenario:
    """The same plant, under a controller with a horizon as long as the run and nothing that is imperfect."""
    control = scenario.control
    time = scenario.time
    if scenario.has_hardware:
        raise InputError(f"control.method: {control.method} cannot know what hardware will do. Choose another.")
    if (steps := time.timeline().steps) > MOST_SLOTS:
        raise InputError(
            f"time.duration: {control.method} plans all {steps:,} steps at once, and its limit is {MOST_SLOTS:,}. "
            "Shorten it, or lengthen time.step."
        )
    ideal = type(control)()
    exact = {key: value for key, value in ideal if key in _IMPERFECTIONS and getattr(control, key) != value}
    tables = {"metering": None, "communication": type(scenario.communication)()}
    unused = [f"control.{key}" for key in exact] + [
        f"[{k}]" for k, table in tables.items() if getattr(scenario, k) != table
    ]
    if unused:
        notes.append(
            f"{control.method} knows everything and acts in every step, so it does not use {', '.join(unused)}."
        )
    if any(event.kind in ("load", "line_out") for event in scenario.event):
        notes.append(f"{control.method} does not foresee unannounced events, so another method may cost less.")
    changed = {"time": time.model_copy(update={"horizon": time.duration}), "control": control.model_copy(update=exact)}
    return scenario.model_copy(update=changed | tables)


def check_size(scenario: Scenario, devices: int) -> None:
    """`devices` counts each session of a vehicle."""
    if devices * (steps := scenario.time.timeline().steps) > MOST_POWERS:
        raise InputError(
            f"control.method: {scenario.control.method} would plan {devices:,} devices and sessions over {steps:,} "
            f"steps at once, and its limit is {MOST_POWERS:,} powers. Shorten time.duration, or lengthen time.step."
        )
