"""Loads of which a share may be curtailed, at a price, and their `[[curtailable]]` table."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import model_validator

from grid_models.devices.devices import Devices, Orders, Outcome, StudyContext, signal
from grid_models.devices.storage.placing import PlacedTable, Units, gather_units
from grid_models.errors import InputError
from grid_models.messages.states.dispatchable import CurtailableFleetState
from grid_models.tables.series import SeriesTable
from grid_models.tables.table import Lowered, NonNegative, Share, Whole

PEAK_KW = 5.0


class CurtailableLoads(Devices):
    """A set-point caps what a load takes, within its shares, and Q follows P. Left alone, it takes all that it may."""

    kind = "curtailable"
    agent = "curtailable"

    def __init__(self, units: Units, context: StudyContext) -> None:
        self.units = units
        self.context = context
        self.names = units.names
        self.bus = units.bus
        self.adopted = {"load": units.adopted} if units.adopted else {}

    def state_message(self, step: int) -> CurtailableFleetState:
        fields: dict[str, Any] = self._common_fields() | self.units.values
        demand = signal(self.units.profiles, step, self.context)
        return CurtailableFleetState(**fields, profile=self.units.profile, demand=demand)

    def state(self) -> dict[str, Any]:
        return {}

    def restore(self, state: Mapping[str, Any]) -> None:
        """Nothing changes during a run."""

    def advance(self, step: int, orders: Orders) -> Outcome:
        units = self.units
        load = self.units.values
        hours = self.context.timeline.hours
        demand_kw = load["peak_kw"] * units.profiles[units.profile, step]
        most_kw = demand_kw * (1 - load["min_share"])
        p_kw = np.maximum(np.fmin(most_kw, orders.p_kw), demand_kw * (1 - load["max_share"])) * orders.supplied
        shed_kw = demand_kw - p_kw
        totals = {
            "shed_kwh": float(shed_kw.sum()) * hours,
            "shed_cost": float(shed_kw @ load["cost_per_mwh"]) * hours / 1e3,
        }
        columns = {"demand_kw": demand_kw, "shed_kw": shed_kw}
        return Outcome(np.arange(len(self)), p_kw, p_kw * load["kvar_per_kw"], columns, totals)


class CurtailableTable(PlacedTable, SeriesTable):
    element = "load"

    loads: Annotated[Literal["all"], Lowered] | list[Whole] | None = None
    peak_kw: NonNegative | None = None
    min_share: Share = 0.0
    max_share: Share = 0.5
    cost_per_mwh: NonNegative = 500.0

    @model_validator(mode="after")
    def _shares_in_order(self) -> Self:
        if self.min_share > self.max_share:
            raise ValueError(f"min_share ({self.min_share:g}) must not lie above max_share ({self.max_share:g})")
        return self

    @property
    def agent(self) -> str:
        return "curtailable"

    @classmethod
    def build(cls, tables: Mapping[int, Self], context: StudyContext) -> Devices:
        return CurtailableLoads(
            gather_units(tables, lambda table, number: table.units(number, context), context), context
        )

    def units(self, number: int, context: StudyContext) -> Units:
        labels = list[int]()
        ahead = context.timeline.extended(context.horizon_steps)
        if self.loads is None:
            names, bus = self.places(number, context)
            rng = np.random.default_rng(context.seed_for(self.agent, number))
            peak_kw = self.drawn(self.peak_kw, PEAK_KW, len(bus), rng)
            ratio = np.zeros(len(bus))
            profiles = np.ones((1, ahead.steps))
            profile = np.zeros_like(bus)
        else:
            names, rows = self.adopted_elements(context, lambda rows: rows["p_mw"] * rows["scaling"] > 0)
            bus = rows["bus"].to_numpy(np.int64)
            labels = rows.index.tolist()
            background_kva, profiles, profile = context.grid.element_profiles("load", labels, ahead)
            if (background_kva.real <= 0).any():
                raise InputError(f"loads: load {labels[background_kva.real.argmin()]} consumes nothing. Leave it out.")
            peak_kw = background_kva.real if self.peak_kw is None else np.full(len(bus), self.peak_kw)
            ratio = background_kva.imag / background_kva.real
            context.notes.append("Curtailable loads keep their saved power factor, and [load] does not apply to them.")
        if self.file is not None:
            profiles = self.values(context.timeline, context.horizon_steps, "factor", context.notes)[None, :]
            profile = np.zeros_like(bus)
            if profiles.min() < 0:
                raise InputError(f"{self.file}: its values are factors on peak_kw, but some are negative. Mend them.")
        values = {key: np.asarray(getattr(self, key)) for key in ("min_share", "max_share", "cost_per_mwh")}
        values |= {"peak_kw": peak_kw, "kvar_per_kw": ratio}
        return Units(names, bus, values, labels, np.maximum(profiles, 0.0), profile)
