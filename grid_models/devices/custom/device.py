"""The class that a user's own device derives from."""

from dataclasses import dataclass
from typing import Any, ClassVar

import pandas as pd

from grid_models.user_code import UserClasses

DEVICES = UserClasses("grid_models.Device", "gridloop.devices")


@dataclass(frozen=True)
class Slots:
    """Intervals that start at `times` and last `hours` each."""

    times: pd.DatetimeIndex
    hours: float

    @classmethod
    def starting(cls, start_s: float, step_s: int, count: int, zone: str) -> "Slots":
        start = pd.Timestamp(start_s, unit="s", tz=zone)
        return cls(pd.date_range(start, periods=count, freq=pd.Timedelta(seconds=step_s)), step_s / 3600)


class Device:
    """Its attributes are its parameters and its state, and must be numbers, text or lists of those.

    The first three methods are its model: `power` is a cvxpy variable with the kW of each slot, and they must be convex
    in it. They are called on the controller's copy. The last two are its physics.
    """

    min_kw: float = 0.0
    max_kw: float
    recorded: ClassVar[tuple[str, ...]] = ()
    """The attributes that become columns of the results."""

    def __init_subclass__(cls, **keys: Any) -> None:
        super().__init_subclass__(**keys)
        DEVICES.add(cls)

    def constraints(self, power: Any, slots: Slots) -> list[Any]:
        """What physics allows, within `min_kw` and `max_kw`."""
        return []

    def cost(self, power: Any, slots: Slots) -> Any:
        """In money, besides the energy's."""
        return 0.0

    def missed_kwh(self, power: Any, slots: Slots) -> Any:
        """The need that goes unmet. It gives way to the grid's limits, and to nothing else."""
        return 0.0

    def alone(self, slot: Slots) -> float:
        """The kW that it asks for without a set-point."""
        return 0.0

    def advance(self, p_kw: float, slot: Slots) -> float:
        """Live through one interval at a set-point, and give the kW really drawn."""
        return p_kw
