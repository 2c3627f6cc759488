"""Which of the grid's elements, and which devices, stand behind each site's meter."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import repeat
from typing import TYPE_CHECKING

import numpy as np

from grid_models.arrays import Ints
from grid_models.devices.roster import Roster
from grid_models.errors import InputError, Problems, suggest
from grid_models.grids import checks
from grid_models.grids.injections import LOADS
from grid_models.names import vehicle_of
from grid_models.sites.table import SiteTable

if TYPE_CHECKING:
    from grid_models.grids import Grid

NO_SITE = -1
GENERATING = ("sgen", "asymmetric_sgen")
METERED = (*LOADS, "motor", "storage", *GENERATING)
"""The tables of a net whose elements can stand behind a meter."""

_TABLE = re.compile(r"[a-z_]+\[\d+\]")


@dataclass
class Membership:
    """Sites are numbered from 0. A name wins over a pattern, and both win over a bus."""

    names: list[str] = field(default_factory=list)
    table: list[int] = field(default_factory=list)
    """The position of each site's `[[site]]` table."""
    elements: dict[tuple[str, int], int] = field(default_factory=dict)
    """The site of an element of the net, by its table and label."""
    by_name: dict[str, int] = field(default_factory=dict)
    patterns: list[tuple[re.Pattern[str], int]] = field(default_factory=list)
    by_bus: dict[int, int] = field(default_factory=dict)
    dead: list[tuple[str, int]] = field(default_factory=list)
    """The listed elements that are out of service or without supply."""

    def site_of(self, names: Sequence[str], buses: Sequence[int] | Ints) -> Ints:
        """The site of each device, or `NO_SITE`. `buses` are labels."""
        site = np.fromiter(map(self.by_bus.get, np.asarray(buses).tolist(), repeat(NO_SITE)), np.int64, len(names))
        if not (self.by_name or self.patterns):
            return site
        named = np.fromiter(map(self._named, names), np.int64, len(names))
        return np.where(named == NO_SITE, site, named)

    def _named(self, name: str) -> int:
        site = self.by_name.get(name, self.by_name.get(vehicle_of(name)))
        if site is not None:
            return site
        found = sorted({site for pattern, site in self.patterns if pattern.fullmatch(name)})
        if len(found) > 1:
            raise InputError(self._twice(f"the device '{name}'", *found[:2]))
        return found[0] if found else NO_SITE

    def _twice(self, what: str, first: int, second: int) -> str:
        return f"{what} is in the sites '{self.names[first]}' and '{self.names[second]}'. Leave it in one of them."

    def claim(self, owners: dict, key: object, site: int, what: str) -> None:  # type: ignore[type-arg]
        """Enter `site` under `key`, unless another site is there."""
        if owners.setdefault(key, site) != site:
            raise InputError(self._twice(what, owners[key], site))

    def add(self, name: str, table: int) -> int:
        self.names.append(name)
        self.table.append(table)
        return len(self.names) - 1


def find_members(tables: Sequence[SiteTable], grid: "Grid", roster: Roster | None) -> Membership:
    """Raises one `InputError` with every fault. Without a `roster`, the names of devices cannot be checked."""
    members = Membership()
    problems = Problems()
    labels = grid.elements.load_labels()
    for position, table in enumerate(tables):
        if not table.each:
            site = members.add(table.name or f"site{position + 1}", position)
            with problems.collect(f"site[{position + 1}]."):
                _claim_listed(members, site, table, grid, labels, roster)
    # Tables that name their buses come before the one that takes the rest.
    for position, table in sorted(enumerate(tables), key=lambda item: item[1].buses is None):
        if table.each:
            with problems.collect(f"site[{position + 1}]."):
                _claim_each(members, position, table, grid)
    dead = dict.fromkeys(members.elements)
    supplied = set(grid.supplied_buses.tolist())
    for element in METERED:
        for label, bus in checks.in_service(grid.net, element)["bus"].items():
            if bus in supplied:
                dead.pop((element, int(label)), None)
            if bus in members.by_bus:
                members.elements.setdefault((element, int(label)), members.by_bus[bus])
    members.dead = list(dead)
    for name, count in Counter(members.names).items():
        if count > 1:
            problems.add(f"site: the name '{name}' is used twice. Each site needs its own.")
    if roster is not None:
        with problems.collect("site: "):
            for key, name in roster.stand_ins.items():
                if (
                    key in members.elements
                    and members.by_bus.get(grid.net[key[0]].bus[key[1]]) != members.elements[key]
                ):
                    members.claim(members.by_name, name, members.elements[key], f"{key[0]} {key[1]}, as '{name}',")
            members.site_of(roster.names, roster.bus)
    problems.raise_any()
    return members


def _claim_listed(
    members: Membership,
    site: int,
    table: SiteTable,
    grid: "Grid",
    labels: Mapping[str, tuple[str, int]],
    roster: Roster | None,
) -> None:
    problems = Problems()
    for load in table.loads:
        with problems.collect("loads: "):
            if not (element := labels.get(load) or labels.get(load.lower())):
                raise InputError(
                    f"the grid has no load '{load}'. Use a label of net.load, or a name that only one has. "
                    f"{suggest(load, labels) if labels else ''}".strip()
                )
            members.claim(members.elements, element, site, f"load {load}")
    for sgen in table.sgens:
        with problems.collect("sgens: "):
            if sgen not in grid.net.sgen.index:
                raise InputError(f"the grid has no sgen {sgen}. Use a label of net.sgen.")
            members.claim(members.elements, ("sgen", sgen), site, f"sgen {sgen}")
    for entry in table.buses or ():
        with problems.collect("buses: "):
            bus = _label(entry, grid)
            members.claim(members.by_bus, bus, site, f"bus {bus}")
    for entry in table.devices:
        with problems.collect("devices: "):
            _claim_devices(members, site, entry, roster)
    problems.raise_any()


def _label(bus: int | str, grid: "Grid") -> int:
    label = grid.bus_named(bus) if isinstance(bus, str) else bus
    if label not in grid.supplied_buses:
        raise InputError(f"bus {label} is not a supplied bus of the grid. Use a label of net.bus, or a name in quotes.")
    return label


def _claim_devices(members: Membership, site: int, entry: str, roster: Roster | None) -> None:
    names: Sequence[str] = [entry]
    if roster is not None and entry in roster.known:
        pass
    elif "*" in entry:
        pattern = re.compile(".*".join(map(re.escape, re.split(r"\*+", entry))), re.DOTALL)
        if roster is not None and not any(map(pattern.fullmatch, roster.known)):
            raise InputError(f"no device's name matches '{entry}'. {_choices(entry, roster)}")
        members.patterns.append((pattern, site))
        return
    elif roster is not None:
        if entry not in roster.tables:
            raise InputError(f"the scenario has no device '{entry}'. {_choices(entry, roster)}")
        names = roster.tables[entry]
    elif _TABLE.fullmatch(entry):
        raise InputError(f"this controller has no table {entry}. Give the devices' names, or a pattern with *.")
    for name in names:
        members.claim(members.by_name, name, site, f"the device '{name}'")
        if (vehicle := vehicle_of(name)) != name and members.by_name.get(vehicle, site) != site:
            members.claim(members.by_name, vehicle, site, f"the device '{vehicle}'")


def _choices(entry: str, roster: Roster) -> str:
    choices = [*roster.tables, *roster.names[:2000]]
    return suggest(entry, choices) if choices else "It has no devices. Add a table such as [[battery]]."


def _claim_each(members: Membership, position: int, table: SiteTable, grid: "Grid") -> None:
    free = {
        bus
        for element in LOADS
        for label, bus in checks.in_service(grid.net, element)["bus"].items()
        if (element, label) not in members.elements and bus not in members.by_bus
    }
    buses = [bus for bus in grid.load_buses.tolist() if bus in free]
    if table.buses is not None:
        problems = Problems()
        wanted = []
        for entry in table.buses:
            with problems.collect("buses: "):
                wanted.append(_label(entry, grid))
                if wanted[-1] not in free:
                    raise InputError(f"bus {entry!r} has no load that is still without a site. Leave it out.")
        problems.raise_any()
        buses = list(dict.fromkeys(wanted))
    if not buses:
        raise InputError("each: no supplied load is left without a site. Remove this table, or give each table buses.")
    for bus in buses:
        members.by_bus[bus] = members.add(f"{table.name or 'bus'}{bus}", position)
