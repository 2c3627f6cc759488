"""What a page holds, whether it is then drawn in a browser or printed for a paper."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from scenarios.report.feeder import Feeder

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#7a5195", "#8c8c00")
INK = "#1f2933"
GREY = "#7b8794"
RED = "#c1121f"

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


@dataclass(frozen=True)
class Listing:
    """A table of text. The first `labels` columns are words, and the others numbers."""

    title: str
    header: list[str]
    rows: list[list[str]]
    labels: int = 1
    folded: bool = False
    links: dict[str, str] = field(default_factory=dict)
    """The relative address that a cell with this text leads to."""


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
