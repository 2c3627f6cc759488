"""The `[time]` table."""

import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import UTC, datetime
from typing import Any, Self

import pandas as pd
from pydantic import ModelWrapValidatorHandler, model_validator

from grid_models.errors import InputError
from grid_models.readers import parse_time
from grid_models.tables.table import Duration, Table, Text, duration_text, seconds
from grid_models.timeline import DAY_S, Timeline

MOST_STEPS = 5_000_000
MOST_SLOTS = 5_000
MOST_YEARS = 50

_NOW: ContextVar[str | None] = ContextVar("now", default=None)


def _now() -> str:
    return _NOW.get() or datetime.fromtimestamp(int(time.time()), UTC).isoformat()


@contextmanager
def one_now(earlier: object = None) -> Iterator[str]:
    """Within it, `start = "now"` means one instant: the text `earlier`, from work that is taken up again, or this."""
    now = earlier if isinstance(earlier, str) else _now()
    token = _NOW.set(now)
    try:
        yield now
    finally:
        _NOW.reset(token)


def means_now(start: object) -> bool:
    """Whether a value of `start` is the word "now"."""
    return isinstance(start, str) and start.strip().lower() == "now"


class TimeTable(Table):
    start: Text = "2016-01-20 12:00"
    timezone: str = "UTC"
    duration: Duration = DAY_S
    step: Duration = 900
    horizon: Duration = DAY_S
    _starts_now: bool = False

    @model_validator(mode="wrap")
    @classmethod
    def _with_now_fixed(cls, data: Any, handler: ModelWrapValidatorHandler[Self]) -> Self:
        """The word becomes a time with its offset, so that every copy of the table means the same instant."""
        if not (isinstance(data, Mapping) and means_now(data.get("start"))):
            return handler(data)
        table = handler({**data, "start": _now()})
        table = table.model_copy(update={"start": table.instant(table.start).isoformat(" ")})
        table._starts_now = True
        return table

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if not 1900 <= parse_time(self.start, self.timezone).year <= 2200:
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

    @property
    def starts_now(self) -> bool:
        """Whether `start` was written as "now"."""
        return self._starts_now

    def notes(self) -> list[str]:
        """What had to be assumed."""
        if not self._starts_now or "timezone" in self.model_fields_set:
            return []
        return ['time.start is "now" and time.timezone is not set, so tariffs and profiles follow the clock of UTC.']

    def instant(self, text: str) -> pd.Timestamp:
        """A date and time, or a time after the start, as in "start + 10min"."""
        if not (later := re.fullmatch(r"\s*start\s*(?:\+(.*))?", text, re.IGNORECASE)):
            return parse_time(text, self.timezone)
        try:
            return parse_time(self.start, self.timezone) + pd.Timedelta(seconds=seconds((later[1] or "0s").strip()))
        except (ValueError, OverflowError):
            raise InputError(f"'{text[:60]}' is not a time. Write a length with its unit, as start + 10min.") from None

    def timeline(self, step_s: int | None = None) -> Timeline:
        """The study's intervals, or as many of `step_s` as cover them."""
        step_s = step_s or self.step
        return Timeline(self.instant(self.start), step_s, -(-self.duration // step_s))

    def slots(self, step_s: int | None = None) -> int:
        """The horizon, in steps."""
        return -(-self.horizon // (step_s or self.step))
