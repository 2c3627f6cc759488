"""The connections that close the loop."""

from collections.abc import Mapping, Sequence
from typing import Any

from mosaik.exceptions import ScenarioError

from grid_models.errors import InputError

SIM_CONFIG: dict[str, Any] = {
    name: {"python": f"mosaik_adapters:{simulator}Simulator"}
    for name, simulator in {
        "Grid": "Grid",
        "Devices": "Device",
        "Controller": "Controller",
        "Group": "Group",
        "Recorder": "Recorder",
    }.items()
} | {"Clock": {"python": "mosaik_adapters.pacing.clock:ClockSimulator"}}


def connect_loop(
    world: Any,
    grid: Any,
    fleets: Sequence[Any],
    controller: Any = None,
    recorder: Any = None,
    groups: Mapping[Any, Sequence[Any]] | None = None,
) -> None:
    """Connect controller -> fleets -> grid -> recorder, and feed states and measurements back one step later.

    Args:
        world: The mosaik world.
        grid: The grid's entity, or None to wire it by hand.
        fleets: The entities of the fleets of devices.
        controller: The controller's entity, or None if there is none or it is wired by hand.
        recorder: The recorder's entity, or None likewise.
        groups: For the entity of each `GroupSimulator`, its share of `fleets`. Those send their states to it, and not
            to the controller, and get their set-points from it.
    """

    def feed_back(source: Any, target: Any, attribute: str) -> None:
        initial = {attribute: source.extra_info.get(attribute, {})}
        world.connect(source, target, attribute, time_shifted=True, initial_data=initial)

    groups = groups or {}
    steering = {fleet.full_id: group for group, own in groups.items() for fleet in own}
    if groups and controller is None:
        raise InputError("connect_loop: groups need the controller. Give it too.")
    if len(steering) < sum(map(len, groups.values())) or steering.keys() - {fleet.full_id for fleet in fleets}:
        raise InputError("connect_loop: each fleet in groups must be one of fleets, and in only one group.")
    for group in groups:
        world.connect(group, controller, "census")
        try:
            world.connect(controller, group, "planned", weak=True)
        except ScenarioError:
            raise InputError(
                f"{group.sid}: start it and the controller, and nothing else, within `with world.group():`."
            ) from None
    for fleet in fleets:
        if grid is not None:
            world.connect(fleet, grid, "power")
            feed_back(grid, fleet, "cut_off")
        if controller is not None:
            world.connect(steering.get(fleet.full_id, controller), fleet, "set_points")
            feed_back(fleet, steering.get(fleet.full_id, controller), "state")
        if recorder is not None:
            world.connect(fleet, recorder, "record")
    if grid is not None and controller is not None:
        feed_back(grid, controller, "measurements")
        if (controller.extra_info or {}).get("plans_taps"):
            world.connect(controller, grid, "positions")
    if recorder is not None:
        for source, attribute in ((grid, "measurements"), (controller, "report")):
            if source is not None:
                world.connect(source, recorder, attribute)
