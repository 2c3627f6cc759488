"""How evenly curtailment falls on the generators over a run."""

from collections.abc import Sequence

import numpy as np

from grid_models.arrays import Floats
from grid_models.messages.record import FleetRecord
from grid_models.state import State

NEGLIGIBLE_SHARE = 1e-4
"""If no generator loses more than this, there is nothing to be fair about."""


def generated_kw(records: Sequence[FleetRecord]) -> float:
    """By the devices that could be curtailed."""
    return -sum(sum(record.columns["p_kw"]) for record in records if "curtailed_kw" in record.columns)


class CurtailmentLog:
    """Adds up what each device had available, and what it lost of that."""

    def __init__(self) -> None:
        self._position: dict[str, int] = {}
        self._sums_kw: Floats = np.zeros((2, 0))

    def add(self, records: Sequence[FleetRecord]) -> None:
        for columns in (record.columns for record in records):
            if "available_kw" in columns and "curtailed_kw" in columns:
                at = [self._position.setdefault(name, len(self._position)) for name in columns["device"]]
                if new := len(self._position) - self._sums_kw.shape[1]:
                    self._sums_kw = np.pad(self._sums_kw, ((0, 0), (0, new)))
                self._sums_kw[:, at] += np.nan_to_num(
                    np.array([columns["available_kw"], columns["curtailed_kw"]], float)
                )

    def figures(self) -> dict[str, float]:
        """Jain's index of the curtailed shares, and the extremes among them. Nothing if nothing was curtailed."""
        available, curtailed = self._sums_kw[:, self._sums_kw[0] > 0]
        share = (curtailed / available).clip(0.0)
        if share.max(initial=0.0) <= NEGLIGIBLE_SHARE:
            return {}
        return {
            "curtailment_fairness": min(float(share.mean() ** 2 / np.square(share).mean()), 1.0),
            "curtailed_percent_min": 100 * float(share.min()),
            "curtailed_percent_max": 100 * float(share.max()),
        }

    def state(self) -> State:
        return {"names": list(self._position), "sums_kw": self._sums_kw.copy()}

    def restore(self, state: State) -> None:
        self._position = {name: position for position, name in enumerate(state["names"])}
        self._sums_kw = np.array(state["sums_kw"], float).reshape(2, -1)
