"""The `[simulators]` table."""

from typing import Any, Self

from pydantic import field_validator, model_validator

from grid_models.tables.table import Duration, Table
from mosaik_adapters.addresses import Address


class PlaceTable(Table):
    """Where one simulator runs. With neither key, in the run's own process."""

    cmd: bool = False
    connect: Address | None = None

    @field_validator("cmd", mode="before")
    @classmethod
    def _no_command_line(cls, value: Any) -> Any:
        if not isinstance(value, bool):
            raise ValueError(
                "a scenario file cannot name a command line. Write cmd = true, and Gridloop starts its own simulator"
            )
        return value

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if self.cmd and self.connect is not None:
            raise ValueError("give either cmd or connect")
        return self


class SimulatorsTable(Table):
    grid: PlaceTable | None = None
    devices: PlaceTable | None = None
    controller: PlaceTable | None = None
    recorder: PlaceTable | None = None
    timeout: Duration = 120
    """For each answer once the run goes."""
    start_timeout: Duration = 600
    """For starting, reading the inputs and warming up."""

    def place(self, part: str) -> PlaceTable | None:
        """None for a simulator that stays in this process."""
        place = getattr(self, part)
        return place if place is not None and (place.cmd or place.connect is not None) else None
