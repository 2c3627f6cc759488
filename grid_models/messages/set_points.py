"""What a controller tells a fleet."""

from typing import ClassVar, Self

from pydantic import ConfigDict, Field, field_validator, model_validator

from grid_models.messages.columns import Columns, Names
from grid_models.messages.message import Readings


class FleetSetPoints(Columns):
    """For one interval. Consumption is positive. NaN, which travels as None, is no set-point.

    A message without any list still says that a controller is in charge of the fleet.
    """

    model_config = ConfigDict(populate_by_name=True)
    attribute: ClassVar[str] = "set_points"
    with_gaps: ClassVar[tuple[str, ...]] = ("p_kw", "q_kvar")

    name: Names | None = None
    """The devices that the other lists are for."""
    p_kw: Readings | None = None
    """The active power, in kW."""
    q_kvar: Readings | None = None
    """The reactive power, in kvar."""
    zero_order_hold: bool | None = Field(default=None, validation_alias="held", serialization_alias="held")
    """Whether a device keeps this power while it can. Otherwise it is the mean over the interval."""

    @field_validator("p_kw", "q_kvar")
    @classmethod
    def _flat(cls, values: Readings | None) -> Readings | None:
        if values is not None and values.ndim != 1:
            raise ValueError("it must be a list of numbers")
        return values

    @model_validator(mode="after")
    def _named(self) -> Self:
        if self.name is None and any(values is not None and len(values) for values in (self.p_kw, self.q_kvar)):
            raise ValueError("it lacks name, which says whose set-points these are")
        return self
