"""A run's time cut into a bounded number of spans, and what a column did within each."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timezone
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from grid_models.arrays import Floats, Ints

MOST_SPANS = 800
MOST_DAYS_IN_DETAIL = 45


@dataclass(frozen=True)
class Clock:
    start: pd.Timestamp
    interval_s: float
    steps: int

    @classmethod
    def of(cls, summary: Mapping[str, Any]) -> Self:
        """A run that ended before its first step has no start, and nothing to place in time."""
        start = pd.Timestamp(summary.get("start", "1970-01-01T00:00Z")).tz_convert(summary.get("timezone", "UTC"))
        return cls(start, summary.get("interval_s", 1), summary["steps"])

    @property
    def steps_per_span(self) -> int:
        least = max(1, math.ceil(self.steps / MOST_SPANS))
        per_day = max(1, round(86_400 / self.interval_s))
        # Over months, the daily cycle would only blacken the plot.
        unit = per_day if self.steps > MOST_DAYS_IN_DETAIL * per_day else 1
        return unit * math.ceil(least / unit)

    @property
    def spans(self) -> int:
        return max(1, math.ceil(self.steps / self.steps_per_span))

    @property
    def end_s(self) -> float:
        return self.start.timestamp() + self.steps * self.interval_s

    def step_of(self, time_s: Floats) -> Ints:
        return np.round((time_s - self.start.timestamp()) / self.interval_s).astype(np.int64)

    def span_of(self, time_s: Floats) -> Ints:
        spans = (time_s - self.start.timestamp() + 1e-4) / (self.steps_per_span * self.interval_s)
        return np.clip(spans.astype(np.int64), 0, self.spans - 1)

    @property
    def _offset(self) -> pd.Timedelta:
        return pd.Timedelta(self.start.utcoffset() or 0)

    def axis(self, time_s: Floats) -> NDArray[np.datetime64]:
        """Clock times at the UTC offset of the start, so that a clock change neither folds nor tears a curve."""
        return np.round(time_s + self._offset.total_seconds()).astype("datetime64[s]")

    @property
    def label(self) -> str:
        times = pd.date_range(self.start, self.start + pd.Timedelta(seconds=self.steps * self.interval_s), periods=50)
        steady = len({time.utcoffset() for time in times}) == 1
        return f"Time ({self.start.tz if steady else timezone(self._offset)})"

    def text(self, time_s: float) -> str:
        time = pd.Timestamp(round(time_s), unit="s", tz=self.start.tz)
        return time.strftime("%Y-%m-%d %H:%M:%S %Z" if self.interval_s % 60 or time.second else "%Y-%m-%d %H:%M %Z")


class Envelope:
    """The least, greatest and mean of the finite values that fall into each of `size` bins. NaN where none did."""

    def __init__(self, size: int) -> None:
        self.low = np.full(size, np.nan)
        self.high = np.full(size, np.nan)
        self.total = np.zeros(size)
        self.count = np.zeros(size, np.int64)

    def add(self, bins: Ints, values: Floats) -> None:
        if not (finite := np.isfinite(values)).all():
            bins = bins[finite]
            values = values[finite]
        if not len(bins):
            return
        # Rows come in the order of time, so that reducing each stretch of equal bins first leaves little to scatter.
        starts = np.flatnonzero(np.r_[True, bins[1:] != bins[:-1]])
        np.fmin.at(self.low, bins[starts], np.minimum.reduceat(values, starts))
        np.fmax.at(self.high, bins[starts], np.maximum.reduceat(values, starts))
        np.add.at(self.total, bins[starts], np.add.reduceat(values, starts))
        np.add.at(self.count, bins[starts], np.diff(starts, append=len(bins)))

    @property
    def mean(self) -> Floats:
        return self.total / np.where(self.count, self.count, np.nan)

    @property
    def known(self) -> bool:
        return bool(self.count.any())

    @property
    def nonzero(self) -> bool:
        return bool((np.fmax(-self.low, self.high) > 1e-9).any())
