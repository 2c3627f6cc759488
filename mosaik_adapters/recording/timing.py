"""How well a paced run kept to the wall clock."""

from array import array
from collections.abc import Mapping
from typing import Any

import numpy as np

from grid_models.state import State

_PERCENTILES = {"median": 50, "p99": 99, "max": 100}


class Timing:
    """`figures` is empty in a run that is not paced."""

    def __init__(self) -> None:
        self._seen = {"latency_s": array("f"), "jitter_s": array("f")}

    def add(self, row: Mapping[str, Any]) -> None:
        """Take in a row of the `steps` table."""
        for key, values in self._seen.items():
            if key in row:
                values.append(row[key])

    def state(self) -> State:
        return {key: np.array(values) for key, values in self._seen.items()}

    def restore(self, state: State) -> None:
        self._seen = {key: array("f", state[key]) for key in self._seen}

    def figures(self) -> dict[str, float]:
        return {
            f"{key}_{name}": float(value)
            for key, values in self._seen.items()
            if values
            for name, value in zip(_PERCENTILES, np.percentile(values, list(_PERCENTILES.values())), strict=True)
        }
