"""Time zones: their names, the clock changes, and single times as a scenario gives them."""

import re
from datetime import UTC, date, datetime, timedelta, tzinfo
from datetime import timezone as fixed_zone
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd
import pyarrow as pa

from grid_models.arrays import Floats
from grid_models.errors import InputError, suggest
from grid_models.readers.cells import trimmed
from grid_models.readers.stamps import FIRST_YEAR, LAST_YEAR, UNKNOWN, Stamps, read_stamps, settle_dates
from grid_models.readers.vocabulary import ZONES, words
from grid_models.timeline import DAY_S

_OFFSET = r"([-+])(\d\d?)(?::?([0-5]\d))?"


@cache
def _known_zones() -> dict[str, str]:
    return {name.lower(): name for name in sorted(available_timezones())}


def find_zone(name: str | tzinfo) -> tzinfo:
    """The zone with an IANA name in any letter case, or with a fixed offset such as UTC+01:00."""
    if isinstance(name, tzinfo):
        return name
    text = str(name).strip().replace(" ", "_")
    if text.upper() in ("UTC", "Z"):
        return UTC
    if (found := re.fullmatch(rf"(?:utc|gmt)?{_OFFSET}", text, re.I)) and int(found[2]) <= 14:
        return fixed_zone(int(found[1] + "1") * timedelta(hours=int(found[2]), minutes=int(found[3] or 0)))
    if text.lower() in _known_zones():
        return ZoneInfo(_known_zones()[text.lower()])
    cities = [zone for key, zone in _known_zones().items() if key.endswith(f"/{text.lower()}")]
    near = ZONES[text.lower()][1] if text.lower() in ZONES else next(iter(cities), None)
    hint = f"Did you mean '{near}'?" if near else suggest(text, _known_zones().values())
    if not hint.startswith("Did"):
        hint = "Write one such as Europe/Berlin, UTC or UTC+01:00."
    raise InputError(f"'{name}' is not a known timezone. {hint}")


def zone_in(text: str, own: tzinfo) -> tzinfo | None:
    """The zone that a column's name or a remark states, as in 'MTU (CET/CEST)' or 'utc_timestamp'."""
    if found := re.search(rf"(?:utc|gmt) ?({_OFFSET})", text, re.I):
        return find_zone(found[1])
    for name in re.findall(r"[A-Za-z]+/[A-Za-z_]+", text):
        if name.lower() in _known_zones():
            return find_zone(name)
    labels = [word for word in words(text).split() if word in ZONES and (word not in ("est", "west", "wet"))]
    labels = labels or [label.lower() for label in re.findall(r"\b(?:EST|WES?T)\b", text)]
    if not labels:
        return None
    label = labels[-1]
    return own if label in _own_labels(own) and ZONES[label][1] != "UTC" else find_zone(ZONES[label][1])


def _own_labels(zone: tzinfo) -> dict[str, float]:
    """The abbreviations that a zone's clocks show, with their offsets. They settle what CST or IST stands for."""
    times = [pd.Timestamp(2024, month, 15, tz=zone) for month in (1, 7)]
    return {str(time.tzname()).lower(): time.utcoffset().total_seconds() for time in times}


def standard_offset_s(zone: tzinfo) -> float:
    return min(_own_labels(zone).values())


def standard_time(zone: tzinfo) -> tzinfo:
    """The fixed offset that the zone has in winter."""
    return fixed_zone(timedelta(seconds=standard_offset_s(zone)))


def shows_offset(zone: tzinfo, offset_s: float) -> bool:
    """Whether the zone's clocks are that far ahead of UTC in summer or in winter."""
    return offset_s in _own_labels(zone).values()


def stated_offsets_s(stamps: Stamps, own: tzinfo, name: str) -> Floats:
    """How far each cell says that it is ahead of UTC, by a number or an abbreviation; NaN where it does not say."""
    known = {label: 3600.0 * hours for label, (hours, _) in ZONES.items()} | _own_labels(own)
    offset_s = stamps.offset_s.copy()
    for label in set(stamps.label) - {""}:
        if label not in known:
            raise InputError(f"{name}: the zone '{label.upper()}' is not known. Set timezone to a zone that uses it.")
        offset_s[(stamps.label == label) & np.isnan(offset_s)] = known[label]
    return offset_s


def both_passes(clock_s: Floats, zone: tzinfo) -> tuple[Floats, Floats]:
    """The first and the last instant at which the zone's clocks show each reading; NaN if they skip it."""
    # Localising is slow, so it is done once per day, and per reading only near a clock change.
    which, days = pd.factorize(clock_s // DAY_S, use_na_sentinel=False)
    before_s, after_s = (s - _localised(s, zone)[0] for s in (DAY_S * (days - 0.5), DAY_S * (days + 1.5)))
    first_s = clock_s - before_s[which]
    last_s = clock_s - before_s[which]
    near = (before_s != after_s)[which]
    first_s[near], last_s[near] = _localised(clock_s[near], zone)
    return first_s, last_s


def _localised(clock_s: Floats, zone: tzinfo) -> tuple[Floats, Floats]:
    clock = pd.DatetimeIndex(np.floor(clock_s).astype("datetime64[s]"))
    passes = []
    for summer in (True, False):
        times = clock.tz_localize(zone, ambiguous=np.full(len(clock), summer), nonexistent="NaT")
        passes.append(np.where(times.isna(), np.nan, times.as_unit("s").asi8 + clock_s % 1))
    return np.minimum(*passes), np.maximum(*passes)


def parse_time(value: str | date | datetime, timezone: str | tzinfo) -> pd.Timestamp:
    """One time in `timezone`. Nothing is guessed: a time that could mean two instants, or none, is an error."""
    zone = find_zone(timezone)
    text = value.isoformat() if isinstance(value, date) else str(value)
    stamps = read_stamps(trimmed(pa.array([text.encode(errors="replace").decode()])))
    if stamps.order[0] == UNKNOWN and stamps.a[0] != stamps.b[0] and max(stamps.a[0], stamps.b[0]) <= 12:
        raise InputError(f"'{value}' is ambiguous: the day or the month may come first. Write it as YYYY-MM-DD HH:MM.")
    clock_s = settle_dates([stamps], None, lambda *_: text)[0][0] + np.nan_to_num(stamps.time_s)
    if np.isnan(clock_s[0]) or stamps.end is not None or abs(stamps.offset_s[0]) > 14 * 3600:
        raise InputError(
            f"'{value}' is not a date and time from {FIRST_YEAR} to {LAST_YEAR}. Write it as YYYY-MM-DD HH:MM."
        )
    time_s = clock_s[0] - stated_offsets_s(stamps, zone, f"'{value}'")[0]
    if np.isnan(time_s):
        (time_s,), (later_s,) = both_passes(clock_s, zone)
        if np.isnan(time_s):
            raise InputError(
                f"'{value}' does not exist in {zone}: the clocks skip it. Choose an earlier or later time."
            )
        if later_s != time_s:
            first, second = (datetime.fromtimestamp(s, zone).isoformat(" ", "minutes") for s in (time_s, later_s))
            raise InputError(f"'{value}' is ambiguous in {zone}: the clocks show it twice. Write {first} or {second}.")
    return pd.Timestamp(round(time_s * 1e6), unit="us", tz="UTC").as_unit("ns").tz_convert(zone)
