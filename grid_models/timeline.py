"""Equal intervals of real time."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from grid_models.arrays import Floats

DAY_S = 86_400


@dataclass(frozen=True)
class Timeline:
    """Equal intervals of real time. A stamp marks the start of its interval.

    Args:
        start: The start of the first interval, with a time zone.
        step_s: The length of an interval, in seconds.
        steps: The number of intervals.
    """

    start: pd.Timestamp
    step_s: int
    steps: int

    @property
    def hours(self) -> float:
        """The length of one interval, in hours."""
        return self.step_s / 3600

    @property
    def end(self) -> pd.Timestamp:
        """The end of the last interval."""
        return self.time(self.steps)

    @property
    def times(self) -> pd.DatetimeIndex:
        """The start of each interval."""
        return pd.date_range(self.start, periods=self.steps, freq=pd.Timedelta(seconds=self.step_s))

    @property
    def edges_s(self) -> Floats:
        """The `steps + 1` interval boundaries, in seconds since 1970 UTC."""
        return self.start.timestamp() + self.step_s * np.arange(self.steps + 1.0)

    def time(self, step: int) -> pd.Timestamp:
        """The start of an interval.

        Args:
            step: The interval's number, from 0. It may lie beyond the end.
        """
        return self.start + pd.Timedelta(seconds=step * self.step_s)

    def extended(self, steps: int) -> "Timeline":
        """A timeline with the same start that lasts longer.

        Args:
            steps: The number of intervals to add.
        """
        return replace(self, steps=self.steps + steps)
