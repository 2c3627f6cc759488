"""SimBench's profiles, and how they play on a study's timeline."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from grid_models.arrays import Floats, Ints
from grid_models.errors import InputError
from grid_models.series import local_clock
from grid_models.timeline import DAY_S, Timeline

QUARTER_S = 900
_GROUPS = {"load": "load", "powerplants": "generation", "renewables": "generation", "storage": "storage"}


@dataclass(frozen=True, eq=False)
class Profiles:
    """Factors `values` (profiles, rows), named "group/column". Each row starts when the local clock shows `clock_s`."""

    names: tuple[str, ...]
    clock_s: Ints
    values: Floats

    def __len__(self) -> int:
        return len(self.names)

    @staticmethod
    def from_tables(tables: Mapping[str, Any], place: str) -> "Profiles | None":
        """From `net.profiles` as the simbench package lays it out; None if that holds no profile."""
        names: list[str] = []
        rows = []
        stamps = None
        for key, group in _GROUPS.items():
            table = tables.get(key)
            if not isinstance(table, pd.DataFrame) or table.drop(columns="time", errors="ignore").empty:
                continue
            if "time" not in table:
                raise InputError(f"{place}: profiles['{key}'] has no column 'time'. Keep SimBench's time column.")
            if pd.api.types.is_integer_dtype(table.index):
                table = table.sort_index()
            if stamps is not None and not np.array_equal(stamps, table["time"]):
                raise InputError(f"{place}: profiles['{key}'] has other times than the rest. Give all the same rows.")
            stamps = table["time"]
            table = table.drop(columns="time")
            names += [f"{group}/{column}" for column in table]
            rows += [pd.to_numeric(column, errors="coerce").to_numpy(float) for _, column in table.items()]
        if stamps is None:
            return None
        return Profiles(tuple(names), _clock_s(stamps, place), np.array(rows))

    def on(self, timeline: Timeline, which: Ints) -> Floats:
        """(which, steps): the mean of each of the profiles `which` over each interval."""
        bounds_s, clock_s = local_clock(timeline, margin_s=2 * 3600)
        rows = self._rows(clock_s.astype(np.int64))
        edges_s = timeline.edges_s
        cuts_s = np.union1d(edges_s, bounds_s[(bounds_s > edges_s[0]) & (bounds_s < edges_s[-1])])
        step, quarter = (np.searchsorted(within, cuts_s[:-1], "right") - 1 for within in (edges_s, bounds_s))
        shape = timeline.steps, len(self.clock_s)
        shares = sparse.csr_array((np.diff(cuts_s) / timeline.step_s, (step, rows[quarter])), shape=shape)
        means = np.empty((len(which), timeline.steps))
        for mean, profile in zip(means, which, strict=True):
            mean[:] = shares @ self.values[profile]
        return means

    def _rows(self, clock_s: Ints) -> Ints:
        """The row that plays in each of consecutive quarter hours of a local clock."""
        days, day = np.unique(clock_s // DAY_S, return_inverse=True)
        wanted_s = self._matching(days)[day] * DAY_S + clock_s % DAY_S
        order = np.argsort(self.clock_s, kind="stable")
        known_s = self.clock_s[order]
        # An hour that the data skip holds the value before it. One that they hold twice plays in the same order.
        last = np.maximum(np.searchsorted(known_s, wanted_s, "right") - 1, 0)
        repeated = np.append(False, clock_s[1:] <= np.maximum.accumulate(clock_s)[:-1])
        return order[np.where(repeated, last, np.searchsorted(known_s, known_s[last]))]

    def _matching(self, days: Ints) -> Ints:
        """For days since 1970, the day of the data that is nearest in the year and has the same weekday."""
        known, rows = np.unique(self.clock_s // DAY_S, return_counts=True)
        apart = np.abs(_day_of_year(days)[:, None] - _day_of_year(known))
        distance = np.minimum(apart, 366.5 - apart) + 1000 * ((days[:, None] - known) % 7 != 0)
        distance += 2000 * (rows < 0.9 * np.median(rows))
        return known[np.where(days[:, None] == known, -1, distance).argmin(axis=1)]


@cache
def simbench_renewables() -> Profiles:
    """All of SimBench's profiles of sun and wind."""
    # Read from the package's folder, because importing it and building a grid take seconds.
    spec = find_spec("simbench")
    assert spec is not None and spec.origin is not None
    file = Path(spec.origin).parent / "networks" / "1-complete_data-mixed-all-2-sw" / "RESProfile.csv"
    table = pd.read_csv(file, sep=";", usecols=lambda name: name.startswith(("time", "PV", "WP")))
    profiles = Profiles.from_tables({"renewables": table}, "SimBench's profiles")
    assert profiles is not None
    return profiles


def _day_of_year(days: Ints) -> Ints:
    """Counted as in a leap year, so that a date has the same number in every year."""
    dates = pd.DatetimeIndex(days.astype("datetime64[D]"))
    return np.asarray(dates.dayofyear + (~dates.is_leap_year & (dates.month > 2)))


def _clock_s(stamps: pd.Series, place: str) -> Ints:
    if pd.api.types.is_numeric_dtype(stamps):
        # pandapower's JSON holds dates as milliseconds.
        times = pd.to_datetime(stamps.where(stamps > 1e11), unit="ms", errors="coerce")
    else:
        times = pd.to_datetime(stamps, format="%d.%m.%Y %H:%M", errors="coerce")
        if times.isna().all():
            times = pd.to_datetime(stamps.astype(str).str[:19], format="ISO8601", errors="coerce")
    clock_s = pd.DatetimeIndex(times).tz_localize(None).as_unit("s").asi8
    if (bad := times.isna().to_numpy() | (clock_s % QUARTER_S != 0)).any():
        raise InputError(
            f"{place}: row {bad.argmax()} of the profiles has the time '{stamps.iloc[bad.argmax()]}'. Write local "
            "times on quarter hours, as 31.01.2016 18:45."
        )
    return clock_s
