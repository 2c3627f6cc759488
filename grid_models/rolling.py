"""Prices and background power by time and window, for runs that have no fixed end."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from grid_models.arrays import Floats
from grid_models.background import Background
from grid_models.errors import InputError
from grid_models.timeline import Timeline

MOST_PAGE_STEPS = 2048
MOST_CHECKED_STEPS = 50_000
"""A longer study is checked as one interval, which takes no memory for each step."""

Page = TypeVar("Page", Floats, Background)


class Rolling(Generic[Page]):
    """Resamples a series one page of steps at a time, so that memory does not grow with the length of a run.

    Args:
        play: Gives the series on a timeline and a number of steps beyond it, and appends what it assumed to a list.
            It raises an `InputError` unless the data cover the timeline.
        timeline: Gives the step and the time zone. A page is no longer than it.
        slots: The longest window that will be asked for.
    """

    def __init__(self, play: Callable[[Timeline, int, list[str]], Page], timeline: Timeline, slots: int) -> None:
        self.play: Callable[[Timeline, int, list[str]], Page] = play
        self.notes = list[str]()
        """What was assumed or filled in the present page."""
        self._zone = timeline.start.tz
        self._step_s = timeline.step_s
        self._page_steps = min(timeline.steps, MOST_PAGE_STEPS)
        self._slots = slots
        self._page: Page | None = None
        self._start_s = 0.0
        self._steps = 0

    def check(self, timeline: Timeline, notes: list[str]) -> None:
        """Raise an `InputError` unless the data cover a whole study, and append what is assumed to `notes`."""
        if timeline.steps <= MOST_CHECKED_STEPS:
            self.play(timeline, self._slots, notes)
        else:
            self.play(_as_one_step(timeline), 0, notes)
            self.play(Timeline(timeline.time(timeline.steps - 1), timeline.step_s, 1), self._slots, notes)

    def window(self, start_s: float, count: int) -> NDArray[Any]:
        """The means of `count` steps from `start_s`, in seconds since 1970 UTC. Steps are the last axis.

        The data must cover the first step. Past their end the rule of `Series.on` applies.
        """
        first, rest_s = divmod(start_s - self._start_s, self._step_s)
        if self._page is None or rest_s or not 0 <= first < self._steps:
            # A caller whose times are not whole steps apart uses only the last and the coming step of a page.
            self._turn(start_s, 2 if rest_s and self._page is not None else self._page_steps)
            first = 0
        if isinstance(self._page, np.ndarray):
            return self._page[int(first) : int(first) + count]
        assert self._page is not None
        return self._page.window(int(first), count)

    def _turn(self, start_s: float, steps: int) -> None:
        """Start a page of `steps`, or a shorter one if the data end sooner."""
        timeline = Timeline(pd.Timestamp(start_s, unit="s", tz="UTC").tz_convert(self._zone), self._step_s, steps)
        notes = list[str]()
        try:
            self._page = self.play(timeline, self._slots, notes)
        except InputError:
            if steps == 1:
                raise
        else:
            self._start_s = start_s
            self._steps = steps
            self.notes = notes
            return
        self._turn(start_s, steps // 2)


class Paged(Generic[Page]):
    """A series over a study, by the number of the step. It holds one page at a time.

    Raises an `InputError` at once unless the data cover the study.
    """

    def __init__(self, play: Callable[[Timeline, int, list[str]], Page], timeline: Timeline) -> None:
        self._play: Callable[[Timeline, int, list[str]], Page] = play
        self._timeline = timeline
        if timeline.steps > MOST_PAGE_STEPS:
            play(_as_one_step(timeline), 0, [])
        self._first = 0
        self._page: Page = self._played(0)

    def at(self, step: int) -> Any:
        """The mean over one step: a number, or the kVA at each bus."""
        first = step - step % MOST_PAGE_STEPS
        if first != self._first:
            self._page = self._played(first)
            self._first = first
        if isinstance(self._page, np.ndarray):
            return self._page[step - first]
        return self._page.window(step - first, 1)[:, 0]

    def _played(self, first: int) -> Page:
        timeline = self._timeline
        steps = min(timeline.steps - first, MOST_PAGE_STEPS)
        return self._play(Timeline(timeline.time(first), timeline.step_s, steps), 0, [])


def _as_one_step(timeline: Timeline) -> Timeline:
    return Timeline(timeline.start, timeline.steps * timeline.step_s, 1)
