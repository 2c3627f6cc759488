"""Numbers, series and times as users hand them over, and errors that name where they stand."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, tzinfo
from functools import lru_cache
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from grid_models.arrays import Floats
from grid_models.errors import InputError
from grid_models.readers import parse_time
from grid_models.series import Pieces, lengths_s

Moment = datetime | np.datetime64 | str
Values: TypeAlias = float | Sequence[float] | NDArray[Any] | pd.Series
"""A number that holds, one value per step from the coming one on, or a pandas Series indexed by time."""

_parse_time = lru_cache(maxsize=4096)(parse_time)


def plain(value: Any) -> Any:
    """A Python number for one of numpy's. All else stays as it is."""
    is_scalar = isinstance(value, np.generic | np.ndarray) and not value.ndim
    return value.item() if is_scalar and value.dtype.kind != "M" else value


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def check_moment(value: Any) -> Any:
    if not isinstance(value, date | np.datetime64 | str) or pd.isna(value):
        raise ValueError(f'{value!r} is not a time. Give a datetime, a pandas Timestamp, or text as "2024-01-16 21:00"')
    return value


def instant_s(value: Any, zone: tzinfo) -> float:
    """Seconds since 1970 UTC. A time without a zone is in `zone`."""
    try:
        check_moment(value)
    except ValueError as error:
        raise InputError(f"{error}.") from None
    if isinstance(value, datetime) and value.tzinfo is not None:
        return value.timestamp()
    return _parse_time(value if isinstance(value, str) else pd.Timestamp(value).isoformat(), zone).timestamp()


def check_values(values: Any, bound: float = math.nan) -> "float | Floats | pd.Series":
    """A copy of `Values`, or a `ValueError`. An infinite `bound` is allowed too, and None or NaN stands for it."""
    by_time = isinstance(values, pd.Series) and isinstance(values.index, pd.DatetimeIndex)
    try:
        array = np.array(values, float) if not isinstance(values, str | bool) else np.zeros((0, 0))
    except (TypeError, ValueError):
        array = np.zeros((0, 0))
    if array.ndim > 1 or not array.size:
        raise ValueError("it must be a number, a list with a number for each step, or a pandas Series indexed by time")
    array = np.where(np.isnan(array), bound, array)
    if (bad := ~(np.abs(array) <= 1e12) & (array != bound)).any():
        where = f" at position {bad.argmax()}" if array.ndim else ""
        raise ValueError(f"it must be finite, not {array.ravel()[bad.argmax()]:g}{where}")
    if not by_time:
        return array if array.ndim else float(array)
    if not values.index.is_unique or values.index.hasnans:
        raise ValueError("a time in its index is missing or stands twice. Give each value a time of its own")
    return pd.Series(array, values.index).sort_index()


@dataclass(frozen=True)
class StepSlots:
    """The horizon of one step."""

    start_s: float
    step_s: int
    count: int
    zone: tzinfo
    period_s: int = 0
    """The time between two steps of a controller. With corrections it is shorter than `step_s`."""

    @property
    def hours(self) -> float:
        return self.step_s / 3600

    @property
    def start(self) -> pd.Timestamp:
        return pd.Timestamp(round(self.start_s * 1e6), unit="us", tz="UTC").tz_convert(self.zone)

    def given(self, values: Any, place: str, bound: float = math.nan) -> Floats:
        """`spread`, for values that have not been checked."""
        try:
            return self.spread(check_values(values, bound), bound)
        except ValueError as error:
            raise InputError(f"{place}: {str(error).rstrip('.')}.") from None

    def spread(self, values: Any, bound: float = math.nan) -> Floats:
        """`(count,)` from the result of `check_values`. The last value holds on.

        A bound by time is the tightest within each slot, and there is none outside its times.
        """
        if not isinstance(values, pd.Series):
            array = np.atleast_1d(values)
            return array[np.minimum(np.arange(self.count), len(array) - 1)]
        index = pd.DatetimeIndex(values.index)
        try:
            index = index.tz_localize(self.zone) if index.tz is None else index
        except Exception:  # The class depends on the version of pandas.
            raise InputError(f"the clocks of {self.zone} skip or repeat one of its times. Give them a zone.") from None
        starts_s = index.as_unit("ms").asi8 / 1e3
        edges_s = self.start_s + self.step_s * np.arange(self.count + 1.0)
        if math.isinf(bound):
            ends_s = starts_s + (lengths_s(starts_s) if len(starts_s) > 1 else self.step_s)
            near = (starts_s < edges_s[-1]) & (ends_s > edges_s[0])
            during = (starts_s[near] < edges_s[1:, None]) & (ends_s[near] > edges_s[:-1, None])
            tightest = np.min if bound > 0 else np.max
            return tightest(np.where(during, values.to_numpy()[near], bound), axis=1, initial=bound)
        if starts_s[0] > self.start_s:
            raise InputError(f"its first value is for {index[0]}, after the step's start, {self.start}. Start earlier.")
        return Pieces(np.append(starts_s, np.inf), values.to_numpy()).means(edges_s)
