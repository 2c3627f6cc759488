"""Dates and times in any common spelling.

A column has few shapes once every digit is made a zero. Each shape is matched once, and the digits of all its cells
are then read from the same places, so the cost per row is a few array operations whatever the spelling.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grid_models.arrays import Bools, Floats
from grid_models.errors import InputError
from grid_models.readers.cells import TEXT, codes, matches
from grid_models.readers.vocabulary import MONTHS, ZONES
from grid_models.timeline import DAY_S

MOST_SHAPES = 20_000
FIRST_YEAR = 1900
LAST_YEAR = 2200
YEAR_FIRST = 1
NAMED = 2
DOTTED = 3
UNKNOWN = 4

_MONTH = rf"(?P<name>{'|'.join(sorted(MONTHS, key=len, reverse=True))})\.?"
_WEEKDAY = r"(?:[^\W\d]{2,10}\.?,? )?"
_HOUR = r"(?P<hour>00?)(?:[:.h](?P<minute>00)(?:[:.](?P<second>00)(?:[.,](?P<fraction>0{1,9}))?)?)?"
_PACKED = r"(?P<hour>00)(?P<minute>00)?(?P<second>00)?"
_ZONE = (
    r"(?: ?(?P<half>[ap])\.? ?m\.?| ?uhr| ?h)?"
    r"(?: ?(?:utc|gmt)?(?P<sign>[-+])(?P<zone_h>00?)(?::?(?P<zone_min>00))?)?"
    r"(?: ?\(?(?P<zone>z|[a-z]{3,4})\)?)?(?:\[[\w/]+\])?"
)
_TIME = rf"(?:(?:t|_|:|,? |,| at | - ){_HOUR}{_ZONE})?"
_FORMS = [
    (order, re.compile(pattern))
    for order, pattern in (
        (YEAR_FIRST, rf"{_WEEKDAY}(?P<year>0000)[-/.年] ?(?P<a>00?)[-/.月] ?(?P<b>00?)[.日]?{_TIME}"),
        (DOTTED, rf"{_WEEKDAY}(?P<a>00?)\. ?(?P<b>00?)\. ?(?P<year>0000|00)\.?{_TIME}"),
        (UNKNOWN, rf"{_WEEKDAY}(?P<a>00?)[-/](?P<b>00?)[-/](?P<year>0000|00){_TIME}"),
        (NAMED, rf"{_WEEKDAY}(?P<b>00?)(?:st|nd|rd|th|\.)?[-/ ]?{_MONTH}[-/, ]*(?P<year>0000|00){_TIME}"),
        (NAMED, rf"{_WEEKDAY}{_MONTH}[-/ ](?P<b>00?)(?:st|nd|rd|th)?[-/, ]+(?P<year>0000|00){_TIME}"),
        (NAMED, rf"(?P<year>0000)[-/ ]{_MONTH}[-/ ](?P<b>00?){_TIME}"),
        (NAMED, rf"(?P<year>0000)(?P<a>00)(?P<b>00)(?:[t:_ ]?{_PACKED}{_ZONE})?"),
        (NAMED, rf"(?P<year>0000)(?P<a>00)(?P<b>00){_TIME}"),
        (NAMED, r"(?P<year>0000)(?P<a>00)(?P<b>00)(?P<hour>00):(?P<minute>00)" + _ZONE),
        (0, rf"{_HOUR}{_ZONE}"),
    )
]
_RANGE = re.compile(r" ?(?:-|/|to|bis) ?")
_DIGITS = ("year", "a", "b", "hour", "minute", "second", "fraction", "zone_h", "zone_min")
_ZEROED = np.array([48 if 48 <= byte <= 57 else byte for byte in range(256)], np.uint8)


@dataclass(frozen=True)
class Stamps:
    """The parts of each cell, (cells,), with NaN for what it does not state.

    `a` and `b` are month and day in the order written. `order` says how the date was spelled, and is 0 without one.
    `label` is a zone's abbreviation. `short_year` marks years of two digits. `end` holds the second halves of ranges.
    """

    order: Floats
    year: Floats
    a: Floats
    b: Floats
    time_s: Floats
    offset_s: Floats
    label: np.ndarray
    short_year: Bools
    end: "Stamps | None" = None

    @classmethod
    def blank(cls, count: int) -> "Stamps":
        year, a, b, time_s, offset_s = np.full((5, count), np.nan)
        return cls(np.zeros(count), year, a, b, time_s, offset_s, np.full(count, "", object), np.zeros(count, bool))

    def days_s(self, dayfirst: bool = False, mended: bool = False) -> Floats:
        """The midnights, in seconds since 1970 on the file's clock. `mended` undoes swapped year-first dates."""
        swap = ((self.order >= DOTTED) & dayfirst) | ((self.order == YEAR_FIRST) & mended & (self.b <= 12))
        return midnights_s(self.year, np.where(swap, self.b, self.a), np.where(swap, self.a, self.b))

    def with_time(self, times: "Stamps") -> "Stamps":
        """These dates with the times of day from another column."""
        return replace(self, time_s=times.time_s, offset_s=times.offset_s, label=times.label, end=times.end)


def full_year(year: Floats) -> Floats:
    """The years from 1969 to 2068 that end in these two digits."""
    return year + np.where(year < 69, 2000, 1900)


def midnights_s(year: Floats, month: Floats, day: Floats) -> Floats:
    """Seconds since 1970 at the start of each date; NaN for dates that do not exist."""
    valid = (year >= FIRST_YEAR) & (year <= LAST_YEAR) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(valid, 12 * (year - 1970) + month - 1, 0).astype(np.int64).astype("datetime64[M]")
    first, following = (some.astype("datetime64[D]").astype(np.int64) for some in (months, months + 1))
    return np.where(valid & (day <= following - first), (first + day - 1) * DAY_S, np.nan)


_Match = tuple[int, re.Match[str]]


@lru_cache(maxsize=4096)
def _parts(shape: str) -> tuple[_Match, ...]:
    """The match of one stamp, the matches of the two halves of a range, or nothing."""

    def one(start: int, stop: int) -> _Match | None:
        return next(((order, found) for order, form in _FORMS if (found := form.fullmatch(shape, start, stop))), None)

    if len(shape) > 100 or "0" not in shape:
        return ()
    whole = one(0, len(shape))
    # Without a date, 00:00-01:00 is a range and not an offset.
    if whole and (whole[0] or whole[1]["sign"] != "-" or whole[1]["second"]):
        return (whole,)
    for cut in _RANGE.finditer(shape):
        if (first := one(0, cut.start())) and (second := one(cut.end(), len(shape))):
            return first, second
    return ()


def looks_like_date(text: str) -> bool:
    """Whether one cell is spelled like a date. Bare digits are not."""
    parts = _parts(re.sub(r"\d", "0", " ".join(text[:120].lower().replace("\u2013", "-").split())))
    return bool(parts and parts[0][0]) and not re.fullmatch(r"\d+", text)


def read_stamps(texts: pa.Array) -> Stamps:
    texts = pc.utf8_lower(texts.cast(TEXT))
    if matches(texts, r"[^ -~]|  ").any():
        texts = pc.replace_substring_regex(pc.utf8_normalize(texts, "NFKC"), r"\s+", " ")
        texts = pc.replace_substring_regex(texts, "[\u2012-\u2014\u2212]", "-")
    stamps = Stamps.blank(len(texts))
    ends = None
    if not len(texts) or not texts.buffers()[2]:
        return stamps
    _, bounds, content = texts.buffers()
    starts = np.frombuffer(bounds, np.int64)[texts.offset :]
    data = np.frombuffer(content, np.uint8)
    zeroed = pa.Array.from_buffers(TEXT, len(texts), [None, bounds, pa.py_buffer(_ZEROED[data])], offset=texts.offset)
    which, shapes = codes(zeroed)
    groups = np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1][:MOST_SHAPES])
    for shape, rows in zip(shapes[:MOST_SHAPES], groups, strict=False):
        parts = _parts(shape)
        if parts:
            _fill(stamps, rows, data, starts[rows], *parts[0])
        if len(parts) == 2:
            ends = ends or Stamps.blank(len(texts))
            _fill(ends, rows, data, starts[rows], *parts[1])
    # "2024-01-16 12:00-13:00" is spelled like an offset, but one that keeps pace with the clock.
    lengths_s = (-stamps.offset_s - stamps.time_s)[~np.isnan(stamps.offset_s)] % DAY_S
    if len(lengths_s) > 2 and np.ptp(lengths_s) == 0 and len(np.unique(stamps.offset_s)) > 2:
        blank = Stamps.blank(len(texts))
        return replace(stamps, offset_s=blank.offset_s, end=replace(blank, time_s=-stamps.offset_s))
    return replace(stamps, end=ends)


def _fill(
    stamps: Stamps, rows: np.ndarray, data: np.ndarray, starts: np.ndarray, order: int, found: re.Match[str]
) -> None:
    groups = found.groupdict()
    part: dict[str, Floats] = {}
    for name in _DIGITS:
        part[name] = np.zeros(len(rows))
        if groups.get(name):
            first = len(found.string[: found.start(name)].encode())
            for place in range(first, first + len(groups[name])):
                part[name] = 10 * part[name] + (data[starts + place] - 48)
    hour = part["hour"]
    valid = (part["minute"] < 60) & (part["second"] <= 60) & (part["zone_h"] <= 24)
    if groups["half"]:
        valid &= (hour <= 12) | (groups["half"] == "p")
        hour = hour % 12 + 12 * (groups["half"] == "p")
    time_s = 3600 * hour + 60 * part["minute"] + part["second"]
    time_s += part["fraction"] / 10 ** len(groups.get("fraction") or "")
    valid &= time_s <= DAY_S
    rows = rows[valid]
    if order:
        year = part["year"][valid]
        stamps.order[rows] = order
        stamps.b[rows] = part["b"][valid]
        stamps.year[rows] = year if len(groups["year"]) == 4 else full_year(year)
        stamps.short_year[rows] = len(groups["year"]) == 2
        stamps.a[rows] = MONTHS[groups["name"]] if groups.get("name") else part["a"][valid]
    if groups["hour"]:
        stamps.time_s[rows] = time_s[valid]
    if groups["sign"]:
        offset_s = (3600 * part["zone_h"] + 60 * part["zone_min"])[valid]
        stamps.offset_s[rows] = -offset_s if groups["sign"] == "-" else offset_s
    elif groups["zone"] == "z" or (groups["zone"] in ZONES and ZONES[groups["zone"]][1] == "UTC"):
        stamps.offset_s[rows] = 0
    elif groups["zone"]:
        stamps.label[rows] = groups["zone"]


def stamps_from_numbers(values: Floats) -> Stamps | None:
    """Stamps from Unix times, in seconds or finer, or from a spreadsheet's day numbers; None for other numbers."""
    if np.isnan(values).all():
        return None
    middle = np.nanmedian(values)
    unix = next((scale for scale in (1, 1e3, 1e6, 1e9) if 3e8 < middle / scale < 5e9), None)
    if not unix and not 25_569 < middle < 80_000:
        return None
    seconds = values / unix if unix else np.round((values - 25_569) * DAY_S)
    valid = (seconds > 0) & (seconds < 7e9)
    days = (np.where(valid, seconds, 0) // DAY_S).astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    return replace(
        Stamps.blank(len(values)),
        order=np.where(valid, NAMED, 0.0),
        year=np.where(valid, 1970.0 + months.astype(np.int64) // 12, np.nan),
        a=(1 + months.astype(np.int64) % 12).astype(float),
        b=1.0 + (days - months).astype(np.int64),
        time_s=np.where(valid, seconds % DAY_S, np.nan),
        offset_s=np.full(len(values), 0.0 if unix else np.nan),
    )


def settle_dates(
    columns: Sequence[Stamps],
    dayfirst: bool | None,
    place: Callable[[int, Bools], str],
    leaps: Callable[[list[Floats]], int] | None = None,
    trust_leaps: bool = False,
) -> tuple[list[Floats], str | None]:
    """The midnights of all `columns`, read in one order of day and month, and a note if that took a judgement.

    `place` names the first marked cell of a column. `leaps` counts the implausible jumps of about a month in one
    reading. It always exposes swapped dates, and chooses between two possible orders only if `trust_leaps`.
    """

    def reading(dayfirst: bool, mended: bool = False) -> list[Floats]:
        return [column.days_s(dayfirst, mended) for column in columns]

    def first(test: Callable[[Stamps], Bools]) -> str | None:
        return next((place(at, test(column)) for at, column in enumerate(columns) if test(column).any()), None)

    if dayfirst is not None and not isinstance(dayfirst, bool):
        raise InputError(f"dayfirst is {dayfirst!r}. Write true or false.")
    by_day = first(lambda stamps: (stamps.order >= DOTTED) & (stamps.a > 12) & (stamps.a <= 31) & (stamps.b <= 12))
    by_month = first(lambda stamps: (stamps.order >= DOTTED) & (stamps.b > 12) & (stamps.b <= 31) & (stamps.a <= 12))
    open_to_both = first(lambda stamps: (stamps.order == UNKNOWN) & (stamps.a != stamps.b))
    note = None
    chosen = dayfirst
    if by_day and by_month:
        raise InputError(f"{by_day} has the day first, but {by_month} has the month first. Write all dates one way.")
    if (by_day and dayfirst is False) or (by_month and dayfirst):
        raise InputError(f"{by_day or by_month} contradicts dayfirst = {str(dayfirst).lower()}. Remove dayfirst.")
    if dayfirst is None:
        chosen = not by_month
        if open_to_both and not by_day and not by_month:
            counts = [leaps(reading(way)) for way in (False, True)] if leaps and trust_leaps else [0, 0]
            if min(counts) or not max(counts):
                raise InputError(
                    f"{open_to_both} is ambiguous: the day or the month may come first. Set dayfirst to true or false."
                )
            chosen = not counts[1]
            note = f"the {'day' if chosen else 'month'} was taken to come first, as only then do the days follow on."
    days_s = reading(bool(chosen))
    swappable = first(lambda stamps: (stamps.order == YEAR_FIRST) & (stamps.b <= 12) & (stamps.a != stamps.b))
    if swappable and leaps and dayfirst is not False and (written := leaps(days_s)) >= 3:
        mended = reading(bool(chosen), mended=True)
        if 4 * leaps(mended) <= written:
            if dayfirst is None:
                raise InputError(
                    f"{swappable} seems to have day and month swapped, like all dates with a day up to 12: as written, "
                    f"{written} times leap by weeks or months, and swapped back {leaps(mended)} do. Set dayfirst = "
                    "true to swap them back, or dayfirst = false to take them as written."
                )
            return mended, "day and month were swapped back wherever the day is 12 or less."
    return days_s, note
