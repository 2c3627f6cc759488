"""The `[realtime]` table."""

from typing import Annotated

from pydantic import Field

from grid_models.tables.table import Number, Positive, Table


class RealtimeTable(Table):
    speed: Annotated[Number, Field(ge=1e-3)] | None = None
    """Simulated seconds per wall second. Without it, a run goes as fast as it can."""
    deadline: Annotated[Positive, Field(le=1)] = 0.9
    """The share of a period by which its set-points must be out."""
