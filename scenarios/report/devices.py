"""The tables of devices, of charging sessions and of the vehicles that they belong to."""

import re
from collections import defaultdict
from collections.abc import Iterable

import pandas as pd

from scenarios.report.digest import Digest
from scenarios.report.page import MOST_ROWS, Listing
from scenarios.report.plots import kind_label
from scenarios.report.verdict import SERVED_KWH

MOST_NAMED = 8
"""Devices that are named in one cell, or beside one bus."""
_AMOUNTS = {"requested_kwh": "Requested (kWh)", "delivered_kwh": "Delivered (kWh)", "unserved_kwh": "Unserved (kWh)"}


def vehicles_of(digest: Digest, sessions: Iterable[str]) -> list[str]:
    """A vehicle's later sessions bear its name with /2, /3 and so on. Other ids may end like that too."""
    known = set(digest.devices["device"])
    numbered = any("repeat an id" in note for note in digest.summary.get("notes", ()))
    vehicles = []
    for session in sessions:
        vehicle = re.sub(r"/\d+$", "", session)
        vehicles.append(vehicle if numbered or vehicle in known or re.fullmatch(r"ev[\d-]+", vehicle) else session)
    return vehicles


def devices_by_bus(digest: Digest) -> dict[int, list[str]]:
    """A vehicle is named once at a bus, however often it came."""
    devices = digest.devices[digest.devices["kind"] != "connection"]
    names = devices["device"].where(devices["kind"] != "ev", vehicles_of(digest, devices["device"]))
    found = defaultdict[int, dict[str, None]](dict)
    for name, bus in zip(names, devices["bus"], strict=True):
        if pd.notna(bus):
            found[int(bus)][name] = None
    return {bus: list(there) for bus, there in found.items()}


def device_listings(digest: Digest) -> list[Listing]:
    listings = _session_listings(digest) if len(digest.sessions) else []
    hours = digest.clock.interval_s / 3600
    for kind, devices in digest.devices.groupby("kind", sort=False):
        if kind == "connection":
            continue  # A meter, which draws nothing.
        rows = [
            [row.device, _label(row.bus), *_amounts(row.p_kw_sum * hours, row.p_kw_min, row.p_kw_max)]
            for row in devices.head(MOST_ROWS).itertuples()
        ]
        title, noun = ("Charging sessions", "Session") if kind == "ev" else (kind_label(kind), "Device")
        header = [noun, "Bus", "Net energy (kWh)", "Least power (kW)", "Greatest power (kW)"]
        rest = Listing.rest_in(len(devices), "devices.parquet")
        listings.append(Listing(f"{title}: {len(devices):,}", header, rows, folded=True, searchable=True, rest=rest))
    return listings


def _session_listings(digest: Digest) -> list[Listing]:
    sessions = digest.sessions.assign(vehicle=vehicles_of(digest, digest.sessions["device"]))
    sessions["short"] = sessions["unserved_kwh"] >= SERVED_KWH
    repeated = sessions["vehicle"].duplicated().any()
    listings = []
    if len(short := sessions[sessions["short"]].sort_values("unserved_kwh", ascending=False, kind="stable")):
        rows = [
            [row["vehicle"]] * int(repeated)
            + [row["device"], *(digest.clock.text(row[end].timestamp()) for end in ("arrival", "departure"))]
            + [_label(row["bus"]), *_amounts(*(row[key] for key in _AMOUNTS))]
            for row in short.head(MOST_ROWS).to_dict("records")
        ]
        words = ["Vehicle"] * int(repeated) + ["Session", "Arrival", "Departure"]
        title = f"Sessions left short: {len(short):,} of {len(sessions):,}. The worst lacks {rows[0][-1]} kWh"
        rest = Listing.rest_in(len(short), "vehicles.parquet")
        header = [*words, "Bus", *_AMOUNTS.values()]
        listings.append(Listing(title, header, rows, len(words), folded=len(rows) > 10, searchable=True, rest=rest))
    if repeated:
        totals = sessions.assign(sessions=1).groupby("vehicle")[["sessions", "short", *_AMOUNTS]].sum()
        totals = totals.sort_values("unserved_kwh", ascending=False, kind="stable")
        rows = [
            [vehicle, f"{count:,}", f"{missed:,}", *_amounts(*amounts)]
            for vehicle, count, missed, *amounts in totals.head(MOST_ROWS).itertuples()
        ]
        header = ["Vehicle", "Sessions", "Left short", *_AMOUNTS.values()]
        title = f"Vehicles, each over all its sessions: {len(totals):,}"
        rest = Listing.rest_in(len(totals), "vehicles.parquet, by session")
        listings.append(Listing(title, header, rows, folded=True, searchable=True, rest=rest))
    return listings


def _label(bus: float) -> str:
    return f"{bus:.0f}" if pd.notna(bus) else ""


def _amounts(*values: float) -> list[str]:
    return [f"{value:z,.2f}" for value in values]
