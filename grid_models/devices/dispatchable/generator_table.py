"""The `[[generator]]` table."""

from collections.abc import Mapping
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from grid_models.arrays import Floats
from grid_models.devices.devices import Devices, StudyContext
from grid_models.devices.dispatchable.generators import Generators
from grid_models.devices.storage.placing import PlacedTable, Units, gather_units, saved
from grid_models.errors import InputError
from grid_models.tables.table import Lowered, NonNegative, Number, Positive, Seconds, Whole

# Our assumptions for a small engine.
MAX_KW = 50.0
MIN_SHARE = 0.3
COST_PER_MWH = 150.0

UNLIMITED = 1e15
"""For a ramp or a time. States travel as JSON, which has no infinity."""


class GeneratorTable(PlacedTable):
    element = "sgen"

    sgens: Annotated[Literal["all"], Lowered] | list[Whole] | None = None
    max_kw: Positive | None = None
    min_kw: Positive | None = None
    ramp_kw_per_h: Positive | None = None
    start_kw: Positive | None = None
    stop_kw: Positive | None = None
    min_up: Seconds = 0
    min_down: Seconds = 0
    cost_per_mwh: Number | None = None
    no_load_per_h: NonNegative | None = None
    cost_curve: Annotated[list[tuple[Positive, Number]], Field(min_length=1, max_length=100)] | None = None
    start_cost: NonNegative = 0.0
    cold_start_cost: NonNegative | None = None
    cold_after: Seconds | None = None
    stop_cost: NonNegative = 0.0
    must_run: bool = False
    initial_kw: NonNegative | None = None
    initial_for: Seconds | None = None

    @model_validator(mode="after")
    def _costs_make_sense(self) -> Self:
        if (self.cold_start_cost is None) != (self.cold_after is None):
            raise ValueError("cold_start_cost and cold_after go together. Give both")
        if self.cold_start_cost is not None and self.cold_start_cost < self.start_cost:
            raise ValueError("cold_start_cost must not lie below start_cost")
        if self.cost_curve is not None:
            for key in ("min_kw", "max_kw", "cost_per_mwh", "no_load_per_h"):
                if getattr(self, key) is not None:
                    raise ValueError(f"cost_curve gives the range of outputs and their costs. Remove {key}")
            widths, rises = np.diff(self.cost_curve, axis=0).T
            if (widths <= 0).any():
                raise ValueError("cost_curve needs points [kW, cost per hour] in rising order of kW")
            if (np.diff(slopes := rises / widths) < -1e-6 * np.abs(slopes).max(initial=0.0)).any():
                raise ValueError("cost_curve is not convex. Give points between which the slope never falls")
        return self

    @property
    def agent(self) -> str:
        return "generator"

    @classmethod
    def build(cls, tables: Mapping[int, Self], context: StudyContext) -> Devices:
        curves: list[Floats] = []
        units = gather_units(tables, lambda table, number: table.units(number, context, curves), context)
        return Generators(units, curves, context.timeline.step_s)

    def units(self, number: int, context: StudyContext, curves: list[Floats]) -> Units:
        """Each unit's cost curve is appended to `curves`."""
        labels = list[int]()
        if self.sgens is None:
            names, bus = self.places(number, context)
            max_kw = self.drawn(
                self.max_kw, MAX_KW, len(bus), np.random.default_rng(context.seed_for(self.agent, number))
            )
        else:
            names, rows = self.adopted_elements(context, lambda rows: True)
            bus = rows["bus"].to_numpy(np.int64)
            labels = rows.index.tolist()
            rated = np.fmax(saved(rows, "sn_mva"), saved(rows, "p_mw"))
            max_kw = np.full(
                len(bus), self.max_kw or 1e3 * np.where(saved(rows, "max_p_mw") > 0, saved(rows, "max_p_mw"), rated)
            )
        min_kw = np.full(len(bus), self.min_kw or MIN_SHARE * max_kw)
        if self.cost_curve is None:
            per_kwh = (COST_PER_MWH if self.cost_per_mwh is None else self.cost_per_mwh) / 1e3
            for ends in np.column_stack([min_kw, max_kw]):
                curves.append(np.column_stack([ends, (self.no_load_per_h or 0.0) + per_kwh * ends]))
        else:
            min_kw[:] = self.cost_curve[0][0]
            max_kw[:] = self.cost_curve[-1][0]
            curves += [np.array(self.cost_curve)] * len(bus)
        self._check_range(names, min_kw, max_kw)
        values = {
            "min_kw": min_kw,
            "max_kw": max_kw,
            "ramp_kw_per_h": self.ramp_kw_per_h or UNLIMITED,
            "start_kw": self.start_kw or max_kw,
            "stop_kw": self.stop_kw or max_kw,
            "min_up_s": self.min_up,
            "min_down_s": self.min_down,
            "start_cost": self.start_cost,
            "cold_start_cost": self.cold_start_cost or self.start_cost,
            "cold_after_s": self.cold_after or 0.0,
            "stop_cost": self.stop_cost,
            "must_run": self.must_run,
            "output_kw": min_kw * self.must_run if self.initial_kw is None else self.initial_kw,
            "since_s": UNLIMITED if self.initial_for is None else self.initial_for,
        }
        return Units(names, bus, {key: np.asarray(value, float) for key, value in values.items()}, labels)

    def _check_range(self, names: list[str], min_kw: Floats, max_kw: Floats) -> None:
        for name, least, most in zip(names, min_kw, max_kw, strict=True):
            if not most > 0:
                raise InputError(f"{name} has no rating in the grid. Add max_kw.")
            if least > most:
                raise InputError(f"min_kw ({least:g}) lies above the most that {name} makes, {most:g} kW. Lower it.")
            for key in ("start_kw", "stop_kw"):
                if (getattr(self, key) or least) < least:
                    raise InputError(f"{key} lies below the least that {name} makes, {least:g} kW. Raise it.")
            if self.initial_kw and not least <= self.initial_kw <= most:
                raise InputError(f"initial_kw must be 0, or between {least:g} and {most:g} for {name}.")
