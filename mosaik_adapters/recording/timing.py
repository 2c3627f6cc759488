"""How well a paced run kept to the wall clock."""

from array import array
from collections.abc import Mapping
from typing import Any

import numpy as np

_PERCENTILES = {"median": 50, "p99": 99, "max": 100}


class Timing:
    """`figures` is empty in a run that is not paced."""

    def __init__(self) -> None:
        self._seen = {"latency_s": array("f"), "jitter_s": array("f")}

    def add(self, report: Mapping[str, Any]) -> None:
        for key, values in self._seen.items():
            if key in report:
                values.append(report[key])

    def figures(self) -> dict[str, float]:
        return {
            f"{key}_{name}": float(value)
            for key, values in self._seen.items()
            if values
            for name, value in zip(_PERCENTILES, np.percentile(values, list(_PERCENTILES.values())), strict=True)
        }
