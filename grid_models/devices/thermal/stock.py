"""The parameters of a set of flexible loads, as columns."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from grid_models.arrays import Floats, Ints
from grid_models.devices.thermal.rooms import Rooms


@dataclass(frozen=True)
class Stock:
    """Arrays are `(loads,)`."""

    name: NDArray[Any]
    building: NDArray[Any]
    bus: Ints
    max_kw: Floats
    min_on_s: Floats
    min_off_s: Floats
    profile: Ints
    """Each load's row of the fleet's profiles: the outdoor temperature, or how much a memoryless load is needed."""

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(part, key.name) for part in parts], axis=-1) for key in fields(cls)))


@dataclass(frozen=True)
class RoomStock(Stock):
    cop: Floats
    """The heat that one kW brings: negative for an air conditioner."""
    gains_kw: Floats
    circuit: Floats
    """`(4, loads)`: the arguments of `Rooms.of_circuit`."""
    error: Floats
    """`(3, loads)`: the real room's resistances, capacities and COP, over those that its agent believes in."""
    min_c: Floats
    max_c: Floats
    initial_c: Floats
    setpoint_c: Floats
    deadband_k: Floats

    def believed(self) -> Rooms:
        return Rooms.of_circuit(*self.circuit)

    def real(self) -> Rooms:
        resistance, capacity, air_share, coupling = self.circuit
        error = self.error
        return Rooms.of_circuit(resistance * error[0], capacity * error[1], air_share, coupling * error[0])
