"""The connections that close the loop."""

from collections.abc import Sequence
from typing import Any

SIM_CONFIG: dict[str, Any] = {
    name: {"python": f"mosaik_adapters:{simulator}Simulator"}
    for name, simulator in {
        "Grid": "Grid",
        "Devices": "Device",
        "Controller": "Controller",
        "Recorder": "Recorder",
    }.items()
} | {"Clock": {"python": "mosaik_adapters.pacing.clock:ClockSimulator"}}


def connect_loop(world: Any, grid: Any, fleets: Sequence[Any], controller: Any = None, recorder: Any = None) -> None:
    """Connect controller -> fleets -> grid -> recorder, and feed states and measurements back one step later.

    Args:
        world: The mosaik world.
        grid: The grid's entity, or None to wire it by hand.
        fleets: The entities of the fleets of devices.
        controller: The controller's entity, or None if there is none or it is wired by hand.
        recorder: The recorder's entity, or None likewise.
    """

    def feed_back(source: Any, target: Any, attribute: str) -> None:
        initial = {attribute: source.extra_info.get(attribute, {})}
        world.connect(source, target, attribute, time_shifted=True, initial_data=initial)

    for fleet in fleets:
        if grid is not None:
            world.connect(fleet, grid, "power")
            feed_back(grid, fleet, "cut_off")
        if controller is not None:
            world.connect(controller, fleet, "set_points")
            feed_back(fleet, controller, "state")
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
