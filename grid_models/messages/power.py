"""What a fleet tells the grid."""

from typing import ClassVar

from grid_models.messages.columns import Column, Columns, IntColumn, Phases


class FleetPower(Columns):
    """What devices drew in one interval. Consumption is positive, and entries at the same bus add up."""

    attribute: ClassVar[str] = "power"

    bus: IntColumn
    """Labels of `net.bus`."""
    p_kw: Column
    """The mean active power, in kW."""
    q_kvar: Column | None = None
    """The mean reactive power, in kvar. Zero if left out."""
    phases: Phases | None = None
    """Such as "a", "ab" or "abc". Left out or empty, all that the bus has. A balanced grid ignores them."""


NO_POWER: dict[str, list[float]] = {"bus": [], "p_kw": [], "q_kvar": []}
"""The message of a fleet that has not drawn anything yet."""
