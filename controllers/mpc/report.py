"""The controller's `report` message: how one step's set-points were found."""

from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import AfterValidator, ConfigDict, PlainSerializer

from controllers.formulation.grid_forecast import GridForecast
from controllers.formulation.status import Status
from grid_models.messages.columns import Column, Columns, IntColumn, Names
from grid_models.messages.message import Message, Number, Readings

_STATUSES = {status.value: status for status in Status}


class Estimate(Message):
    """What the state estimator made of the newest interval that was read. Arrays are in the order of `net.bus`."""

    start_s: int | float
    """Of that interval, in seconds since the start of the study."""
    vm_pu: Readings
    deviation_pu: Readings
    """The standard deviation of `vm_pu`."""
    read_vm_pu: Readings
    impedance_ratio: Readings
    """The impedance between the bus and the source, over the model's."""


class Corrections(Columns):
    """The devices that a fast correction keeps away from the plan in this step."""

    device: Names
    planned_kw: Column
    planned_kvar: Column
    """What each would draw by the plan."""
    p_kw: Column
    q_kvar: Column


class Envelopes(Columns):
    """The most that each site may import and export in the step, in kW."""

    site: Names
    import_kw: Column
    export_kw: Column


class Congestion(Columns):
    """What the grid's limits add to the price of energy consumed in the step's first slot. Other buses have zero."""

    bus: IntColumn
    price_per_mwh: Column
    """For a load that is spread over all phases of the bus."""
    limit: Names
    """The one that adds most, in words."""
    a_per_mwh: Column | None = None
    b_per_mwh: Column | None = None
    c_per_mwh: Column | None = None
    """In an unbalanced grid: for a load on one phase."""


NOT_IN_STEPS = ("method", "start_s", "step_s", "estimate", "corrections", "envelopes", "congestion", "notices")


class StepReport(Message):
    """A row of the `steps` table, but for the fields in `NOT_IN_STEPS`. Other keys join."""

    model_config = ConfigDict(extra="allow")
    attribute: ClassVar[str] = "report"

    method: str
    start_s: int | float
    """The start of the step, in seconds since the start of the study."""
    step_s: int | float
    status: Annotated[str, AfterValidator(lambda text: _STATUSES.get(text, text)), PlainSerializer(str, Any)]
    """A `Status`, unless another controller has a word of its own."""
    rounds: int
    """Of the method. Delivering the set-points adds messages, but no rounds."""
    messages: int
    bytes: int = 0
    lost: int = 0
    late: int = 0
    wire_bytes: int = 0
    dropped: int = 0
    """Of a transport: what crossed it, and the messages that were malformed, stale or repeated."""
    unreached: int = 0
    """Devices that no set-point reached."""
    gap_percent: Number
    objective: Number = np.nan
    bound: Number = np.nan
    planned_vm_min_pu: Number = np.nan
    planned_vm_max_pu: Number = np.nan
    planned_loading_percent: Number = np.nan
    """What the controller's model expects of the interval, with these set-points."""
    remaining_violation_pu: Number = np.nan
    remaining_violation_percent: Number = np.nan
    remaining_violation_kw: Number = np.nan
    """How far that leaves a voltage, a loading, and the cap or floor past their limits. The gap does not include it."""
    cap_kw: Number = np.nan
    floor_kw: Number = np.nan
    """The bounds on the sum of all devices, NaN where there is none."""
    solve_s: Number = np.nan
    corrected_kw: Number = np.nan
    corrected_kvar: Number = np.nan
    """With two rates: how far the devices are moved from the plan, summed without sign."""
    plan_age_s: Number = np.nan
    """With two rates: the time since the start of the slot whose set-points are corrected."""
    fairness_kwh: Number = np.nan
    fairness_cost: Number = np.nan
    """With equal shares: what is curtailed beyond the plan, and what that would have earned."""
    estimate: Estimate | None = None
    congestion: Congestion | None = None
    corrections: Corrections | None = None
    envelopes: Envelopes | None = None
    notices: dict[str, str]
    """What the user should hear of, by a short code."""


def remaining_violation(
    grid_forecast: GridForecast, vm_min_pu: float, vm_max_pu: float, loading_percent: float, device_kw: float
) -> dict[str, float]:
    """The report's fields of that name, from the extremes that the plan is expected to give in its first slot."""
    limits = grid_forecast.operating_limits
    excesses = {
        "pu": (limits.vm_min_pu - vm_min_pu, vm_max_pu - limits.vm_max_pu),
        "percent": (loading_percent - limits.max_loading_percent,),
        "kw": (device_kw - grid_forecast.cap_kw[0], grid_forecast.floor_kw[0] - device_kw),
    }
    return {f"remaining_violation_{unit}": float(np.max([*values, 0.0])) for unit, values in excesses.items()}
