"""A history as whole days of hourly values."""

from dataclasses import dataclass
from datetime import tzinfo

import numpy as np
import pandas as pd

from grid_models.arrays import Bools, Floats, Ints
from grid_models.series import Pieces
from grid_models.timeline import DAY_S

HOURS = 24
YEAR = 365.2425
SEASON = 45
"""Days on each side of a date that count as its season."""
TOO_NEAR = 3
"""Days this near in the year are left out: one of them may be the very day that the study plays."""
FEWEST = 10
MOST_YEARS = 50


@dataclass(frozen=True)
class Days:
    date: Ints
    """`(days,)`, rising: days since 1970 by the local clock."""
    values: Floats
    """`(days, 24)`: factors on the peak power."""

    def __len__(self) -> int:
        return len(self.date)

    def __getitem__(self, which: Bools | Ints) -> "Days":
        return Days(self.date[which], self.values[which])

    @staticmethod
    def of(pieces: Pieces, zone: tzinfo | None) -> "Days":
        """The days that have every hour. The hour that the clock skips or repeats plays a neighbour."""
        last = int(pieces.edges_s[-1] // DAY_S) + 1
        date = np.arange(max(int(pieces.edges_s[0] // DAY_S) - 1, last - int(MOST_YEARS * YEAR)), last + 1)
        clock = pd.to_datetime(date[0] * DAY_S + 3600 * np.arange(len(date) * HOURS), unit="s")
        local = clock.tz_localize(zone, ambiguous=np.ones(len(clock), bool), nonexistent="shift_forward")
        starts_s = local.as_unit("s").asi8.astype(float)
        edges_s = np.union1d(starts_s, starts_s + 3600)
        values = pieces.filled().means(edges_s)[np.searchsorted(edges_s, starts_s)].reshape(-1, HOURS)
        return Days(date, np.maximum(values, 0.0))[np.isfinite(values).all(axis=1)]

    def apart(self, date: Ints | int) -> Floats:
        """How far in the year each day lies from `date`, in days."""
        return np.abs((self.date - date + YEAR / 2) % YEAR - YEAR / 2)

    def like(self, dates: Ints) -> "Days":
        """The days of the same season as `dates`, but none near them. If they are few, the nearest in the year."""
        apart = self.apart(dates[:, None]).min(axis=0)
        usable = np.sort(apart[apart > TOO_NEAR + 0.5])
        return self[(apart > TOO_NEAR + 0.5) & (apart <= usable[:FEWEST].max(initial=SEASON))]
