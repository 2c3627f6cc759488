"""What a user tells the controller of each device. docs/python.md lists the same fields."""

from dataclasses import MISSING, dataclass, fields
from functools import cache
from typing import Annotated, Any, ClassVar, get_type_hints

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, create_model

from grid_models.devices.storage.batteries import EFFICIENCY
from grid_models.devices.storage.battery_table import Efficiency
from grid_models.devices.thermal import presets
from grid_models.devices.thermal.table import Celsius, Size
from grid_models.devices.vehicles.table import MIN_SOC
from grid_models.errors import InputError
from grid_models.tables.table import NonNegative, Number, Positive, Table, Text, Whole
from mosaik_adapters.api.values import Moment, Values, check_moment, check_values, is_number, plain

ROUNDING = 1e-6
"""A level that a simulator's arithmetic has left this far outside its range counts as the end of the range."""
STANDBY_SHARE = 0.01
"""Of its rating: what an inverter may report as a negative output by night."""


def _rounded_into_range(value: Any) -> Any:
    return min(max(value, 0.0), 1.0) if is_number(value) and -ROUNDING <= value <= 1 + ROUNDING else value


def _a_share(value: float) -> float:
    if not 0 <= value <= 1:
        raise ValueError(f"it must be a share from 0 to 1, not {value:g}")
    return value


def _reading(value: Any) -> Any:
    return None if is_number(value) and not np.isfinite(value) else value


Soc = Annotated[Number, BeforeValidator(_rounded_into_range), AfterValidator(_a_share)]
Reading = Annotated[Number | None, BeforeValidator(_reading)]
Time = Annotated[Moment, PlainValidator(check_moment)]
Profile = Annotated[Values, PlainValidator(lambda values: check_values(values))]


@dataclass(frozen=True, kw_only=True, eq=False)
class DeviceState:
    """The fields that all devices have. They are checked when the state is made."""

    kind: ClassVar[str]
    """The device's `kind` in results."""

    name: Annotated[Text, Field(min_length=1)]
    bus: Whole | None = None
    bus_name: Text | None = None
    phases: str | None = None
    last_p_kw: Reading = None
    last_q_kvar: Reading = None

    def __post_init__(self) -> None:
        given = {key: plain(value) for key, value in vars(self).items()}
        kind: Any = type(self)
        vars(self).update(vars(_table(kind).parse(given, f"{self.label}: ")))
        faults = self._faults()
        if (self.bus is None) == (self.bus_name is None):
            faults.append("bus: give either bus, a label of net.bus, or bus_name")
        if faults:
            raise InputError(*(f"{self.label}: {fault}." for fault in faults))

    @property
    def label(self) -> str:
        """How errors name the device."""
        return f"{type(self).__name__} '{self.name}'"

    def _faults(self) -> list[str]:
        """Where fields contradict each other."""
        return []


@cache
def _table(kind: Any) -> type[Table]:
    hints = get_type_hints(kind, include_extras=True)
    keys: dict[str, Any] = {field.name: (hints[field.name], ...) for field in fields(kind)}
    return create_model(kind.__name__, __base__=Table, **keys)


def required_fields(kind: type[DeviceState]) -> list[str]:
    return [field.name for field in fields(kind) if field.default is MISSING]


@dataclass(frozen=True, kw_only=True, eq=False)
class BatteryState(DeviceState):
    """A stationary battery at the start of an interval.

    Args:
        name: Its own among the devices, and the same from step to step.
        bus: A label of `net.bus`.
        bus_name: The bus's name, in place of `bus`.
        phases: On an unbalanced grid, such as "a", "ab" or "abc". By default all that the bus has.
        last_p_kw: What it drew in the last interval, in kW. By default its last set-point, or 0 if it is new.
        last_q_kvar: The same in kvar.
        capacity_kwh: In kWh.
        soc: The state of charge now, from 0 to 1.
        max_kw: The rating for charging and discharging, in kW. By default what fills it in two hours.
        efficiency: Between the meter and the cells, each way.
        min_soc: The lowest state of charge to plan for. A battery that is below it is led back.
        max_soc: The highest.
        end_soc: The least at the end of each plan. By default its `soc` when it first appeared.
        wear_per_mwh: The cost of discharging, in currency per MWh.
    """

    kind: ClassVar[str] = "battery"

    capacity_kwh: Positive
    soc: Soc
    max_kw: NonNegative | None = None
    efficiency: Efficiency = EFFICIENCY
    min_soc: Soc = 0.0
    max_soc: Soc = 1.0
    end_soc: Soc | None = None
    wear_per_mwh: NonNegative = 0.0

    def _faults(self) -> list[str]:
        if self.min_soc > self.max_soc:
            return [f"min_soc: {self.min_soc:g} must not lie above max_soc ({self.max_soc:g})"]
        if self.end_soc is not None and not self.min_soc <= self.end_soc <= self.max_soc:
            return [f"end_soc: {self.end_soc:g} must lie between min_soc and max_soc"]
        return []


@dataclass(frozen=True, kw_only=True, eq=False)
class PvState(DeviceState):
    """A PV inverter, which can curtail, and give or take reactive power within its rating.

    Args:
        name: Its own among the devices, and the same from step to step.
        bus: A label of `net.bus`.
        bus_name: The bus's name, in place of `bus`.
        phases: On an unbalanced grid, such as "a", "ab" or "abc". By default all that the bus has.
        last_p_kw: What it drew in the last interval, in kW, so negative. By default its last set-point, or 0 if new.
        last_q_kvar: The same in kvar.
        max_kva: The inverter's rating, in kVA.
        available_kw: What it could feed in during the coming interval, in kW, from 0 up. A number holds over the
            horizon. A forecast is a list with one value per step, or a pandas Series indexed by time.
    """

    kind: ClassVar[str] = "pv"

    max_kva: Positive
    available_kw: Profile

    def _faults(self) -> list[str]:
        if (least_kw := np.min(self.available_kw)) < -STANDBY_SHARE * self.max_kva:
            return [f"available_kw: it must be at least 0, not {least_kw:g}. Give the power that could be fed in"]
        return []


@dataclass(frozen=True, kw_only=True, eq=False)
class EvState(DeviceState):
    """A vehicle that is plugged in, or is known to come.

    Args:
        name: Its own among the devices, and the same from step to step.
        bus: A label of `net.bus`.
        bus_name: The bus's name, in place of `bus`.
        phases: On an unbalanced grid, such as "a", "ab" or "abc". By default all that the bus has.
        last_p_kw: What it drew in the last interval, in kW. By default its last set-point, or 0 if it is new.
        last_q_kvar: The same in kvar.
        max_kw: The charger's rating, in kW.
        remaining_kwh: What the meter has still to deliver, in kWh; with `charger_efficiency`, what the vehicle has
            still to get. With `v2g` it may be negative.
        departure: When it leaves.
        arrival: When it plugs in. By default it is there.
        min_kw: The least power while it charges, in kW. If it equals `max_kw`, the charger is on or off.
        v2g: Whether it may feed back. It then needs `capacity_kwh` and `soc`, and only then do the next five count.
        capacity_kwh: Of its battery, in kWh.
        soc: The state of charge now, from 0 to 1.
        min_soc: The state of charge below which it does not feed back.
        efficiency: Between the meter and the cells, each way.
        wear_per_mwh: The cost of feeding back, in currency per MWh.
        charger_efficiency: The share of the meter's energy that reaches a vehicle without `v2g`, from 0 to 1.
        taper_kwh: The most power starts to fall when so much remains, in kWh. Not with `v2g` or `min_kw`.
        taper_end_kw: What it has fallen to at full charge, in kW. By default a tenth of `max_kw`.
    """

    kind: ClassVar[str] = "ev"

    max_kw: Positive
    remaining_kwh: Number
    departure: Time
    arrival: Time | None = None
    min_kw: NonNegative = 0.0
    v2g: bool = False
    capacity_kwh: Positive | None = None
    soc: Soc | None = None
    min_soc: Soc = MIN_SOC
    efficiency: Efficiency = EFFICIENCY
    wear_per_mwh: NonNegative = 0.0
    charger_efficiency: Efficiency = 1.0
    taper_kwh: NonNegative = 0.0
    taper_end_kw: Positive | None = None

    def _faults(self) -> list[str]:
        faults = []
        if self.v2g and self.charger_efficiency != 1:
            faults.append("charger_efficiency: it is for chargers that do not feed back. With v2g, use efficiency")
        if self.taper_kwh and (self.v2g or self.min_kw):
            faults.append("taper_kwh: it is for chargers without v2g and min_kw. Remove one of them")
        if self.min_kw > self.max_kw:
            faults.append(f"min_kw: {self.min_kw:g} must not lie above max_kw ({self.max_kw:g})")
        if self.v2g:
            missing = [key for key in ("capacity_kwh", "soc") if getattr(self, key) is None]
            faults += [f"{key}: a vehicle that feeds back needs it. Add it" for key in missing]
            if 0 < self.min_kw < self.max_kw:
                faults.append("min_kw: with v2g it must be 0, or max_kw for a charger that is on or off")
        elif self.remaining_kwh < -ROUNDING:
            faults.append(f"remaining_kwh: it must be at least 0, not {self.remaining_kwh:g}")
        return faults


@dataclass(frozen=True, kw_only=True, eq=False)
class HeatPumpState(DeviceState):
    """A heat pump or an air conditioner, with its room as one resistance and one heat capacity.

    The controller learns from the temperatures what heat flow this model lacks, and what margin its errors call for.

    Args:
        name: Its own among the devices, and the same from step to step.
        bus: A label of `net.bus`.
        bus_name: The bus's name, in place of `bus`.
        phases: On an unbalanced grid, such as "a", "ab" or "abc". By default all that the bus has.
        last_p_kw: What it drew in the last interval, in kW. By default its last set-point, or 0 if it is new.
        last_q_kvar: The same in kvar.
        max_kw: The electrical rating, in kW.
        temperature_c: Of the room now, in °C.
        outdoor_c: In °C. A number holds over the horizon. A forecast is a list with one value per step, or a pandas
            Series indexed by time.
        cooling: Whether it cools the room.
        min_c: The lower edge of the comfort band, in °C. By default 20, or 22 if it cools.
        max_c: The upper edge, in °C. By default 23, or 25 if it cools.
        cop: The heat that it moves per unit of electricity.
        resistance_k_per_kw: Between the room and the outdoors, in K per kW.
        capacity_kwh_per_k: The room's heat capacity, in kWh per K.
        gains_kw: Heat from other sources, in kW. By default 0.4, or 1 if it cools.
        on_off: Whether it runs only at its rating.
    """

    kind: ClassVar[str] = "thermal"

    max_kw: Size
    temperature_c: Celsius
    outdoor_c: Profile
    cooling: bool = False
    min_c: Celsius | None = None
    max_c: Celsius | None = None
    cop: Annotated[Number, Field(ge=0.01, le=100)] = presets.COP
    resistance_k_per_kw: Size = presets.RESISTANCE_K_PER_KW
    capacity_kwh_per_k: Size = presets.CAPACITY_KWH_PER_K
    gains_kw: Number | None = None
    on_off: bool = False

    def _faults(self) -> list[str]:
        if self.min_c is not None and self.max_c is not None and self.min_c > self.max_c:
            return [f"min_c: {self.min_c:g} must not lie above max_c ({self.max_c:g})"]
        if (most_c := np.max(np.abs(self.outdoor_c))) > 100:
            return [f"outdoor_c: {most_c:g} is no outdoor temperature. Give it in °C"]
        return []
