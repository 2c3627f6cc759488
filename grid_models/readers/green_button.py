"""Green Button's XML (NAESB ESPI), in which utilities hand out meter data."""

from xml.etree import ElementTree

from grid_models.errors import InputError
from grid_models.readers.containers import damaged
from grid_models.readers.records import PlainTable

_UNITS = {"72": "Wh", "38": "W"}
_FLOWS = {"1": "delivered", "4": "net", "19": "received"}


def interval_readings(text: str, name: str) -> PlainTable:
    """The readings of electric energy or power, numbered from 1. Each meter reading of the feed is a channel."""
    if "<!DOCTYPE" in text:
        raise InputError(f"{name}: Green Button files have no DOCTYPE. Download it again.")
    table = PlainTable(["channel", "unit", "start time", "value"])
    with damaged(name, "Green Button XML"):
        feed = ElementTree.fromstring(text.strip())
        entries = feed.findall(".//{*}entry")
        kinds = [(entry, kind) for entry in entries if (kind := entry.find(".//{*}ReadingType")) is not None]
        meters = [_links(entry, "related") for entry in entries if entry.find(".//{*}MeterReading") is not None]
        channels: dict[tuple[int, int], str] = {}
        count = 0
        for entry in entries:
            if not (readings := entry.findall(".//{*}IntervalReading")):
                continue
            above = _links(entry, "up") | {link.rpartition("/")[0] for link in _links(entry, "self")}
            meter = next((place for place, related in enumerate(meters) if related & above), -1)
            linked = [
                place for place, (owner, _) in enumerate(kinds) if meter >= 0 and _links(owner, "self") & meters[meter]
            ]
            if not linked and len(kinds) != 1:
                raise InputError(f"{name}: it does not say which unit its readings have. Download it as CSV.")
            place = linked[0] if linked else 0
            kind = kinds[place][1]
            unit = _UNITS.get(_text(kind, "uom"))
            scale = 10.0 ** int(_text(kind, "powerOfTenMultiplier") or 0)
            flow = _FLOWS.get(_text(kind, "flowDirection"), "channel")
            label = channels.setdefault(
                (meter, place), f"{flow} {len(channels) + 1}" if flow in channels.values() else flow
            )
            for number, reading in enumerate(readings if unit else (), count + 1):
                value = _text(reading, "value")
                table.add(number, [label, unit or "", _text(reading, "start"), value and repr(scale * float(value))])
            count += len(readings)
    return table


def _links(entry: ElementTree.Element, relation: str) -> set[str]:
    return {link.get("href", "").rstrip("/") for link in entry.findall("{*}link") if link.get("rel") == relation}


def _text(element: ElementTree.Element, tag: str) -> str:
    return (element.findtext(f".//{{*}}{tag}") or "").strip()
