"""What a reader of three-phase data hands to a `PhaseGrid`."""

from dataclasses import dataclass, field

from grid_models.grids.injections import Parts
from grid_models.grids.phases.shapes import Shapes
from grid_models.power_flow.phases.circuit import Circuit


@dataclass(frozen=True, eq=False)
class PhaseModel:
    circuit: Circuit
    parts: dict[str, Parts]
    """By pandapower table: at which terminals the grid's own elements draw their power."""
    notes: list[str] = field(default_factory=list)
    shapes: Shapes | None = None
