"""What a controller is told in place of states, when groups of agents keep those."""

from typing import ClassVar

from pydantic import Field

from grid_models.messages.columns import Names
from grid_models.messages.message import Message
from grid_models.messages.states.fleet import FleetState, Signal


class FleetCensus(FleetState):
    """Which devices of a fleet are there, and where. `drawn` has one entry for each bus and its phases."""

    attribute: ClassVar[str] = "census"

    group: Names
    """Each device's group of agents."""
    signals: dict[str, Signal]
    """The fleet's profiles, such as the sun, that the controller is to forecast."""
    forecasts_itself: bool
    """Whether the fleet has a forecast of its own, which it keeps."""


class Census(Message):
    """From a group's simulator to the controller."""

    attribute: ClassVar[str] = "census"

    start_s: float = Field(allow_inf_nan=False)
    """The start of the control step, in seconds since 1970 UTC."""
    step_s: int
    """Its length, in seconds."""
    address: str
    """Where the simulator takes the coordinator's calls, as "HOST:PORT"."""
    key: str
    """The secret that a caller must prove to know."""
    fleets: dict[str, FleetCensus]
    """By the full id of the entity that sent the state."""
