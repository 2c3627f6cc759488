"""Words, zones and publishers that the readers know, loaded from vocabulary.toml."""

import re
import tomllib
import unicodedata
from dataclasses import dataclass, field
from functools import lru_cache
from importlib.resources import files

_DATA = tomllib.loads(files("grid_models.readers").joinpath("vocabulary.toml").read_text(encoding="utf-8"))

MISSING: list[str] = _DATA["missing"]
MONTHS: dict[str, int] = {name: month for month, names in enumerate(_DATA["months"], 1) for name in names.split()}
SESSION_COLUMNS: dict[str, list[str]] = {role: found for role, found in _DATA["sessions"].items() if role != "never"}
NEVER_A_SESSION_COLUMN: str = _DATA["sessions"]["never"]
ZONES: dict[str, tuple[float, str]] = {name: (hours, zone) for name, (hours, zone) in _DATA["zones"].items()}


@lru_cache(maxsize=65_536)
def words(name: str) -> str:
    """A column's name as lower-case words without accents: `kWhDelivered` is `kwh delivered`."""
    name = re.sub(r"(?i)([km])wh", lambda unit: f" {unit[0].lower()} ", name[:300])
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", name)
    plain = "".join(letter for letter in unicodedata.normalize("NFKD", name) if not unicodedata.combining(letter))
    return " ".join(re.findall(r"[^\W_]+", plain.casefold()))


def says(name: str, meaning: str) -> bool:
    """Whether a column's name holds one of the words listed for `meaning`."""
    return bool(re.search(_DATA["words"][meaning], words(name)))


@dataclass(frozen=True)
class Publisher:
    """What one publisher's files leave unsaid.

    `offset_h` and `peak_kw` are patterns that pick a number from the lines above the header. `values` and the keys of
    `units` and `missing` are patterns for column names. `prefer` names the series meant where several fit. `header`
    stands in for row `header_row` of a format that has no header.
    """

    name: str = ""
    match: str = ""
    zone: str | None = None
    offset_h: str | None = None
    peak_kw: str | None = None
    dayfirst: bool | None = None
    stamps: str | None = None
    typical: bool = False
    values: str = ""
    units: dict[str, str] = field(default_factory=dict)
    missing: dict[str, float] = field(default_factory=dict)
    prefer: list[str] = field(default_factory=list)
    aliases: dict[str, list[str]] = field(default_factory=dict)
    header_row: int = 0
    header: list[str] = field(default_factory=list)


_PUBLISHERS = [Publisher(**entry) for entry in _DATA["publisher"]]


def publisher_of(top_lines: str) -> Publisher:
    """The publisher whose mark the top of a file bears, or one of whom nothing is known."""
    return next((known for known in _PUBLISHERS if re.search(known.match, top_lines, re.I | re.M)), Publisher())


def stated_number(pattern: str | None, text: str) -> float | None:
    """The number that one of a publisher's patterns picks from `text`."""
    found = re.search(pattern, text, re.I) if pattern else None
    return float(found[1]) if found and re.fullmatch(r"[-+]?\d+\.?\d*", found[1]) else None


def missing_marks(publisher: Publisher, column: str) -> list[float]:
    """The numbers that stand for 'missing' in a column."""
    return [*_DATA["missing_numbers"], *(n for name, n in publisher.missing.items() if re.search(name, words(column)))]
