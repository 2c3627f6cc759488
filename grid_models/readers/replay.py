"""Playing data from other dates on the dates of a study."""

from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from grid_models.arrays import Floats
from grid_models.errors import InputError
from grid_models.series import Pieces, Series, local_clock
from grid_models.sessions import from_clock
from grid_models.timeline import DAY_S, Timeline

TYPICAL_YEAR = 2001  # any year without a leap day
_EPOCH = date(1970, 1, 1)

Shift = bool | str | date


def to_clock(times_s: Floats, zone: Any) -> Floats:
    """What the clock of `zone` shows at `times_s`, as seconds since 1970 on that clock."""
    times = pd.DatetimeIndex(np.floor(times_s).astype("datetime64[s]")).tz_localize("UTC").tz_convert(zone)
    return np.where(times.isna(), np.nan, times.tz_localize(None).as_unit("s").asi8 + times_s % 1)


def shift_days(shift: Shift, first_s: float, last_s: float, timeline: Timeline, name: str) -> tuple[int, str]:
    """How many days after the study lie the data that play in it, and a note. The data's span is by its own clock.

    `True` takes whole weeks: of the shifts that keep most of the study inside the data, the nearest in season.
    """
    study = timeline.start.date()
    if shift is True:
        start_s, end_s = (time.tz_localize(None).timestamp() for time in (timeline.start, timeline.end))
        days = 7 * np.arange((first_s - end_s) // (7 * DAY_S), (last_s - start_s) // (7 * DAY_S) + 2)
        overlap_s = np.minimum(end_s + days * DAY_S, last_s) - np.maximum(start_s + days * DAY_S, first_s)
        days = days[overlap_s >= overlap_s.max() - 1e-3]
        off_season = np.abs(days - 365.2425 * np.round(days / 365.2425))
        # Within half a week all years fit the season equally, and the nearest year wins.
        best = int(np.lexsort((np.abs(days), np.maximum(off_season, 3.5)))[0])
        chosen = date.fromordinal(study.toordinal() + int(days[best]))
        caveat = " The data do not hold the study's time of year." if off_season[best] > 14 else ""
    else:
        try:
            chosen = date.fromisoformat(str(shift).strip()[:10])
        except ValueError:
            raise InputError(f"{name}: shift is '{shift}'. Write true, or a day of the data as YYYY-MM-DD.") from None
        caveat = "" if chosen.weekday() == study.weekday() else " The weekdays differ."
    note = f"{name}: shifted, keeping the clock time, so that its {chosen:%A %Y-%m-%d} plays on {study:%A %Y-%m-%d}."
    return (chosen - study).days, note + caveat


@dataclass(eq=False)
class Shifted(Series):
    """A series whose days, by the clock of `zone`, play on the study's days."""

    shift: Shift = True
    zone: Any = "UTC"
    study: Timeline | None = None
    """The timeline that fixes the shift, if the series is played on one part of it after another."""

    def _played(self, timeline: Timeline, beyond: int) -> tuple[Pieces, list[str]]:
        gap_starts, gap_ends = self.pieces.gaps()
        first_s, last_s = to_clock(np.array([gap_ends[0], gap_starts[-1]]), self.zone)
        days, note = shift_days(self.shift, first_s, last_s, self.study or timeline, self.name)
        bounds_s, clock_s = local_clock(timeline.extended(beyond), 2 * DAY_S)
        if days == 0 and np.array_equal(to_clock(bounds_s[:-1], self.zone), clock_s):
            return self.pieces, []
        return self.pieces.spliced(bounds_s, from_clock(clock_s + days * DAY_S, self.zone) - bounds_s[:-1]), [note]


@dataclass(eq=False)
class TypicalYear(Series):
    """A year of pieces that plays in any year. `written_s` are the first and last stamp as the file has them."""

    written_s: tuple[float, float] = (0.0, 0.0)

    @property
    def first(self) -> pd.Timestamp:
        return pd.Timestamp(self.written_s[0], unit="s", tz="UTC")

    @property
    def last(self) -> pd.Timestamp:
        return pd.Timestamp(self.written_s[1], unit="s", tz="UTC")

    def _played(self, timeline: Timeline, beyond: int) -> tuple[Pieces, list[str]]:
        edges_s = timeline.extended(beyond).edges_s
        # Days are counted from the first stamp, because the file's year need not begin at midnight UTC.
        lead_s = self.pieces.edges_s[0] - (date(TYPICAL_YEAR, 1, 1) - _EPOCH).days * DAY_S
        lead_s = (lead_s + DAY_S / 2) % DAY_S - DAY_S / 2
        bounds_s = DAY_S * np.arange(edges_s[0] // DAY_S - 3, edges_s[-1] // DAY_S + 4)
        offsets_s = into_typical_year(bounds_s[:-1]) - bounds_s[:-1]
        return self.pieces.spliced(bounds_s + lead_s, offsets_s), [f"{self.name}: a typical year, played by date."]


def into_typical_year(clock_s: Floats) -> Floats:
    """The same dates and times in `TYPICAL_YEAR`; 29 February becomes the 28th."""
    times = pd.DatetimeIndex(np.floor(clock_s).astype("datetime64[s]"))
    day = times.dayofyear.to_numpy() - 1 - (times.is_leap_year & (times.dayofyear >= 60))
    return ((date(TYPICAL_YEAR, 1, 1) - _EPOCH).days + day.astype(float)) * DAY_S + clock_s % DAY_S
