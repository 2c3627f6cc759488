"""The states of electric vehicles."""

from typing import Self

import numpy as np
from pydantic import model_validator

from grid_models.arrays import Ints
from grid_models.messages.columns import Column, Columns, IntColumn, require_positions
from grid_models.messages.states.fleet import FleetState


class EvFleetState(FleetState):
    """Vehicles that are plugged in and only charge. Energies are at the meter."""

    max_kw: Column
    """The charger's rating, in kW."""
    energy_kwh: Column
    """What the whole session asks for, in kWh."""
    arrival_s: Column
    """When it plugged in, in seconds since 1970 UTC."""
    departure_s: Column
    """When it will leave, in seconds since 1970 UTC."""
    remaining_kwh: Column
    """What is still to be delivered, in kWh."""
    taper_kwh: Column | None = None
    """The most power starts to fall when so much remains, in kWh. Left out or 0, it never does."""
    taper_end_kw: Column | None = None
    """What it has fallen to at full charge, in kW. It goes with `taper_kwh`."""

    @model_validator(mode="after")
    def _whole_taper(self) -> Self:
        if (self.taper_kwh is None) != (self.taper_end_kw is None):
            raise ValueError("taper_kwh and taper_end_kw must be given together")
        return self


class SwitchedEvFleetState(EvFleetState):
    """Vehicles at chargers that are off, or run between a minimum and their rating."""

    min_kw: Column
    """The least power while charging, in kW. It equals `max_kw` for an on/off charger."""


class HeldEvFleetState(SwitchedEvFleetState):
    """Vehicles at chargers that hold a current for a whole interval, and have minimum on and off times."""

    on_until_s: Column
    """Until when it cannot be paused, in seconds since 1970 UTC. Any past time if it can."""
    off_until_s: Column
    """Until when it cannot be resumed, in seconds since 1970 UTC. Any past time if it can."""


class V2gFleetState(EvFleetState):
    """Vehicles that can feed back. `remaining_kwh` is negative if one has more than it asked for."""

    stored_kwh: Column
    """The energy in the battery now, in kWh."""
    min_kwh: Column
    """The level below which it does not discharge, in kWh."""
    max_kwh: Column
    """The battery's capacity, in kWh."""
    efficiency: Column
    """Between the meter and the cells, each way, from 0 to 1."""
    wear_per_mwh: Column
    """The cost of discharging, in currency per MWh at the meter."""


class Trips(Columns):
    """The trips that are under way or in sight. Each list has one entry per trip."""

    vehicle: IntColumn
    """The vehicle's position in the fleet's lists, from 0."""
    leave_s: Column
    """The start, in seconds since 1970 UTC."""
    back_s: Column
    """The end, in seconds since 1970 UTC."""
    kwh: Column
    """What the trip takes from the battery, in kWh."""


class CommuterFleetState(FleetState):
    """Vehicles that charge between trips that they know of."""

    capacity_kwh: Column
    """The battery's capacity, in kWh."""
    max_kw: Column
    """The charger's rating, in kW."""
    efficiency: Column
    """From the meter to the cells, from 0 to 1."""
    stored_kwh: Column
    """The energy in the battery now, in kWh."""
    end_kwh: Column
    """What the battery should have at the end of a plan, in kWh."""
    end_s: float
    """The end of the study, in seconds since 1970 UTC."""
    trips: Trips
    """Of all vehicles together."""

    @model_validator(mode="after")
    def _known_vehicles(self) -> Self:
        require_positions("trips.vehicle", self.trips.vehicle, len(self.name), "vehicles")
        return self

    def select(self, rows: Ints) -> Self:
        position = np.full(len(self.name), -1)
        position[rows] = np.arange(len(rows))
        trips = self.trips.select(np.flatnonzero(position[self.trips.vehicle] >= 0))
        trips.vehicle = position[trips.vehicle]
        return super().select(rows).model_copy(update={"trips": trips})
