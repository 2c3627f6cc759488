"""Equal intervals of real time."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from grid_models.arrays import Floats

DAY_S = 86_400


@dataclass(frozen=True)
class Timeline:
    """`steps` intervals of `step_s` seconds from the zone-aware `start`. A stamp marks the start of its interval."""

    start: pd.Timestamp
    step_s: int
    steps: int

    @property
    def hours(self) -> float:
        """The length of one interval."""
        return self.step_s / 3600

    @property
    def end(self) -> pd.Timestamp:
        return self.time(self.steps)

    @property
    def times(self) -> pd.DatetimeIndex:
        return pd.date_range(self.start, periods=self.steps, freq=pd.Timedelta(seconds=self.step_s))

    @property
    def edges_s(self) -> Floats:
        """The `steps + 1` interval boundaries, in seconds since 1970 UTC."""
        return self.start.timestamp() + self.step_s * np.arange(self.steps + 1.0)

    def time(self, step: int) -> pd.Timestamp:
        return self.start + pd.Timedelta(seconds=step * self.step_s)

    def extended(self, steps: int) -> "Timeline":
        return replace(self, steps=self.steps + steps)
