"""The limits that a grid is to keep."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from grid_models.arrays import Bools, Floats

# A step counts as a violation only beyond these, which lie below what any meter in the field resolves.
VM_TOLERANCE_PU = 1e-4
LOADING_TOLERANCE_PERCENT = 0.1
UNBALANCE_TOLERANCE_PERCENT = 0.01


@dataclass(frozen=True)
class OperatingLimits:
    """The defaults are the ten percent of EN 50160, and every branch's own rating."""

    vm_min_pu: float = 0.9
    vm_max_pu: float = 1.1
    max_loading_percent: float = 100.0
    max_unbalance_percent: float | None = None
    """Of the negative over the positive sequence voltage, at each bus with three phases."""

    def too_unbalanced(self, unbalance_percent: Any) -> Any:
        """Whether a number, or each of an array, breaks that limit."""
        return unbalance_percent > (self.max_unbalance_percent or np.inf) + UNBALANCE_TOLERANCE_PERCENT

    def overloaded(self, loading_percent: Any) -> Any:
        """Whether a loading, or each of an array, breaks its limit."""
        return loading_percent > self.max_loading_percent + LOADING_TOLERANCE_PERCENT

    def stress(self, vm_min_pu: Any, vm_max_pu: Any, loading_percent: Any) -> Any:
        """The largest share of a limit that is used, for numbers or arrays. A voltage's counts from mid-band."""
        middle = (self.vm_max_pu + self.vm_min_pu) / 2
        voltage = np.fmax(middle - vm_min_pu, vm_max_pu - middle) / (self.vm_max_pu - middle)
        return np.fmax(voltage, loading_percent / self.max_loading_percent)

    def outside_band(self, vm_pu: Floats) -> Bools:
        """Whether each voltage, in pu, breaks its lower or its upper limit."""
        return (vm_pu < self.vm_min_pu - VM_TOLERANCE_PU) | (vm_pu > self.vm_max_pu + VM_TOLERANCE_PU)

    def broken(self, vm_min_pu: float, vm_max_pu: float, loading_percent: float) -> tuple[bool, bool, bool]:
        """Whether each of an interval's extremes breaks its limit."""
        return (
            vm_min_pu < self.vm_min_pu - VM_TOLERANCE_PU,
            vm_max_pu > self.vm_max_pu + VM_TOLERANCE_PU,
            self.overloaded(loading_percent),
        )
