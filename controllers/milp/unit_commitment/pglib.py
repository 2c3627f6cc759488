"""The JSON files of PGLib-UC, the IEEE PES library of unit commitment cases."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from controllers.milp.generator import Generator
from controllers.milp.unit_commitment.model import CommitmentProblem
from controllers.milp.unit_commitment.system import GeneratingUnit, Rules, Source, System
from grid_models.errors import Problems
from grid_models.tables.table import NonNegative, Number, Table, Text, Whole

MOST_PERIODS = 1000
Hours = Annotated[Whole, Field(ge=0)]


class _Start(Table):
    lag: Hours
    cost: Number


class _Point(Table):
    mw: NonNegative
    cost: Number


class _Thermal(Table):
    name: Text | None = None
    must_run: bool = False
    power_output_minimum: NonNegative
    power_output_maximum: NonNegative
    ramp_up_limit: NonNegative
    ramp_down_limit: NonNegative
    ramp_startup_limit: NonNegative
    ramp_shutdown_limit: NonNegative
    time_up_minimum: Hours
    time_down_minimum: Hours
    power_output_t0: NonNegative
    unit_on_t0: bool
    time_up_t0: Hours
    time_down_t0: Hours
    startup: list[_Start]
    piecewise_production: Annotated[list[_Point], Field(min_length=1)]

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        generator = self.generator()
        limits = (self.power_output_minimum, self.power_output_maximum)
        if fault := generator.fault():
            raise ValueError(fault)
        if not np.allclose((generator.least, generator.most), limits, rtol=1e-6, atol=1e-6):
            raise ValueError(
                f"piecewise_production runs from {generator.least:g} to {generator.most:g} MW, and the output limits "
                f"from {limits[0]:g} to {limits[1]:g}. Make them agree"
            )
        return self

    def generator(self) -> Generator:
        return Generator(
            sorted((point.mw, point.cost) for point in self.piecewise_production),
            ramp_up=self.ramp_up_limit,
            ramp_down=self.ramp_down_limit,
            start_limit=self.ramp_startup_limit,
            stop_limit=self.ramp_shutdown_limit,
            min_up=self.time_up_minimum,
            min_down=self.time_down_minimum,
            start_costs=sorted((start.lag, start.cost) for start in self.startup),
            must_run=self.must_run,
            on=self.unit_on_t0,
            since=self.time_up_t0 if self.unit_on_t0 else self.time_down_t0,
            output=self.power_output_t0,
        )


class _Renewable(Table):
    name: Text | None = None
    power_output_minimum: list[Number]
    power_output_maximum: list[Number]


class _Case(Table):
    time_periods: Annotated[Whole, Field(ge=1, le=MOST_PERIODS)]
    demand: list[Number]
    reserves: list[NonNegative] | None = None
    thermal_generators: Annotated[dict[str, _Thermal], Field(min_length=1)]
    renewable_generators: dict[str, _Renewable] = Field(default_factory=dict)


def read(document: dict[str, Any], place: str) -> CommitmentProblem:
    case = _Case.parse(document, place)
    problems = Problems()
    slots = case.time_periods

    def series(key: str, values: list[float]) -> np.ndarray:
        if len(values) < slots:
            problems.add(f"{place}{key}: it has {len(values)} values. Give one for each of the {slots} time_periods.")
        return np.resize(np.array(values, float), slots)

    demand = series("demand", case.demand)
    reserves = np.zeros((3, slots))
    if case.reserves is not None:
        reserves[0] = series("reserves", case.reserves)
    sources = []
    for name, plant in case.renewable_generators.items():
        key = f"renewable_generators.{name}"
        low, high = (series(f"{key}.{side}", values) for side, values in plant if side != "name")
        if (low > high).any():
            problems.add(
                f"{place}{key}: its minimum exceeds its maximum in period {np.argmax(low > high) + 1}. Lower it."
            )
        if name in case.thermal_generators:
            problems.add(f"{place}{key}: a thermal generator has the same name. Rename one.")
        sources.append(Source(name, low, high))
    problems.raise_any()
    units = [GeneratingUnit(name, plant.generator()) for name, plant in case.thermal_generators.items()]
    return CommitmentProblem(System(units, demand[None], Rules(reserves, ten_minutes=False), sources))
