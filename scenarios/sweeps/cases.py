"""The runs that a sweep consists of."""

import json
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

from grid_models.errors import InputError
from scenarios.archive import digest, file_hash, fingerprint
from scenarios.scenario import Source, parse_value, read_scenario

MOST_CASES = 100_000


@dataclass
class Case:
    name: str
    """Of its folder. It ends in a hash of all its inputs, so that results are reused only for the very same run."""
    values: dict[str, Any]
    tables: dict[str, Any] | None = None
    """The whole scenario, with absolute paths. None if these values make no valid one."""
    error: str = ""
    now: str | None = None
    """What `time.start = "now"` stood for, if the scenario says that."""


def parse_vary(texts: Iterable[str]) -> dict[str, list[Any]]:
    """From the command line's `KEY=A,B`. A key that is given twice takes the values of both."""
    vary: dict[str, list[Any]] = {}
    for text in texts:
        key, _, values = text.partition("=")
        if not key.strip() or not values.strip():
            raise InputError(f"--vary {text}: write KEY=A,B, as in communication.loss=0,0.1.")
        vary.setdefault(key.strip(), []).extend(parse_values(values))
    return vary


def parse_values(text: str) -> list[Any]:
    """TOML values or bare words with commas between. `1..5` stands for those whole numbers."""
    if isinstance(listed := parse_value(f"[{text}]"), list):
        return listed
    values: list[Any] = []
    for part in filter(None, map(str.strip, text.split(","))):
        if not (ends := re.fullmatch(r"(\d{1,18})\.\.(\d{1,18})", part)):
            values.append(parse_value(part))
        elif 0 <= int(ends[2]) - int(ends[1]) < MOST_CASES:
            values += range(int(ends[1]), int(ends[2]) + 1)
        else:
            raise InputError(f"{part}: a range must rise, and hold at most {MOST_CASES:,} numbers. Write it as 1..5.")
    return values


def make_cases(scenario: Source, vary: Mapping[str, Iterable[Any]], changes: Mapping[str, Any]) -> list[Case]:
    """Every distinct combination, with the last key changing fastest."""
    choices = {key: listed_values(key, values) for key, values in vary.items()}
    if not choices:
        raise InputError("Nothing is varied. Name a key and its values, as in communication.loss=0,0.1, or some seeds.")
    if both := sorted(choices.keys() & changes.keys()):
        raise InputError(f"{both[0]}: it is both set and varied. Leave out one of the two.")
    if (count := math.prod(map(len, choices.values()))) > MOST_CASES:
        raise InputError(f"{count:,} runs exceed the limit of {MOST_CASES:,}. Vary fewer values.")
    cases = dict[str, Case]()
    hash_of = cache(file_hash)
    for combination in product(*choices.values()):
        case = Case("", dict(zip(choices, combination, strict=True)))
        try:
            read = read_scenario(scenario, {**changes, **case.values})
            case.tables = {key: value for key, value in read.plain().items() if value != []}
            case.now = read.time.start if read.time.starts_now else None
            mark = fingerprint(read, hash_of)
        except InputError as error:
            case.error, mark = str(error), digest(case.values)
        words = "_".join(f"{key.rpartition('.')[2]}-{_word(value)}" for key, value in case.values.items())
        case.name = f"{re.sub(r'[^A-Za-z0-9._-]+', '-', words)[:60].strip('.-')}_{mark[:10]}"
        cases.setdefault(case.name, case)
    return list(cases.values())


def listed_values(key: str, values: Iterable[Any]) -> list[Any]:
    listed = [] if isinstance(values, str | Mapping) or not isinstance(values, Iterable) else list(values)
    if not listed:
        raise InputError(f"{key}: give a list of the values that it is to take.")
    # Plain values, so that numpy's numbers and paths mean the same after a trip through the sweep's index.
    return json.loads(json.dumps(listed, default=lambda v: v.tolist() if hasattr(v, "tolist") else str(v)))


def _word(value: Any) -> str:
    """0 and 0.0 name the same run, and so does a file wherever it lies."""
    return f"{value:.12g}" if isinstance(value, float) else Path(str(value)).name
