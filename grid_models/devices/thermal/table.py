"""The `[[thermal]]` table."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from grid_models.arrays import Floats
from grid_models.devices.devices import ConnectedTable, Count, Devices, StudyContext
from grid_models.devices.thermal import presets
from grid_models.devices.thermal.heat_pumps import HeatPumps
from grid_models.devices.thermal.loads import MemorylessLoads
from grid_models.devices.thermal.stock import RoomStock, Stock
from grid_models.errors import InputError, Problems
from grid_models.series import Series
from grid_models.tables.series import SeriesTable
from grid_models.tables.table import Lowered, Number, Seconds, Share, Text, Whole

Celsius = Annotated[Number, Field(ge=-100, le=200)]
Size = Annotated[Number, Field(ge=1e-4, le=1e6)]

_FOR_SECOND_ORDER = ("air_share", "coupling_k_per_kw")
_FOR_ROOMS = (
    *("order", "cop", "resistance_k_per_kw", "capacity_kwh_per_k", "gains_kw", "model_error", *_FOR_SECOND_ORDER),
    *("min_c", "max_c", "initial_c", "setpoint_c", "deadband_k", "outdoor_c", "file"),
)
_PREFIXES = {"heat_pump": "hp", "air_conditioner": "ac", "memoryless": "load"}


class ThermalTable(ConnectedTable, SeriesTable):
    count: Count | None = None
    buses: list[Whole] | None = None
    name: Text | None = None
    bus: Whole | None = None
    building: Text | None = None
    preset: Annotated[Literal["heat_pump", "air_conditioner", "memoryless"], Lowered] = "heat_pump"
    on_off: bool = False
    max_kw: Size | None = None
    min_on: Seconds | None = None
    min_off: Seconds | None = None
    order: Annotated[Whole, Field(ge=1, le=2)] | None = None
    cop: Annotated[Number, Field(ge=0.01, le=100)] | None = None
    resistance_k_per_kw: Size | None = None
    capacity_kwh_per_k: Size | None = None
    air_share: Annotated[Number, Field(ge=0.001, le=0.999)] | None = None
    coupling_k_per_kw: Size | None = None
    gains_kw: Annotated[Number, Field(ge=-1e6, le=1e6)] | None = None
    min_c: Celsius | None = None
    max_c: Celsius | None = None
    initial_c: Celsius | None = None
    setpoint_c: Celsius | None = None
    deadband_k: Annotated[Number, Field(ge=0, le=100)] | None = None
    outdoor_c: Celsius | None = None
    model_error: Share | None = None
    need: dict[str, Share] | None = None

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if (self.count is None) == (self.bus is None and self.bus_name is None):
            raise ValueError("give either count, the size of a seeded fleet, or bus, the place of one device")
        refusals = (
            (self.count is None, ("buses",), "is for a seeded fleet. Remove it"),
            (not self.on_off, ("min_on", "min_off"), "is for on/off loads. Set on_off = true, or remove it"),
            (self.preset == "memoryless", _FOR_ROOMS, "is for rooms, not for a memoryless load. Remove it"),
            (self.preset != "memoryless", ("need",), 'is for preset = "memoryless". Set that, or remove it'),
            (self.order != 2, _FOR_SECOND_ORDER, "is for a second-order room. Set order = 2, or remove it"),
            (self.file is not None, ("outdoor_c",), "and file both give the weather. Remove one"),
        )
        for applies, keys, reason in refusals:
            if applies and (spare := [key for key in keys if getattr(self, key) is not None]):
                raise ValueError(f"{spare[0]} {reason}")
        if self.preset != "memoryless" and (band := self._band())[0] > band[1]:
            raise ValueError(f"min_c ({band[0]:g}) is above max_c ({band[1]:g}). Swap them")
        if self.need is not None:
            try:
                Series.daily(self.need)
            except InputError as error:
                raise ValueError(str(error).replace("tariff", "need").replace("price", "share")) from None
        return self

    @property
    def agent(self) -> str:
        return ("memoryless" if self.preset == "memoryless" else "thermal") + ("-on-off" if self.on_off else "")

    @classmethod
    def build(cls, tables: Mapping[int, Self], context: StudyContext) -> Devices:
        problems = Problems()
        parts = list[Any]()
        profiles = list[Floats]()
        for number, table in tables.items():
            with problems.collect(f"thermal[{number}]: "):
                # Tables with the same weather share its forecast.
                profile = table._profile(context)
                row = next((k for k, known in enumerate(profiles) if np.array_equal(known, profile)), len(profiles))
                profiles[row : row + 1] = [profile]
                stock = table._stock(number, row, context)
                context.members[f"thermal[{number}]"] = stock.name.tolist()
                context.connections.add(stock.name.tolist(), stock.bus, table.phases, stock.max_kw)
                parts.append(stock)
        problems.raise_any()
        devices: Any = HeatPumps if isinstance(parts[0], RoomStock) else MemorylessLoads
        return devices(table.agent, type(parts[0]).concatenate(parts), np.array(profiles), context)

    def _band(self) -> tuple[float, float]:
        return presets.PRESETS[self.preset].band(self.min_c, self.max_c)

    def _profile(self, context: StudyContext) -> Floats:
        timeline = context.timeline
        beyond = context.horizon_steps
        if self.preset == "memoryless":
            return Series.daily(self.need or presets.NEED).on(timeline, beyond)
        if self.file is not None:
            return self.values(timeline, beyond, "temperature", context.notes)
        if self.outdoor_c is not None:
            return np.full(timeline.steps + beyond, self.outdoor_c)
        preset = presets.PRESETS[self.preset]
        context.notes.append(
            f"No weather is given, so each {self.preset.replace('_', ' ')} sees a day that runs from "
            f"{preset.mean_c - preset.swing_k:g} °C at 04:00 to {preset.mean_c + preset.swing_k:g} °C at 16:00."
        )
        return preset.weather(timeline.extended(beyond))

    def _places(self, number: int, context: StudyContext) -> tuple[list[str], list[str], Any]:
        """Names, buildings and buses. Seeded tables that name one `building` put their n-th loads under one roof."""
        if self.count is None:
            name = self.name or f"{_PREFIXES[self.preset]}-{number}"
            return [name], [self.building or name], self.candidate_buses(context)
        count = self.count or 0
        prefix = self.name or _PREFIXES[self.preset] + ("" if number == 1 else f"{number}-")
        buses = self.candidate_buses(context)
        if count and not len(buses):
            raise InputError("a seeded fleet needs buses to stand at, and there is none with a load. Name the buses.")
        seed = context.seed_for("thermal", number) if self.building is None else context.seed_for(self.building, 0)
        names, buildings = ([f"{stem}{k:03d}" for k in range(count)] for stem in (prefix, self.building or prefix))
        return names, buildings, np.random.default_rng(seed).choice(np.asarray(buses, np.int64), count)

    def _stock(self, number: int, profile: int, context: StudyContext) -> Stock:
        names, buildings, bus = self._places(number, context)
        rng = np.random.default_rng(context.seed_for("rooms", number))
        count = len(bus)
        seeded = float(self.count is not None)

        def column(given: float | None, usual: Any, spread: float = 0.0) -> Floats:
            drawn = usual * np.exp(seeded * spread * rng.standard_normal(count).clip(-2.5, 2.5))
            return drawn if given is None else np.full(count, float(given))

        common = {"name": np.array(names, object), "building": np.array(buildings, object), "bus": bus}
        common |= {"min_on_s": column(self.min_on, 0.0), "min_off_s": column(self.min_off, 0.0)}
        common |= {"profile": np.full(count, profile)}
        if self.preset == "memoryless":
            return Stock(**common, max_kw=column(self.max_kw, presets.MEMORYLESS_KW, presets.SPREAD))
        preset = presets.PRESETS[self.preset]
        low, high = self._band()
        resistance = column(self.resistance_k_per_kw, presets.RESISTANCE_K_PER_KW, presets.SPREAD)
        capacity = column(self.capacity_kwh_per_k, presets.CAPACITY_KWH_PER_K, presets.SPREAD)
        air_share = column(self.air_share, presets.AIR_SHARE if self.order == 2 else 1.0)
        coupling = column(self.coupling_k_per_kw, presets.COUPLING_SHARE * resistance)
        cop = column(self.cop, presets.COP, presets.SPREAD / 2)
        sized_kw = np.maximum(np.round(presets.RESERVE * preset.design_k / resistance / cop, 1), 0.1)
        deadband_k = column(self.deadband_k, min(presets.DEADBAND_K, (high - low) / 2))
        spread_k = seeded * min(presets.DEADBAND_K, high - low) * rng.uniform(-0.5, 0.5, count)
        setpoint_c = column(self.setpoint_c, (low + high) / 2)
        return RoomStock(
            **common,
            max_kw=column(self.max_kw, sized_kw),
            cop=preset.sign * cop,
            gains_kw=column(self.gains_kw, preset.gains_kw, presets.SPREAD),
            circuit=np.array([resistance, capacity, air_share, coupling]),
            error=np.exp((self.model_error or 0.0) * rng.standard_normal((3, count)).clip(-2.5, 2.5)),
            min_c=np.full(count, low),
            max_c=np.full(count, high),
            initial_c=column(self.initial_c, np.clip(setpoint_c + spread_k, low, high)),
            setpoint_c=setpoint_c,
            deadband_k=deadband_k,
        )
