"""The class that a user's own device derives from."""

from dataclasses import dataclass
from typing import Any, ClassVar

import pandas as pd

from grid_models.user_code import UserClasses

DEVICES = UserClasses("gridloop.Device", "gridloop.devices")


@dataclass(frozen=True)
class Slots:
    """Consecutive intervals of equal length.

    Attributes:
        times: The start of each, in the study's time zone.
        hours: The length of each, in hours.
    """

    times: pd.DatetimeIndex
    hours: float

    @classmethod
    def starting(cls, start_s: float, step_s: int, count: int, zone: str) -> "Slots":
        start = pd.Timestamp(start_s, unit="s", tz=zone)
        return cls(pd.date_range(start, periods=count, freq=pd.Timedelta(seconds=step_s)), step_s / 3600)


class Device:
    """The base class of a device that you write, for a `[[device]]` table. Consumption is positive.

    The table's `parameters` are the arguments of your class. Its attributes are its parameters and its state, and must
    be numbers, text or lists of those. `constraints`, `cost` and `missed_kwh` are the controller's model: they are
    called on a copy, and must be convex in `power`. `alone` and `advance` are the simulated physics.

    Attributes:
        min_kw: The lowest power, in kW. It is negative for a device that can feed in.
        max_kw: The highest power, in kW.
    """

    min_kw: float = 0.0
    max_kw: float
    recorded: ClassVar[tuple[str, ...]] = ()
    """The attributes that become columns of the results."""

    def __init_subclass__(cls, **keys: Any) -> None:
        super().__init_subclass__(**keys)
        DEVICES.add(cls)

    def constraints(self, power: Any, slots: Slots) -> list[Any]:
        """The cvxpy constraints that physics sets, besides `min_kw` and `max_kw`.

        Args:
            power: A cvxpy variable with the mean power of each slot, in kW.
            slots: The slots of the plan.
        """
        return []

    def cost(self, power: Any, slots: Slots) -> Any:
        """The cost of a schedule in currency, without the price of its energy.

        Args:
            power: A cvxpy variable with the mean power of each slot, in kW.
            slots: The slots of the plan.
        """
        return 0.0

    def missed_kwh(self, power: Any, slots: Slots) -> Any:
        """The need that a schedule leaves unmet, in kWh. A plan accepts that only to keep the grid's limits.

        Args:
            power: A cvxpy variable with the mean power of each slot, in kW.
            slots: The slots of the plan.
        """
        return 0.0

    def alone(self, slot: Slots) -> float:
        """The power that it asks for without a set-point, in kW.

        Args:
            slot: The coming interval.
        """
        return 0.0

    def advance(self, p_kw: float, slot: Slots) -> float:
        """Simulate one interval: update the attributes, and return the mean power really drawn, in kW.

        Args:
            p_kw: The set-point, or else what `alone` asked for, in kW and within `min_kw` and `max_kw`. It is 0 while
                the bus has no supply.
            slot: That interval.
        """
        return p_kw
