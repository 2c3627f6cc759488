"""The sites of a study, resolved on its grid."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from grid_models.arrays import Complexes, Floats, Ints
from grid_models.devices.roster import Roster
from grid_models.errors import Problems
from grid_models.labels import Labels
from grid_models.rolling import Rolling
from grid_models.sites.membership import NO_SITE, find_members
from grid_models.sites.own_loads import OwnLoads
from grid_models.sites.table import SiteTable
from grid_models.tables.grid import LoadTable
from grid_models.timeline import Timeline

if TYPE_CHECKING:
    from grid_models.grids import Grid

_PRICES = ("import_fee_per_mwh", "export_per_mwh")


class Sites:
    """Who is behind each meter, what they draw without their devices, and what they pay.

    Arrays are `(sites,)`, or `(sites, slots)` over a window. Windows start at `start_s`, in seconds since 1970 UTC, and
    have the step of `timeline`. Nothing here changes during a run. Raises one `InputError` with every fault.

    Args:
        tables: At least one.
        grid: The plant's grid, or the controller's.
        load: The profiles of its loads.
        without: The grid's elements that devices stand in for, by table.
        roster: The study's devices, if they are known beforehand.
        timeline: Gives the step and the time zone.
        slots: The longest window that will be asked for.
    """

    def __init__(
        self,
        tables: Sequence[SiteTable],
        grid: "Grid",
        load: LoadTable,
        without: Mapping[str, Sequence[int]] | None,
        roster: Roster | None,
        timeline: Timeline,
        slots: int,
    ) -> None:
        self._timeline = timeline
        self._labels = Labels.of(grid.network())
        self._terminal_bus = grid.network().buses
        self._roster = roster
        problems = Problems()
        with problems.collect():
            self.members = find_members(tables, grid, roster)
        series: dict[str, tuple[str, Rolling[Floats]]] = {}
        # Many tables may have one tariff, which is then read and played once.
        chosen = np.full((len(_PRICES), len(tables)), -1)
        for position, table in enumerate(tables):
            for row, key in enumerate(_PRICES):
                if (price := getattr(table, key)) is not None:
                    place = f"site[{position + 1}].{key}: "
                    with problems.collect(place):
                        if (text := price.model_dump_json()) not in series:
                            series[text] = place, Rolling(price.playback(timeline), timeline, slots)
                        chosen[row, position] = list(series).index(text)
        problems.raise_any()
        self._series = list(series.values())
        self._fee, self._export = chosen[:, self.members.table]
        own = [tables[position] for position in self.members.table]
        self.names = self.members.names
        self.max_import_kw = np.array([np.inf if t.max_import_kw is None else t.max_import_kw for t in own])
        self.max_export_kw = np.array([np.inf if t.max_export_kw is None else t.max_export_kw for t in own])
        self.demand_charge_per_kw = np.array([table.demand_charge_per_kw for table in own])
        self.billed_monthly = np.array([table.billing_period == "month" for table in own])
        self.own = OwnLoads.of(self.members, grid, load, without, timeline, slots)
        rows = np.arange(len(self.own.site))
        self._sum = sparse.csr_array((np.ones(len(rows)), (self.own.site, rows)), shape=(len(own), len(rows)))

    def __len__(self) -> int:
        return len(self.names)

    def at_step_of(self, timeline: Timeline) -> "Sites":
        """The same sites for windows of one step of `timeline`, with series of their own."""
        twin = copy(self)
        twin._timeline = timeline
        twin._series = [(place, Rolling(series.play, timeline, 1)) for place, series in self._series]
        twin.own = replace(self.own, kva=Rolling(self.own.kva.play, timeline, 1))
        return twin

    def check(self, notes: list[str]) -> None:
        """Raise an `InputError` unless the prices cover the whole timeline, and append what is assumed to `notes`."""
        problems = Problems()
        for place, series in self._series:
            with problems.collect(place):
                series.check(self._timeline, notes)
        problems.raise_any()
        # Shifted data are placed by the first timeline that they are played on, which must be the whole study's.
        self.own.kva.check(self._timeline, [])
        if dead := self.members.dead:
            notes.append(
                f"{len(dead)} element(s) that sites list are out of service or without supply, first "
                f"{dead[0][0]} {dead[0][1]} of '{self.names[self.members.elements[dead[0]]]}'. No meter counts them."
            )
        if (roster := self._roster) is not None:
            outside = np.flatnonzero(self.site_of(roster.names, roster.bus) == NO_SITE)
            if len(outside):
                first = roster.names[outside[0]]
                notes.append(f"{len(outside)} device(s) belong to no site, first {first}. They pay and earn [price].")

    def site_of(self, names: Sequence[str], buses: Sequence[int] | Ints) -> Ints:
        """The site of each device, by its name and the label of its bus, or `NO_SITE`."""
        return self.members.site_of(names, buses)

    @cached_property
    def terminals(self) -> list[Ints]:
        """For each site, the positions in the network of its elements and of the devices that are known beforehand."""
        pairs = np.unique([self.own.site, self.own.terminal], axis=1)
        own = np.split(pairs[1], np.searchsorted(pairs[0], np.arange(len(self))))[1:]
        found = list(map(np.union1d, own, self.device_terminals))
        for bus, at in self.members.by_bus.items():
            if not len(found[at]):
                found[at] = self._labels.positions([bus])
        return found

    @cached_property
    def device_terminals(self) -> list[Ints]:
        """For each site, the positions in the network of the devices that are known beforehand."""
        pairs = np.zeros((2, 0), np.int64)
        if (roster := self._roster) is not None and roster.names:
            site = self.site_of(roster.names, roster.bus)
            pairs = np.unique([site, self._labels.terminals(roster.bus, roster.phases)], axis=1)
        return np.split(pairs[1], np.searchsorted(pairs[0], np.arange(len(self))))[1:]

    @cached_property
    def buses(self) -> list[Ints]:
        """For each site, the labels of the buses of its `terminals`."""
        return [np.unique(self._terminal_bus[terminals]) for terminals in self.terminals]

    def own_kw(self, start_s: float, count: int, error_kva: Complexes | None = None) -> Floats:
        """What each site's own loads draw, less what its own generators feed in. Devices are not in it.

        `error_kva`, `(terminals, count)`, is a forecast of the grid's background less its profiles. Each site takes
        its share of that, so its forecast is as good as the grid's.
        """
        kw = self.own.kva.window(start_s, count).real
        if error_kva is not None:
            kw = kw + self.own.share[:, None] * error_kva.real[self.own.terminal]
        return self._sum @ kw

    def fees(self, start_s: float, count: int) -> Floats:
        """What each site pays per MWh that it imports, on top of `[price]`."""
        return self._played(start_s, np.zeros(count))[self._fee]

    def prices(self, start_s: float, price_per_mwh: Floats) -> tuple[Floats, Floats]:
        """What each site pays per MWh of import, and earns per MWh of export, at these values of `[price]`."""
        imports = price_per_mwh + self.fees(start_s, len(price_per_mwh))
        return imports, self._played(start_s, price_per_mwh)[self._export]

    def _played(self, start_s: float, default: Floats) -> Floats:
        return np.array([*(series.window(start_s, len(default)) for _, series in self._series), default])

    def periods(self, start_s: float, count: int) -> Ints:
        """A number for the billing period of each slot. The peak of a demand charge starts anew when it changes."""
        months = np.zeros(count, np.int64)
        if self.billed_monthly.any():
            starts_s = start_s + self._timeline.step_s * np.arange(count)
            times = pd.to_datetime(starts_s, unit="s", utc=True).tz_convert(self._timeline.start.tz)
            months += 12 * times.year.to_numpy() + times.month.to_numpy()
        return self.billed_monthly[:, None] * months
