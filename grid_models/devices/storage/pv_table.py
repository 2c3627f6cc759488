"""The `[[pv]]` table."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd

from grid_models.arrays import Floats
from grid_models.devices.devices import Devices, StudyContext
from grid_models.devices.storage.inverters import Inverters
from grid_models.devices.storage.placing import PlacedTable, Units, gather_units, saved
from grid_models.errors import InputError
from grid_models.tables.series import SeriesTable
from grid_models.tables.table import Lowered, NonNegative, Positive, Whole
from grid_models.timeline import Timeline

# Our assumptions for a roof, and for a clear day.
PEAK_KW = 8.0
SUN_HOURS = (6.0, 20.0)
CLEAR_NOON = 0.85


class PvTable(PlacedTable, SeriesTable):
    element = "sgen"

    sgens: Annotated[Literal["all", "pv"], Lowered] | list[Whole] | None = None
    peak_kw: NonNegative | None = None
    max_kva: Positive | None = None
    kva_ratio: Positive | None = None

    @property
    def agent(self) -> str:
        return "pv"

    @classmethod
    def build(cls, tables: Mapping[int, Self], context: StudyContext) -> Devices:
        suns: dict[str, Floats] = {}
        return Inverters(
            gather_units(tables, lambda table, number: table.units(number, context, suns), context), context
        )

    def units(self, number: int, context: StudyContext, suns: dict[str, Floats]) -> Units:
        """`suns` keeps what has been read, for the many tables that name the same column."""
        if self.max_kva is not None and self.kva_ratio is not None:
            raise InputError("give either max_kva or kva_ratio.")
        labels = list[int]()
        profiles = None
        if self.sgens is None:
            names, bus = self.places(number, context)
            rng = np.random.default_rng(context.seed_for("pv", number))
            peak_kw = rating_kva = self.drawn(self.peak_kw, PEAK_KW, len(bus), rng)
            saved_kvar = np.zeros(len(bus))
        else:
            names, rows = self.adopted_elements(context, self._usable)
            bus = rows["bus"].to_numpy(np.int64)
            labels = rows.index.tolist()
            background_kva, profiles, profile = context.grid.element_profiles("sgen", labels, _ahead(context))
            if (background_kva.real < 0).any():
                raise InputError(f"sgens: sgen {labels[background_kva.real.argmin()]} consumes power. Leave it out.")
            peak_kw = background_kva.real if self.peak_kw is None else np.full(len(bus), self.peak_kw)
            saved_kvar = -background_kva.imag
            # A rating below what the element is saved to make would change the grid by the mere taking over.
            most_kva = np.hypot(peak_kw * np.maximum(profiles.max(axis=1, initial=0.0), 1.0)[profile], saved_kvar)
            rating_kva = np.fmax(1e3 * saved(rows, "sn_mva"), most_kva)
        if profiles is None or self.file is not None:
            key = repr([getattr(self, name) for name in SeriesTable.model_fields])
            if key not in suns:
                suns[key] = self._sun(context)
            profiles = suns[key][None, :]
            profile = np.zeros_like(bus)
        profiles = np.maximum(profiles, 0.0)
        max_kva = self.max_kva or (rating_kva if self.kva_ratio is None else self.kva_ratio * peak_kw)
        values = {"peak_kw": peak_kw, "max_kva": np.asarray(max_kva), "saved_kvar": saved_kvar}
        return Units(names, bus, values, labels, profiles, profile)

    def _usable(self, rows: pd.DataFrame) -> Any:
        return (rows["p_mw"] * rows["scaling"] >= 0) & (_solar(rows) | (self.sgens == "all"))

    def _sun(self, context: StudyContext) -> Floats:
        """The factor on `peak_kw`: the file's, or else that of the grid's own PV, or else a clear day's."""
        if self.file is not None:
            sun = self.values(context.timeline, context.horizon_steps, "factor", context.notes)
            if -sun.min() > max(sun.max(), 0.05):
                raise InputError(f"{self.file}: its values are factors on peak_kw, but are negative. Turn their sign.")
            return sun
        timeline = _ahead(context)
        all_sgens = context.grid.net.sgen
        if context.grid.has_profiles and "profile" in all_sgens and (solar := _solar(all_sgens[["profile"]])).any():
            context.notes.append("PV without a file follows the mean of the grid's own PV profiles.")
            return context.grid.element_profiles("sgen", all_sgens.index[solar].tolist(), timeline)[1].mean(axis=0)
        context.notes.append("PV without a file follows an invented clear day, with sun from 06:00 to 20:00.")
        middle = pd.to_datetime(timeline.edges_s[:-1] + timeline.step_s / 2, unit="s", utc=True)
        clock = middle.tz_convert(timeline.start.tz)
        hour = np.asarray(clock.hour + clock.minute / 60 + clock.second / 3600)
        part = (hour - SUN_HOURS[0]) / (SUN_HOURS[1] - SUN_HOURS[0])
        return np.where((part > 0) & (part < 1), CLEAR_NOON * np.sin(np.pi * part) ** 2, 0.0)


def _ahead(context: StudyContext) -> Timeline:
    return context.timeline.extended(context.horizon_steps)


def _solar(rows: pd.DataFrame) -> Any:
    """Which static generators are PV by their type or their profile's name."""
    solar = np.zeros(len(rows), bool)
    for column in {"type", "profile"} & set(rows):
        solar |= np.array(["pv" in str(text).lower() for text in rows[column]], bool)
    return solar
