"""What publishers' files leave unsaid, loaded from publishers.toml."""

import re
import tomllib
from dataclasses import dataclass, field
from importlib.resources import files

from grid_models.readers.vocabulary import MISSING_NUMBERS, words


@dataclass(frozen=True)
class Publisher:
    """The conventions of one publisher's files. publishers.toml explains each field."""

    name: str = ""
    match: str = ""
    layout: str | None = None
    zone: str | None = None
    offset_h: str | None = None
    offset_s: str | None = None
    peak_kw: str | None = None
    dayfirst: bool | None = None
    stamps: str | None = None
    preceding: str | None = None
    typical: bool = False
    values: str = ""
    units: dict[str, str] = field(default_factory=dict)
    missing: dict[str, float] = field(default_factory=dict)
    prefer: list[str] = field(default_factory=list)
    aliases: dict[str, list[str]] = field(default_factory=dict)
    header_row: int = 0
    header: list[str] = field(default_factory=list)

    def units_of(self, column: str) -> list[str]:
        """The units that this publisher gives a column of that name, the surest first."""
        return [unit for pattern, unit in self.units.items() if re.search(pattern, words(column))]

    def is_preceding(self, column: str) -> bool:
        """Whether a column holds a mean or sum of the interval before each stamp."""
        return bool(self.preceding and re.search(self.preceding, words(column)))

    def missing_marks(self, column: str) -> list[float]:
        """The numbers that stand for 'missing' in a column."""
        return [*MISSING_NUMBERS, *(mark for name, mark in self.missing.items() if re.search(name, words(column)))]


_DATA = tomllib.loads(files("grid_models.readers").joinpath("publishers.toml").read_text(encoding="utf-8"))
_PUBLISHERS = [Publisher(**entry) for entry in _DATA["publisher"]]


def publisher_of(top_lines: str) -> Publisher:
    """The publisher whose mark the top of a file bears, or one of whom nothing is known."""
    return next((known for known in _PUBLISHERS if re.search(known.match, top_lines, re.I | re.M)), Publisher())


def stated_number(pattern: str | None, text: str) -> float | None:
    """The number that one of a publisher's patterns picks from `text`."""
    found = re.search(pattern, text, re.I) if pattern else None
    return float(found[1]) if found and re.fullmatch(r"[-+]?\d+\.?\d*", found[1]) else None
