"""Words and zones that the readers know, loaded from vocabulary.toml."""

import re
import tomllib
import unicodedata
from functools import lru_cache
from importlib.resources import files

_DATA = tomllib.loads(files("grid_models.readers").joinpath("vocabulary.toml").read_text(encoding="utf-8"))

MISSING: list[str] = _DATA["missing"]
MISSING_NUMBERS: list[float] = _DATA["missing_numbers"]
ALL_YEAR: list[str] = _DATA["all_year"]
REMARKS: dict[str, str] = _DATA["remarks"]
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
