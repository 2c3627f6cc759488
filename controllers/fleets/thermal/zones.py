"""Rooms over one window, in the form that the kernels take."""

from typing import Any, NamedTuple

import numpy as np

from controllers.fleets.fleet import Window
from grid_models.arrays import Bools, Floats, Ints
from grid_models.compiling import kernel, subroutine
from grid_models.devices.thermal.heat_pumps import INDOOR_C, thermostat
from grid_models.devices.thermal.rooms import Rooms
from grid_models.messages.states.fleet import Signal
from grid_models.messages.states.thermal import BuildingLoadFleetState, RoomFleetState

PATIENCE_H = 4.0
"""A room that lacks the heat of one kWh for this long counts as much as a vehicle that misses one kWh."""
FAIRNESS = 2.0
"""The price of a kelvin rises by this many times its first value with each one, so rooms share a shortfall."""
MARGINS = 2.0
"""The band is drawn in by this many of the agent's recent prediction errors, but by no more than a quarter."""

_thermostat = subroutine()(thermostat)


class Zones(NamedTuple):
    """*Warmth* is how far a device has driven its room, up or down, from where it would have drifted by itself.

    It is the sum of two modes that start at zero and follow `mode = keep * mode + gain * p_kw`. A miss of `u` kelvin
    at the end of a slot costs `shortfall_penalty * weight * (u + steepness * u^2 / 2)`.
    """

    keep: Floats
    gain: Floats
    """`(2, rooms)`"""
    rating_kw: Floats
    weight: Floats
    """`(rooms,)`"""
    least_kw: Floats
    most_kw: Floats
    low: Floats
    high: Floats
    """`(rooms, slots)`. Power bounds are zero or the rating. An edge that is out of reach is eased to the nearest."""
    steepness: float

    def select(self, index: Ints) -> "Zones":
        keep, gain, *by_room, steepness = self
        parts: list[Any] = [keep.take(index, axis=1), gain.take(index, axis=1), *(part[index] for part in by_room)]
        return Zones._make([*parts, steepness])

    def warmth(self, p_kw: Floats) -> Floats:
        """`(rooms, slots)`, at the end of each."""
        return _lagged(self.keep, self.gain, np.zeros_like(self.keep), np.ascontiguousarray(p_kw))

    def harm(self, p_kw: Floats) -> Floats:
        """`(rooms,)`: the cost of `p_kw`, `(rooms, slots)`, over the need price."""
        harm = np.empty(len(p_kw))
        _sum_misses(self.warmth(p_kw), self.low, self.high, self.steepness, harm)
        return harm * self.weight


class Switches(NamedTuple):
    """`(devices,)`: the state of each switch, and its minimum times, in slots."""

    on: Bools
    locked: Ints
    min_on: Ints
    min_off: Ints

    @classmethod
    def from_state(cls, state: BuildingLoadFleetState, window: Window) -> "Switches":
        # A set-point that waits for the device's next step starts its minimum time that much later.
        wait_s = window.lag_s if window.lag_s and window.step_s % window.lag_s else 0
        times_s = (state.locked_s, state.min_on_s, state.min_off_s)
        slots = (np.ceil((time_s + wait_s * (time_s > 0)) / window.step_s - 1e-9) for time_s in times_s)
        return cls(state.on, *(np.minimum(count, window.slots).astype(np.int64) for count in slots))

    def bounds(self, rating_kw: Floats, slots: int) -> tuple[Floats, Floats]:
        """The least and the most power, `(devices, slots)`."""
        locked = np.arange(slots) < self.locked[:, None]
        on = self.on[:, None]
        return rating_kw[:, None] * (locked & on), rating_kw[:, None] * (on | ~locked)

    def model(self, rating_kw: Floats, power: Any) -> tuple[list[Any], list[Any]]:
        """`SwitchedFleet.switching_model` for loads behind these switches."""
        import cvxpy as cp

        slots = power.shape[1]
        on = cp.Variable(power.shape)
        change = on @ (np.eye(slots) - np.eye(slots, k=1)) - np.outer(self.on, np.arange(slots) == 0)
        rules = [power == cp.multiply(rating_kw[:, None], on)]
        for later in range(1, slots):
            if len(held := np.flatnonzero(self.min_on > later)):
                rules.append(on[held, later:] >= change[held, :-later])
            if len(held := np.flatnonzero(self.min_off > later)):
                rules.append(on[held, later:] <= 1 + change[held, :-later])
        return [on], rules


def zones_of(state: RoomFleetState, window: Window, switches: Switches) -> tuple[Zones, Floats]:
    """The zones, and how far each room would drift past its thermostat's set-point, `(rooms, slots)`."""
    rating_kw = state.max_kw
    cop = state.cop
    min_c = state.min_c
    max_c = state.max_c
    rooms = Rooms(state.resistance_k_per_kw, state.lag_h)
    keep, gain = rooms.discrete(window.hours)
    sign = np.sign(cop)[:, None]
    outdoor_c = INDOOR_C + window_signal("weather_k", state.weather_k, window)[state.profile]
    drift_c = _lagged(keep, gain, state.modes_c, state.gains_kw[:, None] + outdoor_c * rooms.conductance[:, None])
    margin_k = np.minimum(MARGINS * state.margin_k, (max_c - min_c) / 4)
    edges = [sign * (edge[:, None] - drift_c) for edge in (min_c + margin_k, max_c - margin_k)]
    gain = gain * np.abs(cop)
    least_kw, most_kw = switches.bounds(rating_kw, window.slots)
    # What no plan could change is left out of the cost, as it is for a vehicle whose charger is too weak.
    low = np.minimum(np.minimum(*edges), _lagged(keep, gain, 0 * keep, most_kw))
    high = np.maximum(np.maximum(*edges), _lagged(keep, gain, 0 * keep, least_kw))
    weight = window.hours / PATIENCE_H / gain[0]
    zones = Zones(keep, gain, rating_kw, weight, least_kw, most_kw, low, high, FAIRNESS)
    return zones, sign * (drift_c - state.setpoint_c[:, None])


def window_signal(name: str, signal: Signal, window: Window) -> Floats:
    """`(profiles, slots)`: the forecast of a signal. Without a forecaster, the signal is taken as it stands."""
    if window.foresee is not None:
        return window.foresee(name, signal)
    return signal.coming[:, np.minimum(np.arange(window.slots), signal.coming.shape[1] - 1)]


def _lagged(keep: Floats, gain: Floats, start: Floats, heat: Floats) -> Floats:
    """`(rooms, slots)`: the sum of both modes at the end of each slot."""
    total = np.empty(heat.shape)
    _fill_lagged(keep, gain, start, heat, total)
    return total


@kernel(allocates=False)
def _fill_lagged(keep: Floats, gain: Floats, start: Floats, heat: Floats, total: Floats) -> None:
    for room in range(len(heat)):
        slow = start[0, room]
        fast = start[1, room]
        for slot in range(heat.shape[1]):
            slow = keep[0, room] * slow + gain[0, room] * heat[room, slot]
            fast = keep[1, room] * fast + gain[1, room] * heat[room, slot]
            total[room, slot] = slow + fast


@subroutine(inline=True)
def miss_cost(warmth: float, low: float, high: float, steepness: float) -> float:
    miss = max(low - warmth, warmth - high, 0.0)
    return miss * (1 + 0.5 * steepness * miss)


@kernel(allocates=False)
def _sum_misses(warmth: Floats, low: Floats, high: Floats, steepness: float, harm: Floats) -> None:
    for room in range(len(warmth)):
        total = 0.0
        for slot in range(warmth.shape[1]):
            total += miss_cost(warmth[room, slot], low[room, slot], high[room, slot], steepness)
        harm[room] = total


def thermostat_powers(zones: Zones, switches: Switches, now_k: Floats, drift_k: Floats, deadband_k: Floats) -> Floats:
    """`(rooms, slots)`: what the thermostats would do. `now_k` and `drift_k` are measured from their set-points."""
    p_kw = np.empty(drift_k.shape)
    _run_thermostats(zones, switches, now_k, drift_k, deadband_k, p_kw)
    return p_kw


@kernel(allocates=False)
def _run_thermostats(
    zones: Any, switches: Any, now_k: Floats, drift_k: Floats, deadband_k: Floats, p_kw: Floats
) -> None:
    keep = zones.keep
    gain = zones.gain
    for room in range(len(p_kw)):
        on = switches.on[room]
        locked = switches.locked[room]
        past_k = now_k[room]
        slow = 0.0
        fast = 0.0
        for slot in range(p_kw.shape[1]):
            if locked <= 0 and _thermostat(on, past_k, deadband_k[room]) != on:
                locked = switches.min_off[room] if on else switches.min_on[room]
                on = not on
            power = p_kw[room, slot] = zones.rating_kw[room] * on
            slow = keep[0, room] * slow + gain[0, room] * power
            fast = keep[1, room] * fast + gain[1, room] * power
            locked = locked - 1
            past_k = drift_k[room, slot] + slow + fast
