"""The `[[ev]]` table."""

from collections.abc import Mapping
from typing import Literal, Self

from pydantic import model_validator

from grid_models.devices.devices import Count, Devices, DeviceTable, Site
from grid_models.devices.vehicles.chargers import Chargers
from grid_models.errors import Problems
from grid_models.readers import read_sessions
from grid_models.sessions import Sessions, seeded_sessions
from grid_models.tables.table import File, NonNegative, Positive, Text, Whole

_FOR_READER = ("columns", "dayfirst", "decimal", "unit", "sheet")
_FOR_FILES = (*_FOR_READER, "stations", "timezone", "shift")


class VehicleTable(DeviceTable):
    sessions: File | None = None
    count: Count | None = None
    buses: list[Whole] | None = None
    max_kw: Positive | None = None
    energy_kwh: NonNegative | None = None
    columns: dict[str, Text] | None = None
    stations: dict[str, Whole] | None = None
    timezone: str | None = None
    dayfirst: bool | None = None
    decimal: Literal[".", ","] | None = None
    unit: str | None = None
    sheet: Text | None = None
    shift: bool | Text = False

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.sessions is None) == (self.count is None):
            raise ValueError("give either sessions, a file, or count, the size of a seeded fleet")
        if self.count is not None and (spare := [key for key in _FOR_FILES if getattr(self, key)]):
            raise ValueError(f"{spare[0]} is for a sessions file, not for a seeded fleet. Remove it")
        if self.sessions is not None and self.energy_kwh is not None:
            raise ValueError("energy_kwh is for a seeded fleet; a sessions file has its own. Remove it")
        return self

    @property
    def agent(self) -> str:
        return "ev"

    @classmethod
    def build(cls, tables: Mapping[int, Self], site: Site) -> Devices:
        problems, parts = Problems(), []
        for number, table in tables.items():
            with problems.collect(f"ev[{number}]: "):
                parts.append(table.placed(number, site))
        problems.raise_any()
        return Chargers(Sessions.concatenate(parts), site.timeline)

    def placed(self, number: int, site: Site) -> Sessions:
        seed = site.seed_for("ev", number)
        buses = site.grid.load_buses if self.buses is None else site.check_buses(self.buses)
        if self.sessions is None:
            prefix = "ev" if number == 1 else f"ev{number}-"
            return seeded_sessions(self.count or 0, buses, site.timeline, seed, self.max_kw, self.energy_kwh, prefix)
        zone = self.timezone or str(site.timeline.start.tz)
        log = read_sessions(self.sessions, zone, **{key: getattr(self, key) for key in _FOR_READER})
        sessions, notes = log.place(
            site.timeline,
            buses=site.buses,
            load_buses=buses,
            seed=seed,
            stations=self.stations,
            max_kw=self.max_kw,
            shift=self.shift,
        )
        site.notes.extend([*log.notes, *notes])
        return sessions
