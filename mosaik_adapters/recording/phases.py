"""What a run on an unbalanced grid records beyond a balanced one."""

from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from grid_models.arrays import Floats
from grid_models.errors import InputError
from grid_models.messages.measurements import GridResults
from grid_models.operating_limits import OperatingLimits
from grid_models.phases import NAMES

if TYPE_CHECKING:
    from grid_models.grids import Grid
    from grid_models.grids.phases.grid import PhaseGrid

PHASE_COLUMNS = ("bus", "bus_name", "phase", "vm_pu")


def measured_column(seen: GridResults, field: str, kept: Any = slice(None)) -> dict[str, Any]:
    """For the table that shows `field`, in the rows `kept`. A run on our own power flow has no such column."""
    if seen.measured is None:
        return {}
    return {"measured": np.isfinite(getattr(seen.measured, field))[kept]}


class PhaseLog:
    """Turns the readings by phase into rows of the results."""

    def __init__(self, grid: "PhaseGrid") -> None:
        self.network = grid.phase_network
        bus, phase = self.network.bus_phases
        self._limited = self.network.terminals.limited()
        names = grid.net.bus["name"]
        self._columns = {
            "bus": self.network.buses[bus],
            "bus_name": np.where(names.isna(), None, names.astype(str).to_numpy(object))[bus],
            "phase": np.array(list("abc"), object)[phase],
        }

    @classmethod
    def of(cls, grid: "Grid") -> Self | None:
        return cls(cast("PhaseGrid", grid)) if grid.unbalanced else None

    def limited_vm_pu(self, seen: GridResults) -> Floats:
        """`(terminals,)`. It checks that the readings are of this grid."""
        sizes = {
            "terminal_vm_pu": len(self.network.buses),
            "phase_vm_pu": len(self._columns["bus"]),
            "unbalance_percent": len(self.network.terminals.lookup),
        }
        for key, size in sizes.items():
            if np.shape(getattr(seen, key)) != (size,):
                raise InputError(f"The grid sends no {key} of the recorder's grid. Give both unbalanced = true.")
        return cast(Floats, seen.terminal_vm_pu)

    def phase_rows(self, seen: GridResults) -> dict[str, Any]:
        """A row for each energised phase."""
        vm_pu = cast(Floats, seen.phase_vm_pu)
        live = ~np.isnan(vm_pu)
        columns = self._columns | {"vm_pu": vm_pu} | measured_column(seen, "phase_vm_pu")
        return {key: values[live] for key, values in columns.items()}

    def violation_rows(self, seen: GridResults, limits: OperatingLimits) -> dict[str, Any]:
        """A row for each limited voltage that is outside the band."""
        vm_pu = self.limited_vm_pu(seen)
        beyond = self._limited[limits.outside_band(vm_pu[self._limited])]
        phases = [self.phases_at(terminal) for terminal in beyond]
        measured = measured_column(seen, "terminal_vm_pu", beyond)
        return {"bus": self.network.buses[beyond], "phases": phases, "vm_pu": vm_pu[beyond], **measured}

    def bus_columns(self, seen: GridResults) -> dict[str, Any]:
        """Each bus's lowest and highest limited voltage, and its unbalance."""
        vm_pu = self.limited_vm_pu(seen)
        low, high = np.full((2, len(seen.vm_pu)), np.nan)
        np.fmin.at(low, self.network.terminals.bus, vm_pu)
        np.fmax.at(high, self.network.terminals.bus, vm_pu)
        return {"vm_min_pu": low, "vm_max_pu": high, "unbalance_percent": seen.unbalance_percent}

    def phases_at(self, terminal: int) -> str:
        return NAMES[self.network.terminals.phases[terminal]]
