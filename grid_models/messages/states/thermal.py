"""The states of buildings' flexible loads."""

from typing import Self

from pydantic import field_validator, model_validator

from grid_models.arrays import Floats
from grid_models.messages.columns import BoolColumn, Column, IntColumn, Matrix, Names, require_positions
from grid_models.messages.states.fleet import FleetState, Signal


class BuildingLoadFleetState(FleetState):
    """What heat pumps and memoryless loads have in common."""

    building: Names
    """The building that each load is in."""
    max_kw: Column
    """The rating, in kW."""
    min_on_s: Column
    """The shortest run, in seconds."""
    min_off_s: Column
    """The shortest rest, in seconds."""
    profile: IntColumn
    """Each load's row of the fleet's signal, from 0."""
    on: BoolColumn
    """Whether it ran in the last interval."""
    locked_s: Column
    """How much longer it must stay on or off, in seconds."""


class MemorylessFleetState(BuildingLoadFleetState):
    """Loads such as lighting, which never make up for what is cut."""

    need: Signal
    """How much the load is needed: a weight without unit, 0 if not at all."""

    @model_validator(mode="after")
    def _known_profiles(self) -> Self:
        require_positions("profile", self.profile, len(self.need.coming), "profiles in need")
        return self


class RoomFleetState(BuildingLoadFleetState):
    """Heat pumps and air conditioners, with their rooms in the modal form of `grid_models.devices.thermal.rooms`."""

    cop: Column
    """The kW of heat that one kW brings. It is negative for an air conditioner."""
    min_c: Column
    """The lower edge of the comfort band, in °C."""
    max_c: Column
    """The upper edge of the comfort band, in °C."""
    setpoint_c: Column
    """The thermostat's setting, in °C."""
    deadband_k: Column
    """The width of the thermostat's hysteresis, in K."""
    resistance_k_per_kw: Matrix
    """`(2, rooms)`: each mode's thermal resistance, in K/kW. The slow mode comes first."""
    lag_h: Matrix
    """`(2, rooms)`: each mode's time constant, in hours."""
    modes_c: Matrix
    """`(2, rooms)`: the modes now, in °C. Their sum is the air's temperature."""
    gains_kw: Column
    """The steady heat from other sources, as learnt so far, in kW."""
    margin_k: Column
    """The largest recent error of the room's model, in K."""
    weather_k: Signal
    """The outdoor temperature less 20 °C, in K."""

    @field_validator("resistance_k_per_kw", "lag_h", "modes_c")
    @classmethod
    def _two_modes(cls, modes: Floats) -> Floats:
        if len(modes) != 2:
            raise ValueError("it must be two lists, one for each mode")
        return modes

    @model_validator(mode="after")
    def _known_profiles(self) -> Self:
        require_positions("profile", self.profile, len(self.weather_k.coming), "profiles in weather_k")
        return self
