"""The states of batteries and inverters."""

from typing import Self

from pydantic import model_validator

from grid_models.messages.columns import Column, IntColumn, require_positions
from grid_models.messages.states.fleet import FleetState, Signal


class BatteryFleetState(FleetState):
    """Stationary batteries."""

    max_kw: Column
    """The rating, for charging and discharging, in kW."""
    efficiency: Column
    """Between the meter and the cells, each way, from 0 to 1."""
    stored_kwh: Column
    """The energy in the battery now, in kWh."""
    min_kwh: Column
    """The lowest level allowed, in kWh."""
    max_kwh: Column
    """The highest level allowed, in kWh."""
    end_kwh: Column
    """The least level at the end of a plan, in kWh."""
    wear_per_mwh: Column
    """The cost of discharging, in currency per MWh at the meter."""


class InverterFleetState(FleetState):
    """The inverters of PV plants or wind turbines."""

    peak_kw: Column
    """The output at a factor of 1, in kW."""
    max_kva: Column
    """The inverter's rating, in kVA."""
    profile: IntColumn
    """Each device's row of `sun`, from 0."""
    sun: Signal
    """The available power as a factor on `peak_kw`. For turbines it is the wind."""

    @model_validator(mode="after")
    def _known_profiles(self) -> Self:
        require_positions("profile", self.profile, len(self.sun.coming), "profiles in sun")
        return self
