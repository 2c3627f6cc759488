"""The `[time]` table."""

from typing import Self

import pandas as pd
from pydantic import model_validator

from grid_models.readers import parse_time
from grid_models.tables.table import Duration, Table, Text, duration_text
from grid_models.timeline import DAY_S, Timeline

MOST_STEPS = 5_000_000
MOST_SLOTS = 5_000
MOST_YEARS = 50


class TimeTable(Table):
    start: Text = "2016-01-20 12:00"
    timezone: str = "UTC"
    duration: Duration = DAY_S
    step: Duration = 900
    horizon: Duration = DAY_S

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if not 1900 <= self.instant(self.start).year <= 2200:
            raise ValueError(f"start is {self.start}. Choose a year from 1900 to 2200")
        if max(self.duration, self.horizon) > MOST_YEARS * 366 * DAY_S:
            raise ValueError(f"duration and horizon are limited to {MOST_YEARS} years. Shorten them")
        if self.duration % self.step:
            raise ValueError(
                f"duration ({duration_text(self.duration)}) must be a whole number of steps "
                f"({duration_text(self.step)}). Change one of them"
            )
        if self.duration // self.step > MOST_STEPS:
            raise ValueError(
                f"{self.duration // self.step:,} steps exceed the limit of {MOST_STEPS:,}. "
                "Shorten duration or lengthen step"
            )
        return self

    def instant(self, text: str) -> pd.Timestamp:
        return parse_time(text, self.timezone)

    def timeline(self, step_s: int | None = None) -> Timeline:
        """The study's intervals, or as many of `step_s` as cover them."""
        step_s = step_s or self.step
        return Timeline(self.instant(self.start), step_s, -(-self.duration // step_s))

    def slots(self, step_s: int | None = None) -> int:
        """The horizon, in steps."""
        return -(-self.horizon // (step_s or self.step))
