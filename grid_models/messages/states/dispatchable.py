"""The states of generators, curtailable loads and the grid connection."""

from typing import Self

from pydantic import field_validator, model_validator

from grid_models.arrays import Floats
from grid_models.messages.columns import Column, IntColumn, Matrix, require_positions
from grid_models.messages.states.fleet import FleetState, Signal


class GeneratorFleetState(FleetState):
    """Dispatchable generators. Their output is positive here."""

    curve: list[Matrix]
    """Each unit's running cost, `(points, 2)`: the output in kW, and currency per hour."""
    min_kw: Column
    """The least output while running, in kW."""
    max_kw: Column
    """The most output, in kW."""
    ramp_kw_per_h: Column
    """The fastest change of output, in kW per hour."""
    start_kw: Column
    """The most output in the interval of a start, in kW."""
    stop_kw: Column
    """The most output in the interval before a stop, in kW."""
    min_up_s: Column
    """The shortest run, in seconds."""
    min_down_s: Column
    """The shortest rest, in seconds."""
    start_cost: Column
    """Of a warm start, in currency."""
    cold_start_cost: Column
    """Of a cold start, in currency."""
    cold_after_s: Column
    """The rest after which a start is cold, in seconds."""
    stop_cost: Column
    """Of a stop, in currency."""
    must_run: Column
    """1 for a unit that may not stop, otherwise 0."""
    output_kw: Column
    """The output in the last interval, in kW. It is 0 for a unit that is off."""
    since_s: Column
    """The time since the last start or stop, in seconds."""

    @field_validator("curve")
    @classmethod
    def _pairs(cls, curves: list[Floats]) -> list[Floats]:
        if any(curve.shape[1] != 2 for curve in curves):
            raise ValueError("each point must be a pair of kW and cost per hour")
        return curves


class CurtailableFleetState(FleetState):
    """Loads of which a share may be curtailed."""

    min_share: Column
    """The least share of the demand that is curtailed, from 0 to 1."""
    max_share: Column
    """The largest share of the demand that may be curtailed, from 0 to 1."""
    cost_per_mwh: Column
    """The cost of curtailing, in currency per MWh."""
    peak_kw: Column
    """The demand at a factor of 1, in kW."""
    kvar_per_kw: Column
    """The reactive power that goes with the active power, in kvar per kW."""
    profile: IntColumn
    """Each load's row of `demand`, from 0."""
    demand: Signal
    """A factor on `peak_kw`."""

    @model_validator(mode="after")
    def _known_profiles(self) -> Self:
        require_positions("profile", self.profile, len(self.demand.coming), "profiles in demand")
        return self


class ConnectionFleetState(FleetState):
    """The connection to the upstream grid. Each list has one entry."""

    max_import_kw: list[float | None]
    """In kW, or None for no limit."""
    max_export_kw: list[float | None]
    """In kW, or None for no limit."""
    shortage_fee_per_mwh: Column
    """The fee on import above the schedule, in currency per MWh."""
    surplus_fee_per_mwh: Column
    """The fee on import below the schedule, in currency per MWh."""
    sell: Signal | None
    """The price of export, in currency per MWh. None if it is that of import."""
    scenarios: dict[str, Signal]
    """Under "sun" and "wind", if any are drawn: factors on peak power, with one profile per scenario."""

    @model_validator(mode="after")
    def _single(self) -> Self:
        if len(self.name) != 1:
            raise ValueError("there must be one connection, which stands for all external grids together")
        return self
