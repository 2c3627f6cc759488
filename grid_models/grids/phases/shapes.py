"""OpenDSS's load shapes, and how they play on a study's timeline."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from grid_models.arrays import Floats, Ints
from grid_models.series import local_clock
from grid_models.timeline import DAY_S, Timeline


@dataclass(frozen=True, eq=False)
class Shape:
    """Point k holds until `ends_s[k]`, by the local clock, and after the last one the shape starts again.

    A daily shape of at most a day starts at each midnight. Any other starts at New Year.
    """

    values: Floats
    ends_s: Floats
    daily: bool

    def means(self, clock_s: Floats, lengths_s: Floats) -> Floats:
        """Over intervals that start when the local clock shows `clock_s`, and lie within one day."""
        period_s = self.ends_s[-1]
        if self.daily and period_s <= DAY_S:
            start_s = clock_s % DAY_S
        else:
            new_year = clock_s.astype(np.int64).astype("datetime64[s]").astype("datetime64[Y]")
            start_s = clock_s - new_year.astype("datetime64[s]").astype(np.int64)
        edges_s = np.append(0.0, self.ends_s)
        area = np.append(0.0, np.cumsum(self.values * np.diff(edges_s)))
        turns, rest_s = np.divmod([start_s, start_s + lengths_s], period_s)
        within = np.interp(rest_s, edges_s, area)
        return ((turns[1] - turns[0]) * area[-1] + within[1] - within[0]) / lengths_s


@dataclass(eq=False)
class Shapes:
    """The factors on elements' saved power. It stands in for SimBench's `Profiles`."""

    rows: dict[str, Ints] = field(default_factory=dict)
    """By table, `(2, elements)`: the shapes that P and Q follow, or -1."""
    _shapes: list[Shape] = field(default_factory=list)
    _numbers: dict[Any, int] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self._shapes)

    def number(self, key: Any, shape: Shape) -> int:
        """The row of a shape, which is added unless one has that `key`."""
        if key not in self._numbers:
            self._numbers[key] = len(self._shapes)
            self._shapes.append(shape)
        return self._numbers[key]

    def on(self, timeline: Timeline, which: Ints) -> Floats:
        """(which, steps): the mean of each of the shapes `which` over each interval."""
        bounds_s, clock_s = local_clock(timeline)
        edges_s = timeline.edges_s
        cuts_s = np.union1d(edges_s, bounds_s[(bounds_s > edges_s[0]) & (bounds_s < edges_s[-1])])
        step, quarter = (np.searchsorted(within, cuts_s[:-1], "right") - 1 for within in (edges_s, bounds_s))
        starts_s = clock_s[quarter] + cuts_s[:-1] - bounds_s[quarter]
        lengths_s = np.diff(cuts_s)
        areas = [np.bincount(step, self._shapes[row].means(starts_s, lengths_s) * lengths_s) for row in which]
        return np.reshape(areas, (len(which), timeline.steps)) / timeline.step_s
