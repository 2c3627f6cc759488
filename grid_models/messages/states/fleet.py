"""What all state messages share."""

from typing import ClassVar, Self

from pydantic import ConfigDict, Field, model_validator

from grid_models.arrays import Floats
from grid_models.messages.columns import Column, Columns, IntColumn, Matrix, Names, Phases
from grid_models.messages.message import Message
from grid_models.messages.power import FleetPower


class Signal(Message):
    """Profiles that devices depend on, such as the sun. The field that holds the signal gives their unit."""

    start_s: float = Field(allow_inf_nan=False)
    """The start of the first interval of `coming`, in seconds since 1970 UTC."""
    step_s: int | float = Field(gt=0)
    """The length of an interval, in seconds."""
    last: Column | None
    """`(profiles,)`: the values in the interval that has just ended. None at the start of a run."""
    coming: Matrix
    """`(profiles, intervals)`: the true values from now on, from which the controller makes its forecast."""
    is_forecast: bool = False
    """Whether `coming` is the sender's own forecast, which the controller then takes as it is."""

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if not self.coming.shape[1]:
            raise ValueError("coming must have at least one interval")
        if self.last is not None and len(self.last) != len(self.coming):
            raise ValueError(f"last must have one value for each of the {len(self.coming)} profiles in coming")
        return self

    def latest(self) -> Floats:
        """`(profiles,)`: the last interval's values, or at the start of a run the first one's."""
        return self.coming[:, 0] if self.last is None else self.last


class FleetState(Columns):
    """The devices that are there at the start of an interval. A fleet that has none needs only these fields."""

    # Further keys are kept, since a user's controller is shown some of them whatever the kind of device.
    model_config = ConfigDict(extra="allow")
    attribute: ClassVar[str] = "state"

    agent: str
    """Which kind of fleet plans for the devices, and so which further fields there are."""
    drawn: FleetPower
    """The fleet's `power` message of the last interval, which the controller takes off the measured load."""
    name: Names
    """By which set-points address the devices."""
    bus: IntColumn
    """Labels of `net.bus`."""
    phases: Phases | None = None
    """As in `FleetPower`."""


class UncontrollableFleetState(FleetState):
    """For devices that the controller cannot steer. Even `drawn` is empty, so they count as background load."""
