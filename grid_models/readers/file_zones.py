"""The zone of a series whose stamps state none, and whether its clock follows summer time."""

import re
from datetime import UTC, timedelta, timezone, tzinfo

import numpy as np

from grid_models.arrays import Floats
from grid_models.readers.cells import matches
from grid_models.readers.publishers import stated_number
from grid_models.readers.tables import TextTable
from grid_models.readers.time_columns import RowTimes, searched
from grid_models.readers.vocabulary import ALL_YEAR, REMARKS, ZONES, says, words
from grid_models.readers.zones import find_zone, standard_offset_s, standard_time, zone_in
from grid_models.sessions import from_clock
from grid_models.timeline import DAY_S


def file_zone(table: TextTable, found: RowTimes, clock_s: Floats, own: tzinfo) -> tzinfo:
    """From the header, the remarks or the publisher, else the user's zone. `clock_s` has a reading for each row."""
    publisher = table.publisher
    names = [table.header[column] for column in found.columns]
    if not any(zone_in(name, own) for name in names):
        for pattern, unit_s in ((publisher.offset_h, 3600), (publisher.offset_s, 1)):
            if (number := stated_number(pattern, table.remarks)) is not None and abs(number * unit_s) <= 14 * 3600:
                return timezone(timedelta(seconds=number * unit_s))
    texts = [*names, *_remarks_on_time(table, names)]
    usual = find_zone(publisher.zone) if publisher.zone else own
    text, zone = next(((text, zone) for text in texts if (zone := zone_in(text, own))), ("", usual))
    # "CET" may mean winter time all year, which the user says with the matching fixed offset.
    if isinstance(own, timezone) and own is not UTC and standard_offset_s(own) == standard_offset_s(zone):
        return own
    if isinstance(zone, timezone) or not found.dated:
        return zone
    if any(re.search(REMARKS["standard_time"], words(some)) for some in texts):
        table.note(f"it says that it keeps standard time, so its times were read in {standard_time(zone)}.")
        return standard_time(zone)
    labels = {word for word in words(text).split() if word in ZONES}
    if len(labels) != 1 or "/" in text or 3600 * ZONES[label := labels.pop()][0] != standard_offset_s(zone):
        return zone
    if publisher.zone:
        return usual
    return _winter_time_named(table, found, clock_s, zone, label)


def _remarks_on_time(table: TextTable, names: list[str]) -> list[str]:
    """The parts of the remarks, and the labels of a zone column, that may name the zone of the time columns."""
    lead = rf"\b{re.escape(names[0])} in|{REMARKS['zone']}"
    remarks = re.findall(rf"(?i)(?:{lead})\b[:=,\s]*([^,\n]+)", table.remarks)
    remarks += re.findall(r"(?i),time ?zone,.*\n(.*)", table.remarks)  # export details as a table of their own
    for line in table.remarks.split("\n"):
        # A legend's line on a time column, or any line on summer time; but not the date of the export.
        about = any(f"{words(line)} ".startswith(f"{words(name)} ") for name in names)
        if (about and not re.search(r"\d{4}", line)) or re.search(REMARKS["standard_time"], words(line)):
            remarks.append(line)
    for column in searched(table):
        if says(table.header[column], "zone") and len(labels := set(table.sample(column).to_pylist())) in (1, 2):
            remarks.append(" ".join(sorted(labels)))
    return remarks


def _winter_time_named(table: TextTable, found: RowTimes, clock_s: Floats, zone: tzinfo, label: str) -> tzinfo:
    """A file that says only CET may or may not follow summer time. The days on which clocks change tell."""
    rest = [column for column in searched(table) if column not in (*found.columns, *found.others)]
    valued = np.any([matches(table.columns[column], r"\d") for column in rest[:20]], axis=0)
    days, counts = np.unique(clock_s[valued & ~np.isnan(clock_s)] // DAY_S, return_counts=True)
    offsets_s = [DAY_S * some - from_clock(DAY_S * some, zone) for some in (days, days + 1)]
    if not (np.concatenate(offsets_s) != standard_offset_s(zone)).any():
        return zone
    usual = np.median(counts)
    telling = (usual >= 23) & (days > days[0]) & (days < days[-1])
    spring = telling & (offsets_s[1] > offsets_s[0])
    if (counts[telling & (offsets_s[1] < offsets_s[0])] > usual).any() or (counts[spring] < usual).any():
        return zone
    fixed = standard_time(zone)
    if spring.any() or label in ALL_YEAR:
        table.note(f"{label.upper()} was taken as {fixed} all year, without summer time.")
        return fixed
    table.note(f'{label.upper()} was taken to include summer time. If it does not, set timezone = "{fixed}".')
    return zone
