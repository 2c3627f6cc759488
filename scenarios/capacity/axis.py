"""The key that a hosting study varies, and the values that it may take."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

from grid_models.errors import InputError
from scenarios.scenario import Scenario, Source, parse_value, read_scenario

CEILING_FACTOR = 1000
"""Without a stated range, the search ends at this many times its first value."""
RELATIVE_RESOLUTION = 0.01
FIRST_VALUE = 10
"""Where the scenario has no value of its own."""


@dataclass(frozen=True)
class Axis:
    """The search runs `start` first, and stays from `lowest` to `highest`. All are in the key's unit."""

    key: str
    whole: bool
    start: float
    lowest: float
    highest: float
    resolution: float | None
    """The distance between two values that may be run. None is `RELATIVE_RESOLUTION` of the value."""

    def spacing(self, value: float) -> float:
        """How near to `value` a neighbour lies."""
        return self.resolution or RELATIVE_RESOLUTION * max(value, self.start / 100)

    def snapped(self, value: float) -> float:
        """The short number at or just below `value` that may be run."""
        unit = self.resolution or 10.0 ** math.floor(math.log10(self.spacing(value)))
        value = min(max(float(f"{math.floor(value / unit + 1e-9) * unit:.12g}"), self.lowest), self.highest)
        return round(value) if self.whole else value

    def between(self, low: float, high: float, guess: float) -> float | None:
        """A value near `guess` that lies strictly between the two. None if they are neighbours."""
        spacing = self.spacing(low)
        if self.resolution is None and high - low <= spacing * (1 + 1e-9):
            return None
        near = (min(max(guess, low + spacing), max(high - spacing, low + spacing)), (low + high) / 2)
        return next((value for value in map(self.snapped, near) if low < value < high), None)

    def below(self, value: float) -> float:
        """The neighbour below `value`, or `lowest`."""
        return self.snapped(value - self.spacing(value))

    def text(self, value: float | None) -> str:
        return "" if value is None else f"{value:,.12g}"


def parse_axis(text: str) -> tuple[str, tuple[Any, Any] | None]:
    """The key and its range, from the command line's `KEY` or `KEY=LOW..HIGH`."""
    key, equals, ends = (part.strip() for part in text.partition("="))
    low, dots, high = ends.partition("..")
    if not key or (equals and not (low and dots and high)):
        raise InputError(f"--vary {text}: write KEY or KEY=LOW..HIGH, as in ev.count or pv.peak_kw=0..30.")
    return key, (parse_value(low.strip()), parse_value(high.strip())) if equals else None


def find_axis(
    scenario: Source, key: str, changes: Mapping[str, Any], between: Sequence[float] | None, resolution: float | None
) -> Axis:
    """The scenario's own checks say whether the key takes whole numbers, and whether it may be zero."""
    if not isinstance(key, str) or not key.strip():
        raise InputError('vary: name one scenario key, as in "ev.count".')
    if key in ("seed", "format", "control.method"):
        raise InputError(f"{key}: it is no size. Vary a key such as ev.count or pv.peak_kw.")
    if key in changes:
        raise InputError(f"{key}: it is both set and varied. Leave out one of the two.")
    low, high = _checked_range(key, between)
    if resolution is not None and not (_is_number(resolution) and resolution > 0):
        raise InputError(f"resolution: it must be a number above 0, not {resolution!r}.")

    def read(value: float) -> Any:
        return _value_at(read_scenario(scenario, {**changes, key: value}), key)

    def takes(value: float) -> bool:
        with suppress(InputError):
            return read(value) is not None
        return False

    own: Any = None
    with suppress(InputError):
        own = _value_at(read_scenario(scenario, changes), key)
    start: float = own if _is_number(own) and own > 0 else FIRST_VALUE if takes(FIRST_VALUE) else 1
    if low is not None and high is not None and not low < start <= high:
        start = math.ceil((low + high) / 2) if high - low >= 2 else high
    if not _is_number(sample := read(start)):
        raise InputError(f"{key}: it does not take a number. Vary a key such as ev.count or pv.peak_kw.")
    whole = isinstance(sample, int)
    if whole and (broken := [number for number in (low, high, resolution) if number is not None and number % 1]):
        raise InputError(f"{key}: it takes whole numbers, and {broken[0]:g} is none. Round it.")
    if whole:
        resolution = resolution or 1
    if low is None or high is None:
        low = 0 if takes(0) else resolution or RELATIVE_RESOLUTION * start
        high = CEILING_FACTOR * start
    elif not takes(low) and low == 0:
        low = resolution or RELATIVE_RESOLUTION * start
    else:
        read(low)
    number = round if whole else float
    return Axis(key, whole, number(start), number(min(low, start)), number(high), resolution)


def _checked_range(key: str, between: Sequence[float] | None) -> tuple[float | None, float | None]:
    if between is None:
        return None, None
    ends = list(between) if isinstance(between, Sequence) and not isinstance(between, str) else []
    if len(ends) != 2 or not all(map(_is_number, ends)) or not 0 <= ends[0] < ends[1]:
        raise InputError(f"{key}: its range must be two numbers that rise from 0 or more, not {between!r}.")
    return float(ends[0]), float(ends[1])


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and abs(float(value)) <= 1e12


def _value_at(scenario: Scenario, key: str) -> Any:
    """What a dotted key holds. In a list of tables without a number, the first one stands for all."""
    found: Any = scenario.plain()
    for part in re.split(r"[.\[]", key.replace("]", "")):
        if isinstance(found, list) and part.isdecimal():
            found = found[int(part) - 1] if 1 <= int(part) <= len(found) else None
            continue
        found = found[0] if isinstance(found, list) and found else found
        found = found.get(part) if isinstance(found, dict) else None
    return found
