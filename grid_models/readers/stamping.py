"""Which part of its interval a stamp marks: what the user, the file or its publisher says, or else an assumption."""

import re

import numpy as np

from grid_models.arrays import Floats, Ints
from grid_models.readers.tables import TextTable
from grid_models.readers.time_axis import TimeAxis, usual_step_s
from grid_models.readers.vocabulary import REMARKS, says
from grid_models.timeline import DAY_S

_MEANINGS = {
    "start": "the starts of their intervals",
    "middle": "the middles of their intervals",
    "end": "the ends of their intervals",
    "change": "changes, so that each value holds until the next row",
}
STAMPS = tuple(_MEANINGS)


def stamping(
    table: TextTable, axis: TimeAxis, rows: Ints, preceding: bool, given: str | None
) -> tuple[str, str | None]:
    """One of `STAMPS` for the `rows` of a series, and a note unless that is plain or `given` by the user.

    `preceding` says that the publisher gives this series as a mean or sum of the time before each stamp.
    """
    if axis.bounded:
        ignored = "stamps has no effect, as its rows state both ends of their intervals or number them."
        return "start", ignored if given not in (None, "start") else None
    if given:
        return given, None
    clock_s = np.unique(axis.clock_s[rows])
    step_s = usual_step_s(clock_s)
    centred = bool(step_s <= 3600 and (clock_s % step_s == step_s / 2).all())
    publisher = table.publisher
    header = table.header[axis.columns[0]]

    def taken(stamps: str, reason: str) -> tuple[str, str]:
        others = " or ".join(f'"{other}"' for other in ("start", "end") if other != stamps)
        return stamps, f"its stamps were taken as {_MEANINGS[stamps]}, {reason}. If not, set stamps = {others}."

    if axis.named == "end":
        return taken("end", "as their column's name says")
    for stamps in ("end", "middle", "start"):
        if re.search(REMARKS[stamps], table.remarks, re.I):
            return taken(stamps, "as the file says")
    if step_s < DAY_S and preceding:
        return taken("end", f"as {publisher.name} gives radiation and other means for the time before each stamp")
    if publisher.stamps == "start" or axis.named == "start":
        return "start", None
    if publisher.stamps and (publisher.stamps != "middle" or centred):
        return taken(publisher.stamps, f"as is the rule at {publisher.name}")
    if axis.to_midnight:
        return taken("end", "as its days run to 24:00")
    if not axis.dated or (len(clock_s) > 1 and not (clock_s % DAY_S).any()):
        return "start", None
    if says(header, "change") or _irregular(clock_s):
        return taken("change", "as they are irregular or named so")
    after_midnight = clock_s[0] % DAY_S == step_s and clock_s[-1] % DAY_S == 0
    # Hours from 01:00 to 00:00 may as well be a day of UTC on a Central European clock.
    if after_midnight and step_s < 1800 + np.isnan(axis.offset_s[rows]).all():
        return taken("end", "as they run from one step after midnight to midnight")
    note = taken("start", "which the file leaves open")[1]
    if after_midnight:
        note += " They run from one step after midnight to midnight, as ends would."
    elif centred:
        note += ' They lie half a step off the clock, as with stamps = "middle".'
    return "start", note


def _irregular(clock_s: Floats) -> bool:
    """Whether stamps follow no clock: they are off the five-minute grid, and few spacings are like the one before."""
    spacing_s = np.diff(clock_s)
    if len(spacing_s) < 8 or not (clock_s % 300).any():
        return False
    # A logger that polls and misses some turns has spacings that are multiples of its shortest.
    turns = spacing_s / np.quantile(spacing_s, 0.2)
    polled = ((np.abs(turns - np.round(turns)) < 0.1) & (turns < 4.5)).mean() > 0.8
    return bool(not polled and (np.abs(np.log(spacing_s[1:] / spacing_s[:-1])) < 0.2).mean() < 0.4)
