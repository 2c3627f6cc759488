"""Set-points that were made for the devices of one moment, carried over to those of a later one."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from controllers.fleets.fleet import Fleet
from controllers.mpc.report import Corrections
from grid_models.arrays import Bools, Floats
from grid_models.messages.set_points import FleetSetPoints
from grid_models.names import rows_among


def merged(fleet: Fleet, planned: FleetSetPoints | None, stale: bool) -> FleetSetPoints:
    """For the devices that are there now: the plan's set-point, or what one does that the plan does not know."""
    if planned is not None and planned.name == list(fleet.names):
        return planned.model_copy()
    order = fleet.set_points(fleet.safe() if stale else fleet.unplanned())
    if planned is None or not planned.name:
        return order
    rows = rows_among(fleet.names, planned.name)
    return with_moves(order, planned.select(np.maximum(rows, 0)), rows >= 0)


def with_moves(order: FleetSetPoints, other: FleetSetPoints, moved: Bools) -> FleetSetPoints:
    """`order`, with the values of `other` for the `moved` devices."""
    keys = [key for key in order.with_gaps if getattr(order, key) is not None]
    return order.model_copy(update={key: np.where(moved, getattr(other, key), getattr(order, key)) for key in keys})


def told(fleet: Fleet, order: FleetSetPoints, otherwise: Floats | None = None) -> Floats:
    """`(devices, components)`: the powers in `order`. A device without one gets `otherwise`, or its safe rule."""
    rows = rows_among(fleet.names, order.name or [])
    powers = np.zeros((len(fleet), fleet.components))
    for component, values in enumerate((order.p_kw, order.q_kvar)[: fleet.components]):
        if values is not None:
            powers[:, component] = np.append(values, np.nan)[rows]
    if (untold := np.isnan(powers[:, 0])).any():
        powers[untold] = (fleet.safe()[:, :, 0] if otherwise is None else otherwise)[untold]
    return powers


def moved_devices(fleets: Sequence[Fleet], wanted: Sequence[Floats], schedules: Sequence[Floats]) -> Corrections | None:
    """For the results. None if all follow the plan."""
    before, after = (
        np.vstack([np.pad(x[:, :, 0], ((0, 0), (0, 2 - x.shape[1]))) for x in powers]) for powers in (wanted, schedules)
    )
    if not (moved := (before != after).any(axis=1)).any():
        return None
    return Corrections(
        device=list(compress((name for fleet in fleets for name in fleet.names), moved)),
        planned_kw=before[moved, 0],
        planned_kvar=before[moved, 1],
        p_kw=after[moved, 0],
        q_kvar=after[moved, 1],
    )
