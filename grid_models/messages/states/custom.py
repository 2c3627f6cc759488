"""The states of devices that users write."""

from typing import Any

import pandas as pd
from pydantic import field_validator

from grid_models.messages.states.fleet import FleetState


class CustomFleetState(FleetState):
    """Instances of subclasses of `Device`."""

    model: list[str]
    """The name of each device's class, which the controller's process must have."""
    attributes: list[dict[str, Any]]
    """Each device's attributes as JSON values, in the units that its class gives them."""
    zone: str
    """The time zone in which the devices read the clock, such as "Europe/Berlin"."""

    @field_validator("zone")
    @classmethod
    def _known_zone(cls, zone: str) -> str:
        try:
            pd.Timestamp(0, tz=zone)
        except (LookupError, ValueError, OSError):
            raise ValueError(f"there is no time zone '{zone}'") from None
        return zone
