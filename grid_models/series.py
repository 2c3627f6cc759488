"""Prices and profiles: values that hold over intervals of real time, and their means on a study's timeline."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from grid_models.arrays import Floats
from grid_models.errors import InputError
from grid_models.timeline import DAY_S, Timeline

SHORT_GAP_S = 3 * 3600


@dataclass(frozen=True)
class Pieces:
    """A step function: `values` (n,) hold between `edges_s` (n + 1,), in seconds since 1970 UTC. NaN is a gap."""

    edges_s: Floats
    values: Floats

    @classmethod
    def from_starts(cls, starts_s: Floats, values: Floats, ends_s: Floats | None = None) -> "Pieces":
        """Pieces from rising starts. Without `ends_s`, rows that are absent become gaps."""
        if ends_s is None:
            ends_s = starts_s + lengths_s(starts_s)
        ends_s = np.minimum(ends_s, np.append(starts_s[1:], np.inf))
        edges_s = np.union1d(starts_s, ends_s)
        spread = np.full(len(edges_s) - 1, np.nan)
        spread[np.searchsorted(edges_s, starts_s)] = values
        return cls(edges_s, spread)

    def at(self, times_s: Floats) -> Floats:
        return np.concatenate([[np.nan], self.values, [np.nan]])[np.searchsorted(self.edges_s, times_s, "right")]

    def means(self, edges_s: Floats) -> Floats:
        """The mean between each pair of `edges_s`; NaN where any part has no value."""
        cuts = np.union1d(edges_s, self._edges_within(edges_s[0], edges_s[-1]))
        owner = np.searchsorted(edges_s, cuts[:-1], "right") - 1
        weights = np.diff(cuts) / np.diff(edges_s)[owner]
        return np.bincount(owner, weights * self.at(cuts[:-1]), len(edges_s) - 1).astype(float)

    def spliced(self, bounds_s: Floats, offsets_s: Floats) -> "Pieces":
        """The function that, between `bounds_s` i and i + 1, plays this one from `offsets_s[i]` later."""
        changes = np.flatnonzero(np.diff(offsets_s, prepend=np.nan) != 0)
        bounds_s = np.append(bounds_s[changes], bounds_s[-1])
        offsets_s = offsets_s[changes]
        cuts = [
            self._edges_within(start + offset, end + offset) - offset
            for start, end, offset in zip(bounds_s[:-1], bounds_s[1:], offsets_s, strict=True)
        ]
        edges_s = np.unique(np.concatenate([bounds_s, *cuts]))
        middles_s = (edges_s[:-1] + edges_s[1:]) / 2
        return Pieces(edges_s, self.at(middles_s + offsets_s[np.searchsorted(bounds_s, middles_s) - 1]))

    def gaps(self) -> tuple[Floats, Floats]:
        """The starts and ends of all stretches without a value, the endless first and last included."""
        turns = np.diff(np.concatenate([[0], np.isfinite(self.values), [0]]))
        return np.append(-np.inf, self.edges_s[turns < 0]), np.append(self.edges_s[turns > 0], np.inf)

    def filled(self) -> "Pieces":
        """Gaps of up to `SHORT_GAP_S` bridged by a straight line between their neighbours."""
        known = np.isfinite(self.values)
        if known.all() or not known.any():
            return self
        starts_s, ends_s = self.gaps()
        middles_s = (self.edges_s[:-1] + self.edges_s[1:]) / 2
        short = ~known & ((ends_s - starts_s)[np.searchsorted(starts_s, middles_s) - 1] <= SHORT_GAP_S)
        return Pieces(
            self.edges_s, np.where(short, np.interp(middles_s, middles_s[known], self.values[known]), self.values)
        )

    def _edges_within(self, start_s: float, end_s: float) -> Floats:
        return self.edges_s[np.searchsorted(self.edges_s, start_s, "right") : np.searchsorted(self.edges_s, end_s)]


def lengths_s(starts_s: Floats) -> Floats:
    """How long each value holds: up to the next stamp where that spacing is regular, else for the spacing nearby.

    A file may change its resolution, as day-ahead markets did, so one step for all rows would invent gaps.
    """
    spacing = np.diff(starts_s)
    if not len(spacing):
        return np.array([3600.0])
    kinds, counts = np.unique(spacing, return_counts=True)
    usual = kinds[counts.argmax()]
    if len(spacing) > 2 and counts.max() * 3 <= len(spacing):
        usual = np.median(spacing)
    same = spacing[1:] == spacing[:-1]
    run = np.cumsum(np.append(True, ~same))
    regular = (np.bincount(run)[run] >= 4) | (spacing == usual)
    nearby = pd.Series(np.where(regular, spacing, np.nan)).ffill().fillna(usual).to_numpy()
    # The slack covers a logger's jitter, and days or months of unequal length.
    lengths = np.where(spacing < 1.5 * nearby, spacing, nearby)
    return np.append(lengths, nearby[-1])


def _instant(time_s: float, zone: Any = "UTC") -> pd.Timestamp:
    return pd.Timestamp(round(time_s * 1000), unit="ms", tz="UTC").as_unit("ns").tz_convert(zone)


@dataclass(eq=False)
class Series:
    """A price or a profile. `name` says where it is from, and `notes` what was assumed, converted or filled."""

    name: str
    pieces: Pieces
    notes: list[str] = field(default_factory=list)
    understood: dict[str, Any] = field(default_factory=dict)

    @staticmethod
    def constant(value: float) -> "Series":
        return Daily(f"the constant {value}", Pieces(np.array([0.0, DAY_S]), np.array([_finite(value, "constant")])))

    @staticmethod
    def daily(tariff: Mapping[str, float]) -> "Series":
        """A tariff by the local clock. Each value holds from its time until the next, the last one past midnight."""
        changes: dict[float, float] = {}
        for clock, value in tariff.items():
            match = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(?::00)?", str(clock).strip())
            if not match:
                raise InputError(f"tariff: '{clock}' is not a time of day. Write it as HH:MM, from 00:00 to 23:59.")
            second = 3600.0 * int(match[1]) + 60 * int(match[2])
            if second in changes:
                raise InputError(f"tariff: '{clock}' is given twice. Remove one.")
            changes[second] = _finite(value, f"tariff at {clock}")
        if not changes:
            raise InputError('tariff: it is empty. Give at least one price, such as "00:00" = 80.')
        changes.setdefault(0.0, changes[max(changes)])
        seconds = sorted(changes)
        return Daily("the tariff", Pieces(np.array([*seconds, DAY_S]), np.array([changes[s] for s in seconds])))

    @property
    def first(self) -> pd.Timestamp:
        """The start of the first interval with a value."""
        return _instant(self.pieces.edges_s[:-1][np.isfinite(self.pieces.values)][0])

    @property
    def last(self) -> pd.Timestamp:
        """The start of the last interval with a value."""
        return _instant(self.pieces.edges_s[:-1][np.isfinite(self.pieces.values)][-1])

    def describe(self) -> dict[str, Any]:
        """How the source was understood. The figures are of the values present, before any filling."""
        present = self.pieces.values[np.isfinite(self.pieces.values)]
        starts_s, ends_s = self.pieces.gaps()
        return {
            "name": self.name,
            "values": len(present),
            "mean": float(present.mean()),
            "min": float(present.min()),
            "max": float(present.max()),
            "first": self.first.isoformat(),
            "last": self.last.isoformat(),
            "step_s": float(np.median(np.diff(self.pieces.edges_s))),
            "gaps": len(starts_s) - 2,
            "gaps_h": float((ends_s - starts_s)[1:-1].sum() / 3600),
            **self.understood,
            "notes": list(self.notes),
        }

    def on(self, timeline: Timeline, beyond: int = 0) -> Floats:
        """The mean over each interval, (steps + beyond,). The study must be covered; the steps beyond need not be."""
        return self._resample(timeline, beyond)[0]

    def notes_on(self, timeline: Timeline, beyond: int = 0) -> list[str]:
        """What `on` fills, moves or repeats for this study."""
        return self._resample(timeline, beyond)[1]

    def _played(self, timeline: Timeline, beyond: int) -> tuple[Pieces, list[str]]:
        """The data on the study's dates, and a note if they were moved there."""
        return self.pieces, []

    def _resample(self, timeline: Timeline, beyond: int) -> tuple[Floats, list[str]]:
        def local(time_s: float) -> str:
            return f"{_instant(time_s, timeline.start.tz):%Y-%m-%d %H:%M %Z}"

        given, notes = self._played(timeline, beyond)
        pieces = given.filled()
        edges_s = timeline.extended(beyond).edges_s
        start_s = edges_s[0]
        end_s = edges_s[timeline.steps]
        gap_starts, gap_ends = pieces.gaps()
        gap = int(np.searchsorted(gap_ends, start_s, "right"))
        stop_s = gap_starts[gap]
        if stop_s < end_s:
            if np.isfinite(stop_s) and np.isfinite(gap_ends[gap]):
                raise InputError(
                    f"{self.name}: no values from {local(stop_s)} to {local(gap_ends[gap])}, inside the study. Only "
                    f"gaps of up to {SHORT_GAP_S // 3600} h are filled. Complete the data, move time.start or, if each "
                    'value holds until the next row, set stamps = "change".'
                )
            cover = f"{local(gap_ends[0])} to {local(gap_starts[-1])}" if len(gap_ends) > 1 else "other dates"
            raise InputError(
                f"{self.name}: the values cover {cover}, but the study runs from {local(start_s)} to {local(end_s)}. "
                "Change time.start or time.duration, or set shift (true, or the day of the file that plays first)."
            )
        starts, ends = given.gaps()
        short = (ends - starts <= SHORT_GAP_S) & (ends > start_s) & (starts < edges_s[-1])
        if short.any():
            notes.append(
                f"{self.name}: {short.sum()} short gap(s), {(ends - starts)[short].sum() / 3600:g} h in all, filled "
                f"by interpolation; the first starts at {local(starts[short][0])}."
            )
        means = pieces.means(edges_s)
        if stop_s < edges_s[-1]:
            if stop_s - gap_ends[gap - 1] >= DAY_S:
                days = np.arange(np.ceil((edges_s[-1] - stop_s) / DAY_S) + 1)
                rest = pieces.spliced(np.append(start_s - DAY_S, stop_s + DAY_S * days), -DAY_S * days)
                rule = "the last day repeats"
            else:
                kept = np.searchsorted(pieces.edges_s, stop_s)
                rest = Pieces(np.append(pieces.edges_s[:kept], edges_s[-1]), pieces.values[:kept])
                rule = "the last value holds"
            means = np.where(np.isnan(means), rest.means(edges_s), means)
            notes.append(f"{self.name}: the horizon reaches past the values, which stop at {local(stop_s)}; {rule}.")
        return means, notes


class Daily(Series):
    """One day of pieces, from second 0, that plays on every day of the local clock."""

    def _played(self, timeline: Timeline, beyond: int) -> tuple[Pieces, list[str]]:
        if len(self.pieces.values) == 1:
            return Pieces(
                timeline.extended(beyond).edges_s, np.full(timeline.steps + beyond, self.pieces.values[0])
            ), []
        bounds_s, clock_s = local_clock(timeline.extended(beyond))
        return self.pieces.spliced(bounds_s, clock_s % DAY_S - bounds_s[:-1]), []


def local_clock(timeline: Timeline, margin_s: float = 0) -> tuple[Floats, Floats]:
    """Quarter hours around the timeline: their bounds (n + 1,), and what the local clock shows at their starts (n,).

    Clocks change only on quarter hours, so within each of them local time is UTC plus a constant.
    """
    first = (timeline.start.timestamp() - margin_s) // 900
    last = (timeline.end.timestamp() + margin_s) // 900
    bounds_s = 900 * np.arange(first, last + 2)
    times = pd.to_datetime(bounds_s[:-1].astype(np.int64), unit="s", utc=True).tz_convert(timeline.start.tz)
    return bounds_s, times.tz_localize(None).as_unit("s").asi8.astype(float)


def _finite(value: object, place: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise InputError(f"{place}: {value!r} is not a number. Write one such as 80.5.")
    return float(value)
