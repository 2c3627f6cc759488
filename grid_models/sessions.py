"""Charging sessions as arrays, and a seeded fleet that charges at home."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from grid_models.arrays import Floats, Ints
from grid_models.errors import InputError
from grid_models.timeline import DAY_S, Timeline

# Our assumptions for commuters, not a fit to data. Clock hours as (mean, deviation, earliest, latest).
ARRIVAL_H = (18.0, 1.5, 15.0, 23.0)
DEPARTURE_H = (7.25, 1.0, 5.0, 10.0)
MEAN_ENERGY_KWH = 12.0  # 60 km at 0.2 kWh/km
ENERGY_RANGE_KWH = (2.0, 40.0)
CHARGER_KW = 11.0  # three phases at 16 A
MOST_SESSIONS = 20_000_000

_COLUMNS = ("name", "bus", "arrival_s", "departure_s", "energy_kwh", "max_kw")


@dataclass(frozen=True, eq=False)
class Sessions:
    """Stays at a charger, each array (sessions,). Times are seconds since 1970 UTC; energy is at the meter.

    `extra` holds optional columns such as `capacity_kwh` and `soc`, with NaN where a session has no value.
    """

    name: NDArray[np.object_]
    bus: Ints
    arrival_s: Floats
    departure_s: Floats
    energy_kwh: Floats
    max_kw: Floats
    extra: dict[str, Floats] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.name)

    def select(self, index: Any) -> "Sessions":
        """The sessions at `index`: a mask, positions or a slice."""
        extra = {key: values[index] for key, values in self.extra.items()}
        return Sessions(**{column: getattr(self, column)[index] for column in _COLUMNS}, extra=extra)

    @staticmethod
    def concatenate(parts: Sequence["Sessions"]) -> "Sessions":
        """All sessions of `parts`, whose names must differ."""
        empty = Sessions(np.empty(0, object), np.empty(0, np.int64), np.empty(0), np.empty(0), np.empty(0), np.empty(0))
        columns = {column: np.concatenate([getattr(part, column) for part in (empty, *parts)]) for column in _COLUMNS}
        names = pd.Index(columns["name"])
        if names.has_duplicates:
            raise InputError(
                f"Two fleets both hold a session named '{names[names.duplicated()][0]}'. Give them different ids."
            )
        extra = {
            key: np.concatenate([part.extra.get(key, np.full(len(part), np.nan)) for part in parts])
            for key in dict.fromkeys(key for part in parts for key in part.extra)
        }
        return Sessions(**columns, extra=extra)

    def during(self, timeline: Timeline) -> "Sessions":
        """The sessions that overlap the study. One under way arrives at the start, with its pro-rata need."""
        start_s = timeline.start.timestamp()
        kept = self.select((self.departure_s > start_s) & (self.arrival_s < timeline.end.timestamp()))
        arrival_s = np.maximum(kept.arrival_s, start_s)
        share = (kept.departure_s - arrival_s) / (kept.departure_s - kept.arrival_s)
        return replace(kept, arrival_s=arrival_s, energy_kwh=kept.energy_kwh * share)


def from_clock(clock_s: Floats, zone: Any) -> Floats:
    """Seconds since 1970 UTC for readings of a local clock. A repeated hour is its first pass.

    A reading in a skipped hour is taken as from a clock that has not been put forward yet.
    """

    def localise(seconds: Floats) -> Floats:
        clock = pd.DatetimeIndex(np.floor(seconds).astype("datetime64[s]"))
        times = clock.tz_localize(zone, ambiguous=np.ones(len(clock), bool), nonexistent="NaT")
        return np.where(times.isna(), np.nan, times.as_unit("s").asi8 + seconds % 1)

    times_s = localise(clock_s)
    skipped = np.isnan(times_s) & ~np.isnan(clock_s)
    times_s[skipped] = localise(clock_s[skipped] - DAY_S) + DAY_S
    return times_s


def seeded_sessions(
    count: int,
    buses: Ints,
    timeline: Timeline,
    seed: int,
    max_kw: float | None = None,
    energy_kwh: float | None = None,
    prefix: str = "ev",
) -> Sessions:
    """`count` vehicles, each at one of `buses`, with a session for every night that the study touches.

    A drawn need fits into nine tenths of the stay at `max_kw`. A stated `energy_kwh` is every session's need as it
    stands. No vehicle is at home between 10:00 and 15:00, so a study within those hours has no session.
    """
    if count < 0 or (max_kw is not None and not max_kw > 0) or (energy_kwh is not None and not energy_kwh >= 0):
        raise InputError("A seeded fleet needs a count and an energy_kwh of at least 0, and a max_kw above 0.")
    if count == 0:
        return Sessions.concatenate([])
    if not len(buses):
        raise InputError("A seeded fleet needs buses to stand at, and the grid has no supplied load. Name the buses.")
    start_s, end_s = (time.tz_localize(None).timestamp() for time in (timeline.start, timeline.end))
    first_day = (start_s - 3600 * DEPARTURE_H[3]) // DAY_S
    days = np.arange(first_day, np.ceil((end_s - 3600 * ARRIVAL_H[2]) / DAY_S))
    if count * len(days) > MOST_SESSIONS:
        raise InputError(
            f"{count:,} vehicles over {len(days):,} nights exceed the limit of {MOST_SESSIONS:,} sessions. "
            "Lower count or time.duration."
        )
    # A stream per quantity, so that a longer study begins with the same nights.
    places, arrivals, departures, needs = np.random.default_rng(seed).spawn(4)
    shape = (len(days), count)

    def draw(rng: np.random.Generator, hours: tuple[float, ...], days: Floats) -> Floats:
        minutes = np.round(60 * rng.normal(hours[0], hours[1], shape).clip(hours[2], hours[3]))
        return from_clock((DAY_S * days[:, None] + 60 * minutes).ravel(), timeline.start.tz)

    arrival_s = draw(arrivals, ARRIVAL_H, days)
    departure_s = draw(departures, DEPARTURE_H, days + 1)
    rating_kw = np.full(len(arrival_s), CHARGER_KW if max_kw is None else float(max_kw))
    if energy_kwh is None:
        drawn_kwh = needs.gamma(4, MEAN_ENERGY_KWH / 4, len(arrival_s)).clip(*ENERGY_RANGE_KWH).round(1)
        need_kwh = np.minimum(drawn_kwh, 0.9 * rating_kw * (departure_s - arrival_s) / 3600)
    else:
        need_kwh = np.full(len(arrival_s), float(energy_kwh))
    vehicles = np.array([f"{prefix}{number:03d}" for number in range(count)], dtype=object)
    nights = np.array([f"/{night + 1}" if night else "" for night in range(len(days))], dtype=object)
    bus = np.tile(places.choice(np.asarray(buses, dtype=np.int64), count), len(days))
    names = (vehicles[None, :] + nights[:, None]).ravel()
    return Sessions(names, bus, arrival_s, departure_s, need_kwh, rating_kw).during(timeline)
