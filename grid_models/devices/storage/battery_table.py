"""The `[[battery]]` table."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from grid_models.arrays import Floats
from grid_models.devices.devices import Devices, StudyContext
from grid_models.devices.storage.batteries import EFFICIENCY, Batteries
from grid_models.devices.storage.placing import PlacedTable, Units, gather_units, saved
from grid_models.errors import InputError
from grid_models.tables.table import Lowered, NonNegative, Number, Positive, Share, Whole

# Our assumptions for a home battery.
CAPACITY_KWH = 10.0
HOURS_TO_FILL = 2.0
SOC = 0.5

Efficiency = Annotated[Number, Field(ge=0.1, le=1)]


class BatteryTable(PlacedTable):
    element = "storage"

    storages: Annotated[Literal["all"], Lowered] | list[Whole] | None = None
    capacity_kwh: Positive | None = None
    max_kw: Positive | None = None
    efficiency: Efficiency | None = None
    soc: Share | None = None
    min_soc: Share | None = None
    max_soc: Share = 1.0
    end_soc: Share | None = None
    wear_per_mwh: NonNegative = 0.0

    @model_validator(mode="after")
    def _band_is_open(self) -> Self:
        if (self.min_soc or 0.0) > self.max_soc:
            raise ValueError(f"min_soc ({self.min_soc:g}) must not lie above max_soc ({self.max_soc:g})")
        if self.end_soc is not None and not (self.min_soc or 0.0) <= self.end_soc <= self.max_soc:
            raise ValueError(f"end_soc ({self.end_soc:g}) must lie between min_soc and max_soc")
        return self

    @property
    def agent(self) -> str:
        return "battery"

    @classmethod
    def build(cls, tables: Mapping[int, Self], context: StudyContext) -> Devices:
        return Batteries(
            gather_units(tables, lambda table, number: table.units(number, context), context), context.timeline.hours
        )

    def units(self, number: int, context: StudyContext) -> Units:
        labels = list[int]()
        if self.storages is None:
            names, bus = self.places(number, context)
            rng = np.random.default_rng(context.seed_for("battery", number))
            found = {"capacity_kwh": self.drawn(self.capacity_kwh, CAPACITY_KWH, len(bus), rng)}
        else:
            names, rows = self.adopted_elements(context, lambda rows: True)
            bus = rows["bus"].to_numpy(np.int64)
            labels = rows.index.tolist()
            found = storage_values(rows)
            context.notes.append("Storages under control leave their saved power and profile, and idle if left alone.")
            context.notes.extend(_notes_on_plants(context.grid.plant_profiles(labels)))

        def value(key: str, default: Any) -> Floats:
            given = getattr(self, key)
            known = np.broadcast_to(found.get(key, np.nan) if given is None else given, len(bus))
            return np.where(np.isnan(known), default, known)

        capacity_kwh = value("capacity_kwh", np.nan)
        if (unknown := np.isnan(capacity_kwh)).any():
            raise InputError(f"storage {labels[unknown.argmax()]} has no max_e_mwh above 0. Add capacity_kwh.")
        soc = value("soc", SOC)
        min_soc = np.minimum(value("min_soc", 0.0), self.max_soc)
        values = {
            "capacity_kwh": capacity_kwh,
            "max_kw": value("max_kw", capacity_kwh / HOURS_TO_FILL),
            "efficiency": value("efficiency", EFFICIENCY),
            "stored_kwh": soc * capacity_kwh,
            "min_kwh": min_soc * capacity_kwh,
            "max_kwh": self.max_soc * capacity_kwh,
            "end_kwh": value("end_soc", np.clip(soc, min_soc, self.max_soc)) * capacity_kwh,
            "wear_per_mwh": value("wear_per_mwh", 0.0),
        }
        return Units(names, bus, values, labels)


def _notes_on_plants(plants: Mapping[int, str]) -> list[str]:
    if not plants:
        return []
    note = f"{len(plants)} storage(s) stand for a plant and a battery. The plants stay in the base load, uncontrolled."
    if blended := sum(name.startswith("storage/") for name in plants.values()):
        note += f" {blended} keep the storage's profile, in which SimBench's own batteries have already shifted energy."
    return [note]


def storage_values(rows: pd.DataFrame) -> dict[str, Floats]:
    """What pandapower's storage table says, with NaN where it says nothing usable."""

    def within(values: Floats, low: float, high: float = np.inf) -> Floats:
        return np.where((values >= low) & (values <= high), values, np.nan)

    capacity_kwh = within(1e3 * saved(rows, "max_e_mwh"), 1e-9)
    bounds_kw = within(1e3 * np.fmax(np.abs(saved(rows, "max_p_mw")), np.abs(saved(rows, "min_p_mw"))), 1e-9)
    rating_kw = np.where(np.isnan(bounds_kw), within(1e3 * saved(rows, "sn_mva"), 1e-9), bounds_kw)
    # With no rating, the saved power is only a lower bound on it.
    guess_kw = np.fmax(capacity_kwh / HOURS_TO_FILL, 1e3 * np.abs(saved(rows, "p_mw")))
    # SimBench writes a share into this column.
    efficiency = saved(rows, "efficiency_percent")
    return {
        "capacity_kwh": capacity_kwh,
        "max_kw": np.where(np.isnan(rating_kw), within(guess_kw, 1e-9), rating_kw),
        "efficiency": within(np.where(efficiency > 1, efficiency / 100, efficiency), 0.1, 1.0),
        "soc": within(saved(rows, "soc_percent") / 100, 0.0, 1.0),
        "min_soc": within(1e3 * saved(rows, "min_e_mwh") / capacity_kwh, 0.0, 1.0),
    }
