"""From the states of single devices to the arrays of fleets, with what is remembered of each between steps."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from controllers.fleets.registry import fleet_class
from grid_models.devices.storage.battery_table import HOURS_TO_FILL
from grid_models.devices.thermal import presets
from grid_models.devices.thermal.heat_pumps import FORGETTING_H, INDOOR_C, LEARNING_H
from grid_models.devices.vehicles.taper import END_SHARE
from grid_models.errors import InputError, Problems
from grid_models.messages.power import NO_POWER, FleetPower
from grid_models.messages.states.fleet import FleetState, Signal
from mosaik_adapters.api.places import Place, Places
from mosaik_adapters.api.states import BatteryState, DeviceState, EvState, HeatPumpState, PvState
from mosaik_adapters.api.values import StepSlots, instant_s

_SIGNALS = ("sun", "weather_k")
_BY_MODE = ("resistance_k_per_kw", "lag_h", "modes_c")


@dataclass
class DeviceRow:
    """One device in one step. The next step reads it, so nothing is kept of a device that has left."""

    state: DeviceState
    place: Place
    agent: str
    columns: dict[str, Any]
    """Its entries in the `FleetState` of its agent."""
    memory: dict[str, float] = field(default_factory=dict)
    set_kva: complex = 0j


def rows_of(
    devices: Any, places: Places, slots: StepSlots, last: Mapping[str, DeviceRow], in_a_row: bool
) -> dict[str, DeviceRow]:
    """The rows by name, or one `InputError` with every fault.

    `last` holds those of the last step, and `in_a_row` says whether that was the one just before.
    """
    if isinstance(devices, DeviceState | str | Mapping) or not hasattr(devices, "__iter__"):
        raise InputError(f"devices: it must be a list of states, not a {type(devices).__name__}.")
    problems = Problems()
    rows = dict[str, DeviceRow]()
    for number, state in enumerate(devices):
        if not isinstance(state, DeviceState):
            problems.add(
                f"devices[{number}]: a {type(state).__name__} is no device's state. "
                "Give a BatteryState, PvState, EvState or HeatPumpState."
            )
        elif state.name in rows:
            problems.add(f"{state.label}: name: another device has it too. Give each its own.")
        else:
            before = last.get(state.name)
            before = before if before is not None and type(before.state) is type(state) else None
            with problems.collect(f"{state.label}: "):
                rows[state.name] = _row(state, places.of_device(state), slots, before, in_a_row)
    problems.raise_any()
    return rows


def _row(state: DeviceState, place: Place, slots: StepSlots, before: DeviceRow | None, in_a_row: bool) -> DeviceRow:
    match state:
        case BatteryState():
            return _battery(state, place, before)
        case PvState():
            sun = slots.given(state.available_kw, "available_kw").clip(0.0)
            return DeviceRow(state, place, "pv", {"peak_kw": 1.0, "max_kva": state.max_kva, "sun": sun})
        case EvState():
            return _vehicle(state, place, slots, before)
    assert isinstance(state, HeatPumpState)
    return _room(state, place, slots, before, in_a_row)


def _battery(state: BatteryState, place: Place, before: DeviceRow | None) -> DeviceRow:
    # A target that followed the level would let each plan sell a little more than the one before.
    first_soc = state.soc if before is None else before.memory["first_soc"]
    end_soc = min(max(first_soc, state.min_soc), state.max_soc) if state.end_soc is None else state.end_soc
    columns = {
        "max_kw": state.capacity_kwh / HOURS_TO_FILL if state.max_kw is None else state.max_kw,
        "efficiency": state.efficiency,
        "stored_kwh": state.soc * state.capacity_kwh,
        "min_kwh": state.min_soc * state.capacity_kwh,
        "max_kwh": state.max_soc * state.capacity_kwh,
        "end_kwh": end_soc * state.capacity_kwh,
        "wear_per_mwh": state.wear_per_mwh,
    }
    return DeviceRow(state, place, "battery", columns, {"first_soc": first_soc})


def _vehicle(state: EvState, place: Place, slots: StepSlots, before: DeviceRow | None) -> DeviceRow:
    times_s = {"arrival": slots.start_s}
    for key in ("arrival", "departure"):
        try:
            if (moment := getattr(state, key)) is not None:
                times_s[key] = instant_s(moment, slots.zone)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
    departure_s = times_s["departure"]
    if state.arrival is not None and times_s["arrival"] >= departure_s:
        raise InputError(f"departure: {state.departure} must come after arrival ({state.arrival}).")
    remaining_kwh = state.remaining_kwh if state.v2g else max(state.remaining_kwh, 0.0) / state.charger_efficiency
    # Shortfalls are shared in proportion to the whole request, which is what the vehicle lacked when it came.
    energy_kwh = max(remaining_kwh, 0.0)
    arrival_s = max(times_s["arrival"], slots.start_s)
    if before is not None and before.columns["departure_s"] == departure_s and arrival_s == slots.start_s:
        energy_kwh = max(energy_kwh, before.columns["energy_kwh"])
        arrival_s = min(arrival_s, before.columns["arrival_s"])
    columns = {
        "max_kw": state.max_kw,
        "energy_kwh": energy_kwh,
        "arrival_s": arrival_s,
        "departure_s": departure_s,
        "remaining_kwh": remaining_kwh,
    }
    if state.v2g:
        assert state.soc is not None and state.capacity_kwh is not None
        columns["stored_kwh"] = state.soc * state.capacity_kwh
        columns["min_kwh"] = state.min_soc * state.capacity_kwh
        columns["max_kwh"] = state.capacity_kwh
        columns["efficiency"] = state.efficiency
        columns["wear_per_mwh"] = state.wear_per_mwh
    elif state.min_kw:
        columns["min_kw"] = state.min_kw
    else:
        columns["taper_kwh"] = state.taper_kwh / state.charger_efficiency
        columns["taper_end_kw"] = state.taper_end_kw or END_SHARE * state.max_kw
    return DeviceRow(state, place, ("v2g" if state.v2g else "ev") + ("-on-off" if state.min_kw else ""), columns)


def _room(state: HeatPumpState, place: Place, slots: StepSlots, before: DeviceRow | None, in_a_row: bool) -> DeviceRow:
    preset = presets.PRESETS["air_conditioner" if state.cooling else "heat_pump"]
    min_c, max_c = preset.band(state.min_c, state.max_c)
    resistance = state.resistance_k_per_kw
    lag_h = resistance * state.capacity_kwh_per_k
    last_kw = _drawn_kva(state, before).real
    memory = {"extra_kw": 0.0, "margin_k": 0.0} if before is None else dict(before.memory)
    if before is not None and in_a_row:
        # The rule of `HeatPumps._learn`, for a room with one mode.
        was = before.columns
        hours = slots.period_s / 3600
        keep = math.exp(-hours / lag_h)
        gain = resistance * (1 - keep)
        heat_kw = was["cop"] * last_kw + was["gains_kw"] + (was["weather_k"][0] + INDOOR_C) / resistance
        error_k = state.temperature_c - (keep * was["modes_c"] + gain * heat_kw)
        memory["extra_kw"] -= math.expm1(-hours / LEARNING_H) * error_k / gain
        memory["margin_k"] = max(memory["margin_k"] * math.exp(-hours / FORGETTING_H), abs(error_k))
    columns = {
        "building": state.name,
        "max_kw": state.max_kw,
        "min_on_s": 0.0,
        "min_off_s": 0.0,
        "on": last_kw > 0,
        "locked_s": 0.0,
        "cop": preset.sign * state.cop,
        "min_c": min_c,
        "max_c": max_c,
        "setpoint_c": (min_c + max_c) / 2,
        "deadband_k": min(presets.DEADBAND_K, (max_c - min_c) / 2),
        "resistance_k_per_kw": resistance,
        "lag_h": lag_h,
        "modes_c": state.temperature_c,
        "gains_kw": (preset.gains_kw if state.gains_kw is None else state.gains_kw) + memory["extra_kw"],
        "margin_k": memory["margin_k"],
        "weather_k": slots.given(state.outdoor_c, "outdoor_c") - INDOOR_C,
    }
    return DeviceRow(state, place, "thermal-on-off" if state.on_off else "thermal", columns, memory)


def _drawn_kva(state: DeviceState, before: DeviceRow | None) -> complex:
    told_kva = 0j if before is None else before.set_kva
    p_kw = told_kva.real if state.last_p_kw is None else state.last_p_kw
    return complex(p_kw, told_kva.imag if state.last_q_kvar is None else state.last_q_kvar)


def last_interval(rows: Mapping[str, DeviceRow], last: Mapping[str, DeviceRow], in_a_row: bool) -> FleetState:
    """A fleet without devices that says what all have drawn, those that have just left included."""
    drawn = [(last.get(name, row).place, _drawn_kva(row.state, last.get(name))) for name, row in rows.items()]
    drawn += [(row.place, row.set_kva) for name, row in last.items() if in_a_row and name not in rows]
    kva = np.array([kva for _, kva in drawn], complex)
    power = FleetPower(**_placed([place for place, _ in drawn]), p_kw=kva.real, q_kvar=kva.imag)
    return FleetState(agent="", drawn=power, name=[], bus=np.zeros(0, np.int64))


def stack(rows: Sequence[DeviceRow], slots: StepSlots) -> FleetState:
    """The fleet of rows that have one agent."""
    columns: dict[str, Any] = {key: [row.columns[key] for row in rows] for key in rows[0].columns}
    for key in columns.keys() & _SIGNALS:
        coming = np.array(columns[key])
        columns[key] = Signal(start_s=slots.start_s, step_s=slots.step_s, last=None, coming=coming, is_forecast=True)
        columns["profile"] = np.arange(len(rows))
    for key in columns.keys() & _BY_MODE:
        columns[key] = [columns[key], [0.0] * len(rows)]
    columns |= _placed([row.place for row in rows])
    agent = rows[0].agent
    names = [row.state.name for row in rows]
    return fleet_class(agent).state_type(agent=agent, drawn=FleetPower.parse(NO_POWER, agent), name=names, **columns)


def _placed(places: Sequence[Place]) -> dict[str, Any]:
    columns: dict[str, Any] = {"bus": np.array([place.bus for place in places], np.int64)}
    if any(place.phases for place in places):
        columns["phases"] = [place.phases for place in places]
    return columns
