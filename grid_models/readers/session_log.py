"""The usable records of a charging log, and their placing on a grid and a study's dates."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from grid_models.arrays import Ints
from grid_models.errors import MOST_SHOWN, InputError, Problems, suggest
from grid_models.readers.replay import Shift, shift_days, to_clock
from grid_models.sessions import CHARGER_KW, Sessions, from_clock
from grid_models.timeline import DAY_S, Timeline

FASTEST_KW = 1000.0  # no car charges faster, so a higher mean power is a fault of the record


@dataclass(eq=False)
class SessionLog:
    """The `records` that can be used, out of `rows` in the file.

    `row` and `station` are (records,). The records' `bus` counts only if `has_buses`, and their `max_kw` is NaN where
    the file states none. `zone` is that of the clocks at the chargers.
    """

    name: str
    records: Sessions
    row: Ints
    station: NDArray[np.object_] | None
    has_buses: bool
    zone: Any
    rows: int
    unusable: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    understood: dict[str, Any] = field(default_factory=dict)
    bus_names: NDArray[np.object_] | None = None
    """(records,), if the file names the buses instead of giving their labels."""

    def at_named_buses(self, label_of: Callable[[str], int]) -> "SessionLog":
        """With the labels of `bus_names` as the records' `bus`."""
        if self.bus_names is None:
            return self
        names, first, which = np.unique(self.bus_names.astype(str), return_index=True, return_inverse=True)
        labels = np.zeros(len(names), np.int64)
        problems = Problems()
        for at in np.argsort(first):
            with problems.collect(f"{self.name}, row {self.row[first[at]]}: "):
                labels[at] = label_of(str(names[at]))
            if len(problems.found) > MOST_SHOWN:
                break
        problems.raise_any()
        return replace(self, records=replace(self.records, bus=labels[which]), bus_names=None)

    def describe(self) -> dict[str, Any]:
        """How the file was understood. `first` and `last` are arrivals."""
        arrivals = pd.to_datetime(self.records.arrival_s, unit="s", utc=True).round("ms")
        return {
            "name": self.name,
            "rows": self.rows,
            "used": len(self.records),
            "energy_kwh": float(self.records.energy_kwh.sum()),
            "unusable": dict(self.unusable),
            "first": arrivals.min().isoformat() if len(arrivals) else None,
            "last": arrivals.max().isoformat() if len(arrivals) else None,
            "stations": None if self.station is None else len(set(self.station)),
            **self.understood,
            "notes": list(self.notes),
        }

    def place(
        self,
        timeline: Timeline,
        *,
        buses: Ints,
        load_buses: Ints,
        seed: int,
        stations: Mapping[str, int] | None = None,
        max_kw: float | None = None,
        shift: Shift = False,
    ) -> tuple[Sessions, list[str]]:
        """The sessions that overlap the study, each at a bus and with a rating, and notes on what that took.

        `max_kw` is the rating of the records that state none.
        """
        if not self.rows:
            return self.records, []
        if not len(self.records):
            reasons = ", ".join(f"{reason}: {count}" for reason, count in self.unusable.items())
            raise InputError(f"{self.name}: none of its rows can be used ({reasons}). Check columns and dayfirst.")
        notes: list[str] = []
        problems = Problems()
        sessions = self.records
        bus = self.records.bus
        with problems.collect():
            bus = self._buses(buses, load_buses, seed, stations or {}, notes)
        with problems.collect():
            sessions = self._on_dates(timeline, shift, notes)
        problems.raise_any()
        under_way = (sessions.arrival_s < timeline.start.timestamp()) & (
            sessions.departure_s > timeline.start.timestamp()
        )
        if under_way.any():
            notes.append(f"{self.name}: {under_way.sum()} session(s) under way at the start keep a pro-rata need.")
        sessions = replace(sessions, bus=bus).during(timeline)
        if len(sessions) < len(self.records):
            notes.append(f"{self.name}: {len(sessions)} of its {len(self.records)} usable sessions fall in the study.")
        return self._rated(sessions, max_kw, notes), notes

    def _buses(self, buses: Ints, load_buses: Ints, seed: int, stations: Mapping[str, int], notes: list[str]) -> Ints:
        if self.has_buses and not stations:
            unknown = ~np.isin(self.records.bus, buses)
            if unknown.any():
                raise InputError(
                    *(
                        f"{self.name}, row {row}: bus {bus} is not a supplied bus of the grid. Use a label of net.bus."
                        for row, bus in zip(self.row[unknown], self.records.bus[unknown], strict=True)
                    )
                )
            return self.records.bus
        if self.station is None and stations:
            raise InputError(
                f'{self.name}: stations is set, but no station column is known. Set columns.station = "…".'
            )
        which, names = pd.factorize(self.records.name if self.station is None else self.station, sort=True)
        position = {name: index for index, name in enumerate(names)}
        problems = Problems()
        for station, bus in stations.items():
            if str(station) not in position:
                problems.add(f"{self.name}: it has no station '{station}'. {suggest(station, names[:2000])}")
            if bus not in buses:
                problems.add(f"{self.name}: stations puts '{station}' at bus {bus}, which is not a supplied bus.")
        problems.raise_any()
        named = np.array([position[str(station)] for station in stations], dtype=np.int64)
        free = np.setdiff1d(np.arange(len(names)), named)
        bus_of = np.zeros(len(names), dtype=np.int64)
        bus_of[named] = list(stations.values())
        if self.has_buses:
            moved = replace(self.records, bus=np.where(np.isin(which, named), bus_of[which], self.records.bus))
            return replace(self, records=moved)._buses(buses, load_buses, seed, {}, notes)
        if len(free):
            if not len(load_buses):
                raise InputError(f"{self.name}: the grid has no load bus to put chargers at. Map them with stations.")
            # Dealt out like cards, so that no bus gets a second station before each has one.
            bus_of[free] = np.resize(np.random.default_rng(seed).permutation(np.unique(load_buses)), len(free))
            what = "session(s)" if self.station is None else "station(s)"
            notes.append(f"{self.name}: {len(free)} {what} dealt out over the load buses with seed {seed}.")
        return bus_of[which]

    def _on_dates(self, timeline: Timeline, shift: Shift, notes: list[str]) -> Sessions:
        sessions = self.records
        arrival_s = to_clock(sessions.arrival_s, self.zone)
        departure_s = to_clock(sessions.departure_s, self.zone)
        if shift is not False:
            days, note = shift_days(shift, arrival_s.min(), departure_s.max(), timeline, self.name)
            notes.append(note)
            arrives_s, leaves_s = (from_clock(s - days * DAY_S, timeline.start.tz) for s in (arrival_s, departure_s))
            # A clock change can turn a short stay inside out; it then keeps its length.
            leaves_s = np.where(leaves_s > arrives_s, leaves_s, arrives_s + sessions.departure_s - sessions.arrival_s)
            sessions = replace(sessions, arrival_s=arrives_s, departure_s=leaves_s)
        if not len(sessions.during(timeline)):
            days_held, counts = np.unique(arrival_s.astype("datetime64[s]").astype("datetime64[D]"), return_counts=True)
            remedy = "Move time.start, or set shift = true" if shift is False else "Set shift to another day"
            raise InputError(
                f"{self.name}: no session falls in the study, {timeline.start:%Y-%m-%d %H:%M} to "
                f"{timeline.end:%Y-%m-%d %H:%M}; the log runs from {days_held[0]} to {days_held[-1]}. {remedy} "
                f'(shift = "{days_held[counts.argmax()]}" plays its busiest day first).'
            )
        return sessions

    def _rated(self, sessions: Sessions, max_kw: float | None, notes: list[str]) -> Sessions:
        unrated = np.isnan(sessions.max_kw)
        if not unrated.any():
            return sessions
        if max_kw is not None:
            if not max_kw > 0:
                raise InputError(f"{self.name}: max_kw is {max_kw}. Give a rating above 0.")
            return replace(sessions, max_kw=np.where(unrated, float(max_kw), sessions.max_kw))
        # The log shows that this energy was delivered, so the charger was at least that fast.
        mean_kw = sessions.energy_kwh * 3600 / (sessions.departure_s - sessions.arrival_s)
        raised = unrated & (mean_kw > CHARGER_KW)
        notes.append(
            f"{self.name}: {unrated.sum()} session(s) state no rating and get {CHARGER_KW:g} kW"
            + (f", or their own mean power where that is higher ({raised.sum()})" if raised.any() else "")
            + ". Set max_kw to choose."
        )
        return replace(sessions, max_kw=np.where(unrated, mean_kw.clip(CHARGER_KW, FASTEST_KW), sessions.max_kw))
