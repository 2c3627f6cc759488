"""The `[[ev]]` table."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from grid_models.arrays import Floats
from grid_models.devices.devices import ConnectedTable, Count, Devices, StudyContext
from grid_models.devices.storage.batteries import EFFICIENCY
from grid_models.devices.storage.battery_table import Efficiency
from grid_models.devices.vehicles.bidirectional import BidirectionalChargers
from grid_models.devices.vehicles.chargers import Chargers
from grid_models.devices.vehicles.on_off import SwitchedBidirectionalChargers, SwitchedChargers
from grid_models.devices.vehicles.taper import END_SHARE, Taper
from grid_models.errors import InputError, Problems
from grid_models.phases import FORMS
from grid_models.readers import read_sessions
from grid_models.sessions import CHARGER_KW, Sessions, seeded_sessions
from grid_models.tables.table import File, NonNegative, Positive, Share, Text, Whole

_FOR_READER = ("columns", "dayfirst", "decimal", "unit", "sheet")
_FOR_FILES = (*_FOR_READER, "stations", "timezone", "shift")
_FOR_V2G = ("capacity_kwh", "soc", "min_soc", "efficiency", "wear_per_mwh")
_CHARGERS = {
    kind.agent: kind for kind in (Chargers, BidirectionalChargers, SwitchedChargers, SwitchedBidirectionalChargers)
}

# Our assumptions for a bidirectional car.
CAPACITY_KWH = 60.0
LEAVING_SOC = 0.8
MIN_SOC = 0.2


class VehicleTable(ConnectedTable):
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
    on_off: bool = False
    min_kw: NonNegative = 0.0
    charger_efficiency: Efficiency | None = None
    taper_kwh: NonNegative | None = None
    taper_end_kw: Positive | None = None
    v2g: bool = False
    capacity_kwh: Positive | None = None
    soc: Share | None = None
    min_soc: Share | None = None
    efficiency: Efficiency | None = None
    wear_per_mwh: NonNegative | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.sessions is None) == (self.count is None):
            raise ValueError("give either sessions, a file, or count, the size of a seeded fleet")
        if self.count is not None and (spare := [key for key in _FOR_FILES if getattr(self, key)]):
            raise ValueError(f"{spare[0]} is for a sessions file, not for a seeded fleet. Remove it")
        if self.sessions is not None and self.energy_kwh is not None:
            raise ValueError("energy_kwh is for a seeded fleet; a sessions file has its own. Remove it")
        if not self.v2g and self.efficiency is not None:
            raise ValueError("efficiency is for vehicles that feed back. Use charger_efficiency, or add v2g = true")
        if self.v2g and self.charger_efficiency is not None:
            raise ValueError("charger_efficiency is for chargers that do not feed back. With v2g, use efficiency")
        if self.taper_kwh and (self.v2g or self.on_off or self.min_kw):
            raise ValueError("taper_kwh is for chargers without v2g, on_off and min_kw. Remove one of them")
        if self.taper_end_kw is not None and self.taper_kwh is None:
            raise ValueError("taper_end_kw needs taper_kwh, the energy over which the power falls to it. Add that")
        if not self.v2g and (spare := [key for key in _FOR_V2G if getattr(self, key) is not None]):
            raise ValueError(f"{spare[0]} is for vehicles that feed back. Remove it, or add v2g = true")
        if self.min_kw and self.on_off:
            raise ValueError("an on/off charger runs only at its rating, so it has no min_kw. Remove one of the two")
        if self.min_kw and self.v2g:
            raise ValueError("min_kw is for chargers that do not feed back. Remove it, or use on_off = true")
        if self.count is not None and self.min_kw > (max_kw := self.max_kw or CHARGER_KW):
            raise ValueError(f"min_kw ({self.min_kw:g}) must not lie above max_kw ({max_kw:g})")
        return self

    @property
    def agent(self) -> str:
        return ("v2g" if self.v2g else "ev") + ("-on-off" if self.on_off or self.min_kw else "")

    @classmethod
    def build(cls, tables: Mapping[int, Self], context: StudyContext) -> Devices:
        problems = Problems()
        parts = []
        for number, table in tables.items():
            with problems.collect(f"ev[{number}]: "):
                sessions = table.connected(table.placed(number, context), context)
                if table.v2g:
                    sessions = table.with_batteries(sessions, context)
                elif table.on_off or table.min_kw:
                    sessions = table.with_minimum(sessions, context)
                sessions = table.with_losses_and_taper(sessions)
                context.members[f"ev[{number}]"] = sessions.name.tolist()
                parts.append(sessions)
        problems.raise_any()
        chargers = _CHARGERS[next((table.agent for table in tables.values()), "ev")]
        devices = chargers(Sessions.concatenate(parts), context.timeline)
        devices.announced = context.foresight
        return devices

    def connected(self, sessions: Sessions, context: StudyContext) -> Sessions:
        """A session's own `phases` win over the table's."""
        extra = dict(sessions.extra)
        own = extra.pop("phases", np.full(len(sessions), -1))
        if context.grid.unbalanced and np.isnan(own).any():
            raise InputError(f"{self.sessions}: the phases of {sessions.name[np.isnan(own)][0]} are unclear. {FORMS}")
        own = np.nan_to_num(own, nan=-1).astype(np.int64)
        context.connections.add(sessions.name.tolist(), sessions.bus, self.phases, sessions.max_kw, own)
        return replace(sessions, extra=extra)

    def with_losses_and_taper(self, sessions: Sessions) -> Sessions:
        """The vehicles ask for energy behind the charger. From here on it is counted at the meter."""
        if self.charger_efficiency is None and not self.taper_kwh:
            return sessions
        efficiency = np.full(len(sessions), self.charger_efficiency or 1.0)
        taper_kwh = (self.taper_kwh or 0.0) / efficiency
        end_kw = END_SHARE * sessions.max_kw if self.taper_end_kw is None else np.full(len(sessions), self.taper_end_kw)
        extra = {"taper_kwh": taper_kwh, "taper_end_kw": end_kw} if self.taper_kwh else {}
        if self.charger_efficiency is not None:
            extra["charger_efficiency"] = efficiency
        energy_kwh = sessions.energy_kwh / efficiency
        if self.count is not None and self.energy_kwh is None:
            # A drawn need still fits into nine tenths of the stay.
            hours = 0.9 * (sessions.departure_s - sessions.arrival_s) / 3600
            energy_kwh = np.minimum(energy_kwh, Taper(sessions.max_kw, taper_kwh, end_kw).before(0 * hours, hours))
        return replace(sessions, energy_kwh=energy_kwh, extra=sessions.extra | extra)

    def with_minimum(self, sessions: Sessions, context: StudyContext) -> Sessions:
        if (small := sessions.max_kw < self.min_kw).any():
            context.notes.append(
                f"{small.sum()} charger(s) are rated below min_kw ({self.min_kw:g}), first "
                f"{sessions.name[small.argmax()]}. They are off or at their rating."
            )
        return replace(sessions, extra={"min_kw": np.minimum(sessions.max_kw, self.min_kw or np.inf)})

    def with_batteries(self, sessions: Sessions, context: StudyContext) -> Sessions:
        """A session's own `capacity_kwh` and `soc` win over the table's. What neither gives is made to fit the need."""

        def value(key: str, default: Floats | float) -> Floats:
            from_file = sessions.extra.get(key, np.full(len(sessions), np.nan))
            given = getattr(self, key)
            return np.where(np.isnan(from_file), default if given is None else given, from_file)

        efficiency = value("efficiency", EFFICIENCY)
        need_kwh = efficiency * sessions.energy_kwh
        free_share = np.maximum(1 - value("soc", 0.0), 0.01)
        capacity_kwh = np.maximum(value("capacity_kwh", np.maximum(CAPACITY_KWH, need_kwh / free_share)), 1e-6)
        soc = value("soc", np.maximum(LEAVING_SOC - need_kwh / capacity_kwh, 0.0))
        if (over := need_kwh > (1 - soc) * capacity_kwh + 1e-6).any():
            context.notes.append(
                f"{over.sum()} vehicle(s) ask for more than their battery has room for, first "
                f"{sessions.name[over.argmax()]}. The rest counts as unserved."
            )
        rest = {"min_soc": value("min_soc", MIN_SOC), "wear_per_mwh": value("wear_per_mwh", 0.0)}
        return replace(sessions, extra={"capacity_kwh": capacity_kwh, "soc": soc, "efficiency": efficiency, **rest})

    def placed(self, number: int, context: StudyContext) -> Sessions:
        seed = context.seed_for("ev", number)
        buses = self.candidate_buses(context)
        if self.sessions is None:
            prefix = "ev" if number == 1 else f"ev{number}-"
            return seeded_sessions(self.count or 0, buses, context.timeline, seed, self.max_kw, self.energy_kwh, prefix)
        zone = self.timezone or str(context.timeline.start.tz)
        log = read_sessions(self.sessions, zone, **{key: getattr(self, key) for key in _FOR_READER})
        sessions, notes = log.at_named_buses(context.grid.bus_named).place(
            context.timeline,
            buses=context.buses,
            load_buses=buses,
            seed=seed,
            stations=self.stations,
            max_kw=self.max_kw,
            shift=self.shift,
        )
        context.notes.extend([*log.notes, *notes])
        return sessions
