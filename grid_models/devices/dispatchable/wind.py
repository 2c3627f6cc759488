"""Wind turbines: inverters as those of PV, under another sky."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import pandas as pd

from grid_models.arrays import Floats
from grid_models.devices.devices import Devices, Orders, Outcome, StudyContext
from grid_models.devices.storage.inverters import Inverters
from grid_models.devices.storage.placing import gather_units
from grid_models.devices.storage.pv_table import PvTable
from grid_models.tables.table import Lowered, Whole
from grid_models.weather.sources import driven_by, simbench_factor


class Turbines(Inverters):
    kind = "wind"
    agent = "wind"

    def advance(self, step: int, orders: Orders) -> Outcome:
        outcome = super().advance(step, orders)
        outcome.totals["wind_kwh"] = outcome.totals.pop("pv_kwh")
        return outcome


class WindTable(PvTable):
    sgens: Annotated[Literal["all", "wind"], Lowered] | list[Whole] | None = None  # type: ignore[assignment]

    @property
    def agent(self) -> str:
        return "wind"

    @classmethod
    def build(cls, tables: Mapping[int, Self], context: StudyContext) -> Devices:
        winds: dict[str, Floats] = {}
        return Turbines(
            gather_units(tables, lambda table, number: table.units(number, context, winds), context), context
        )

    def _usable(self, rows: pd.DataFrame) -> Any:
        return (rows["p_mw"] * rows["scaling"] >= 0) & (driven_by("wind", rows) | (self.sgens == "all"))

    def _sun(self, context: StudyContext) -> Floats:
        if self.file is not None:
            return super()._sun(context)
        factor, source = simbench_factor("wind", context.grid, context.timeline.extended(context.horizon_steps))
        context.notes.append(f"Wind without a file follows {source}.")
        return factor
