"""The `[[commuter]]` table."""

import re
from collections.abc import Mapping
from datetime import time
from itertools import pairwise
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from grid_models.arrays import Floats
from grid_models.devices.commuters.commuters import Commuters
from grid_models.devices.devices import ConnectedTable, Count, Devices, StudyContext
from grid_models.errors import InputError, Problems
from grid_models.sessions import from_clock
from grid_models.tables.table import NonNegative, Number, Positive, Share, Table, Text, Whole, seconds
from grid_models.timeline import DAY_S

MOST_TRIPS = 5_000_000
# Our assumptions for a seeded fleet: to work and back, and an errand in the evening.
USUAL_TRIPS = np.array([[7.5, 16.5, 8.0], [19.0, 21.0, 3.0]])
"""The hours of leaving and of coming back, and kWh."""


def _time_of_day(value: Any) -> str:
    text = value.strftime("%H:%M:%S") if isinstance(value, time) else str(value).strip()
    if not re.fullmatch(r"([01]?\d|2[0-3]):[0-5]\d(:[0-5]\d)?|24:00", text):
        raise ValueError(f'{value!r:.60} is not a time of day. Write it as "07:30"')
    return text


class TripTable(Table):
    leave: Annotated[str, BeforeValidator(_time_of_day)]
    back: Annotated[str, BeforeValidator(_time_of_day)]
    energy_kwh: NonNegative

    def daily(self) -> tuple[float, float, float]:
        """In seconds from midnight, and kWh. A trip may run past midnight."""
        leave_s = seconds(self.leave) % DAY_S
        return leave_s, leave_s + (seconds(self.back) - leave_s) % DAY_S, self.energy_kwh


class CommuterTable(ConnectedTable):
    name: Annotated[Text, Field(min_length=1)] | None = None
    bus: Whole | None = None
    count: Count | None = None
    capacity_kwh: Positive = 50.0
    max_kw: Positive = 11.0
    efficiency: Annotated[Number, Field(ge=0.1, le=1)] = 0.9
    soc: Share = 0.5
    end_soc: Share | None = None
    trips: list[TripTable] | None = None

    @model_validator(mode="after")
    def _trips_follow_one_another(self) -> Self:
        trips = sorted(trip.daily() for trip in self.trips or ())
        if any(leave_s == back_s for leave_s, back_s, _ in trips):
            raise ValueError("a trip has the same time for leave and back. Change one of them")
        if any(trip[1] > then[0] for trip, then in pairwise(trips)) or (trips and trips[-1][1] > trips[0][0] + DAY_S):
            raise ValueError("two trips overlap. Let each be back before the next leaves")
        return self

    @property
    def agent(self) -> str:
        return "commuter"

    @classmethod
    def build(cls, tables: Mapping[int, Self], context: StudyContext) -> Devices:
        problems = Problems()
        names = list[str]()
        buses = []
        values = []
        trips = []
        for number, table in tables.items():
            with problems.collect(f"commuter[{number}]: "):
                count = table.size
                rng = np.random.default_rng(context.seed_for("commuter", number))
                places = table.candidate_buses(context)
                if count and not len(places):
                    raise InputError("the grid has no supplied load to stand at. Add bus.")
                buses.append(rng.choice(places, count))
                trips.append(table.dated_trips(rng, context) + np.array([len(names), 0, 0, 0]))
                name = table.name or f"commuter{number}"
                names += [name] if table.count is None else [f"{name}-{k:03d}" for k in range(count)]
                context.members[f"commuter[{number}]"] = names[len(names) - count :]
                context.connections.add(names[len(names) - count :], buses[-1], table.phases, table.max_kw)
                end_soc = table.soc if table.end_soc is None else table.end_soc
                values.append(
                    np.tile([table.capacity_kwh, table.max_kw, table.efficiency, table.soc, end_soc], (count, 1))
                )
        problems.raise_any()
        return Commuters(names, np.concatenate(buses), np.vstack(values).T, np.vstack(trips), context)

    @property
    def size(self) -> int:
        return 1 if self.count is None else self.count

    def dated_trips(self, rng: np.random.Generator, context: StudyContext) -> Floats:
        """`(trips, 4)`: the vehicle, the times of leaving and coming back, and kWh, for every day of the study."""
        if self.trips is None:
            daily = np.tile(USUAL_TRIPS * [3600, 3600, 1], (self.size, 1, 1))
            daily[:, :, :2] += 900 * rng.integers(-4, 5, daily[:, :, :2].shape) * [1, 0.5]
            daily[:, :, 2] *= rng.uniform(0.5, 1.5, daily.shape[:2])
        else:
            daily = np.tile(np.reshape([trip.daily() for trip in self.trips], (-1, 3)), (self.size, 1, 1))
        timeline = context.timeline
        first, last = (moment.tz_localize(None).timestamp() // DAY_S for moment in (timeline.start, timeline.end))
        midnights = DAY_S * np.arange(first - 1, last + 1)
        if len(midnights) * daily[:, :, 0].size > MOST_TRIPS:
            raise InputError(f"the study has more than {MOST_TRIPS:,} trips. Lower count or time.duration.")
        vehicle = np.repeat(np.arange(self.size), daily.shape[1])
        rows = daily.reshape(-1, 3)
        times = (from_clock(np.add.outer(midnights, rows[:, k]).ravel(), timeline.start.tz) for k in (0, 1))
        return np.column_stack([np.tile(vehicle, len(midnights)), *times, np.tile(rows[:, 2], len(midnights))])
