"""The operating limits, drawn in by the model's bias and by margins."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controllers.formulation.grid_forecast import GridForecast
from grid_models.arrays import Floats
from grid_models.operating_limits import OperatingLimits
from grid_models.power_flow import Flow
from grid_models.power_flow.phases import PhaseNetwork


@dataclass(frozen=True)
class ConstraintTightening:
    """How far the model's voltages and loadings must stay inside the limits.

    Each field holds three arrays: for low and for high voltages by bus, in pu, and for loadings by branch, in percent.
    """

    now: Sequence[Floats]
    """In the first slot: the model's measured bias, and a margin for forecast errors."""
    later: Sequence[Floats]
    """In all others."""
    bias: Sequence[Floats]
    """The part of both that is no margin."""
    unbalance: Floats | None = None
    """`(buses with three phases, 2)`: any margins in percent, for the first slot and for later ones."""


def limit_ceilings(grid_forecast: GridForecast, tightening: ConstraintTightening) -> tuple[Floats, ...]:
    """For each kind of limit that applies, `(elements, 2)`: its bounds in the first slot and in later ones."""
    network = grid_forecast.network
    operating_limits = grid_forecast.operating_limits
    low, high, loading = map(np.column_stack, zip(tightening.now, tightening.later, strict=True))
    ceilings: tuple[Floats, ...] = (
        -operating_limits.vm_min_pu - low,
        operating_limits.vm_max_pu - high,
        np.maximum(operating_limits.max_loading_percent - loading[network.end_branch], 1.0),
    )
    if isinstance(network, PhaseNetwork) and operating_limits.max_unbalance_percent is not None:
        ceiling = np.full((len(network.unbalance_buses), 2), operating_limits.max_unbalance_percent)
        margin = 0.0 if tightening.unbalance is None else tightening.unbalance
        ceilings += (np.maximum(ceiling - margin, ceiling / 100),)
    return ceilings


def first_slot_excesses(flow: Flow, limits: OperatingLimits, tightening: ConstraintTightening) -> tuple[Floats, ...]:
    """How far each column of `flow` is past the limits: for low and high voltages, loadings and unbalances."""
    low_pu, high_pu, loading_percent = (values[:, None] for values in tightening.now)
    return (
        limits.vm_min_pu + low_pu - flow.vm_pu,
        flow.vm_pu + high_pu - limits.vm_max_pu,
        flow.loading_percent + loading_percent - limits.max_loading_percent,
        np.abs(flow.unbalance) - (limits.max_unbalance_percent or np.inf),
    )
