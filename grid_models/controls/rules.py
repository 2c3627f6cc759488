"""What every local control has in common, and pandapower's three."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from grid_models.arrays import Floats
from grid_models.power_flow import Flow


class SensingPlace(NamedTuple):
    """Where a rule senses: the label of a bus, and a branch if it senses a current too."""

    bus: int
    branch_kind: str = ""
    branch_index: int = -1


@dataclass(frozen=True, kw_only=True)
class Rule(ABC):
    """It senses a few signals, and asks for a position of one actuator."""

    actuator: int
    """Its number in `Controls.actuators`."""
    place: SensingPlace
    delay: float = 0.0
    """Of the rules that ask for a move, those with the least delay act first."""

    @abstractmethod
    def sense(self, flow: Flow) -> Floats:
        """`(signals, slots)`, NaN where there is no supply."""

    @abstractmethod
    def wanted(self, signals: Sequence[float], position: float) -> float:
        """The next position, which may lie beyond the actuator's range. With NaN for signals, it is `position`."""

    def delay_of(self, move: float) -> float:
        return self.delay


@dataclass(frozen=True, kw_only=True)
class BusVoltageRule(Rule):
    bus: int
    """The position of `place.bus` in the network's buses."""

    def sense(self, flow: Flow) -> Floats:
        return flow.vm_pu[self.bus][None]


@dataclass(frozen=True, kw_only=True)
class VoltageBand(BusVoltageRule):
    """A discrete tap or shunt controller: one move whenever the voltage is outside its band."""

    vm_lower_pu: float
    vm_upper_pu: float
    raising: float
    """The move that raises the voltage."""

    def wanted(self, signals: Sequence[float], position: float) -> float:
        return position + self.raising * ((signals[0] < self.vm_lower_pu) - (signals[0] > self.vm_upper_pu))


@dataclass(frozen=True, kw_only=True)
class VoltageSetPoint(BusVoltageRule):
    """A continuous tap controller: the move that would take the voltage to its set-point."""

    vm_set_pu: float
    tolerance: float
    """Relative to the voltage."""
    pu_per_step: float

    def wanted(self, signals: Sequence[float], position: float) -> float:
        error_pu = self.vm_set_pu - signals[0]
        if np.isnan(error_pu) or abs(error_pu) < self.tolerance * signals[0]:
            return position
        return position + error_pu / self.pu_per_step
