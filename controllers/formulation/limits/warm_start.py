"""What one step's limits hand to the next."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Self

import numpy as np

from controllers.formulation.limits.sensitivities import (
    LinearRows,
)
from grid_models.arrays import Complexes, Floats
from grid_models.power_flow import Network, NetworkState
from grid_models.state import State


@dataclass(frozen=True)
class LimitsWarmStart:
    """The rows, multipliers and voltages that the next step starts from."""

    network: Network
    rows: LinearRows
    multipliers: Floats
    voltage: Complexes | None
    age: int = 1
    """The slots by which its window began before that of the limits which start from it."""

    def state(self) -> State:
        return {
            "network": self.network.state.plain(),
            "rows": asdict(self.rows),
            "multipliers": self.multipliers,
            "voltage": self.voltage,
        }

    @classmethod
    def restored(cls, state: State, network: Callable[[NetworkState], Network]) -> Self:
        """`network` gives the grid in any state."""
        rows = LinearRows(**state["rows"])
        return cls(network(NetworkState.from_plain(state["network"])), rows, state["multipliers"], state["voltage"])


def shifted(values: np.ndarray, slots: int, by: int = 1) -> np.ndarray:
    """An array over slots for a window that starts `by` slots later. The last slot fills what is new."""
    return values[..., np.minimum(np.arange(by, slots + by), values.shape[-1] - 1)]
