"""What a page holds, whether it is then drawn in a browser or printed for a paper."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from scenarios.report.feeder import Feeder

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#7a5195", "#8c8c00")
INK = "#1f2933"
GREY = "#7b8794"
RED = "#c1121f"

MOST_ROWS = 5000
"""Of one table."""

Tone = Literal["good", "bad", "plain"]


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


@dataclass(frozen=True)
class PlotSeries:
    """`steps` and `area` hold each value until the next x. With `low`, the band from it to `y` is shaded instead."""

    label: str
    """Empty for a series that stays out of the legend."""
    x: ArrayLike
    y: ArrayLike
    colour: str
    style: Literal["line", "steps", "area", "points", "marked"] = "steps"
    low: ArrayLike | None = None
    dashed: bool = False
    right: bool = False
    """Whether it is read on the right-hand axis."""


@dataclass(frozen=True)
class Plot:
    name: str
    """The stem of its exported file."""
    title: str
    x_label: str
    y_label: str
    series: list[PlotSeries]
    limits: dict[str, float] = field(default_factory=dict)
    right_label: str = ""
    log_y: bool = False
    from_zero: bool = False
    wide: bool = False
    x_range: ArrayLike | None = None
    """Two values that the axis spans, where the series alone may not."""

    def flat_range(self, right: bool = False) -> tuple[float, float] | None:
        """A range for a vertical axis on which all values are equal, where scaling to them would show only noise."""
        series = [one for one in self.series if one.right == right]
        if self.log_y or not series or np.asarray(series[0].y).dtype.kind == "U":
            return None
        parts = [np.ravel(part) for one in series for part in (one.y, one.low) if part is not None]
        values = np.concatenate([*parts, [] if right else list(self.limits.values())]).astype(float)
        values = values[np.isfinite(values)]
        if not len(values) or np.ptp(values) > 1e-9 + 1e-7 * np.abs(values).max():
            return None
        value = round(float(values[0]), 8)
        if not value:
            return (-0.05, 1.0) if self.from_zero or right else (-1.0, 1.0)
        if self.from_zero or right or any(one.style == "area" for one in series):
            return min(0.0, 1.25 * value), max(0.0, 1.25 * value)
        return value - 0.1 * abs(value), value + 0.1 * abs(value)


@dataclass(frozen=True)
class Listing:
    """A table of text. The first `labels` and the `last_labels` columns are words, and those between numbers."""

    title: str
    header: list[str]
    rows: list[list[str]]
    labels: int = 1
    folded: bool = False
    links: dict[str, str] = field(default_factory=dict)
    """The relative address that a cell with this text leads to."""
    last_labels: int = 0
    searchable: bool = False
    """Whether a reader can search and sort it."""
    rest: str = ""
    """Where the rows are that it leaves out."""

    @staticmethod
    def rest_in(rows: int, place: str) -> str:
        """The `rest` of a table that would have so many `rows`."""
        if rows <= MOST_ROWS:
            return ""
        return f"These are the first {MOST_ROWS:,} of {rows:,}. All are in {place}; gridloop export writes CSV."


@dataclass(frozen=True)
class Answer:
    question: str
    answer: str
    detail: str
    tone: Tone = "plain"
    remarks: list[str] = field(default_factory=list)
    """What must be read with the answer, a line each."""


@dataclass(frozen=True)
class Section:
    title: str
    texts: list[str] = field(default_factory=list)
    plots: list[Plot] = field(default_factory=list)
    listings: list[Listing] = field(default_factory=list)
    feeder: "Feeder | None" = None

    def __bool__(self) -> bool:
        return bool(self.texts or self.plots or self.listings or self.feeder)


@dataclass(frozen=True)
class Page:
    title: str
    subtitle: str
    sections: list[Section]
    verdicts: dict[str, list[Answer]] = field(default_factory=dict)
    """By the name of the run; a single run has the empty name."""
    alerts: list[str] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)
    """What the verdicts rest on."""
    part_of: str = ""
    """For a run within a sweep or a comparison: which of the two."""
    back: str = ""
    """The relative address of that page."""

    @property
    def plots(self) -> list[Plot]:
        return [plot for section in self.sections for plot in section.plots]

    @property
    def feeder(self) -> "Feeder | None":
        return next((section.feeder for section in self.sections if section.feeder), None)
