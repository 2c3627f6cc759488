"""What the controller is told of a state that goes to groups."""

from collections.abc import Sequence

import numpy as np

from grid_models.messages.census import FleetCensus
from grid_models.messages.power import FleetPower
from grid_models.messages.states.fleet import FleetState, Signal
from grid_models.phases import phase_codes


def forecasts_itself(state: FleetState) -> bool:
    """Whether the fleet has a forecast of its own, which is never taken to be perfect."""
    if isinstance(state, FleetCensus):
        return state.forecasts_itself
    return any(isinstance(value, Signal) and value.is_forecast for value in vars(state).values())


def census_of(state: FleetState, group: Sequence[str]) -> FleetCensus:
    """`group` names each device's."""
    signals = {name: value for name, value in vars(state).items() if isinstance(value, Signal)}
    return FleetCensus(
        agent=state.agent,
        drawn=_by_place(state.drawn),
        name=state.name,
        bus=state.bus,
        phases=state.phases,
        group=list(group),
        signals={name: signal for name, signal in signals.items() if not signal.is_forecast},
        forecasts_itself=forecasts_itself(state),
    )


def _by_place(drawn: FleetPower) -> FleetPower:
    places = drawn.bus if drawn.phases is None else np.column_stack([drawn.bus, phase_codes(drawn.phases)])
    _, first, place = np.unique(places, axis=0, return_index=True, return_inverse=True)
    summed = drawn.select(first)
    summed.p_kw = np.bincount(place.ravel(), drawn.p_kw).astype(float)
    if drawn.q_kvar is not None:
        summed.q_kvar = np.bincount(place.ravel(), drawn.q_kvar).astype(float)
    return summed
