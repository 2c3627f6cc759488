"""How loads and sun vary within a slot of the controller that spans several of the grid's intervals."""

from collections.abc import Iterable

import numpy as np

from controllers.fleets.fleet import Fleet
from controllers.mpc.model import ControllerModel
from grid_models.arrays import Complexes, Floats, Ints
from grid_models.background import Background
from grid_models.rolling import MOST_PAGE_STEPS, Rolling
from grid_models.sites.sites import Sites
from grid_models.timeline import Timeline

MOST_INTERVALS = 120
"""Of more, only those are checked that are extreme at some bus or in the sum."""


def intervals(model: ControllerModel, step: int) -> range:
    """The grid's intervals in which the set-points of a control step are in force."""
    assert model.detail is not None
    first, end = (-(-k * model.step_s // model.lag_s) for k in (step, step + 1))
    return range(first, int(min(end, model.duration_s / model.lag_s)))


def own_loads_by_interval(model: ControllerModel, sites: Sites) -> Rolling[Background] | None:
    """The rows of `Sites.own` as `model.detail` has the background. None if a step spans only one interval."""
    if model.detail is None:
        return None
    timeline = Timeline(model.start, model.lag_s, MOST_PAGE_STEPS)
    return Rolling(sites.own.kva.play, timeline, model.step_s // model.lag_s + 1)


def from_mean(model: ControllerModel, step: int, detail: Rolling[Background], mean: Rolling[Background]) -> Complexes:
    """`(rows, intervals)`: how far a series is from its mean over a step, in each of the step's `intervals`."""
    within = intervals(model, step)
    start_s = model.time_s(0) + within.start * model.lag_s
    return detail.window(start_s, len(within)) - mean.window(model.time_s(step), 1)


def sun_deviations(
    model: ControllerModel, step: int, fleets: Iterable[Fleet], nodes: int, perfect: bool
) -> Floats | None:
    """`Fleet.intra_step_range`, summed by node. None unless the step spans several intervals.

    Unless forecasts are `perfect`, their errors stay unknown.
    """
    if model.detail is None or not (within := intervals(model, step)):
        return None
    sun_kw = np.zeros((nodes, len(within) + 1))
    for fleet in fleets:
        if (range_kw := fleet.intra_step_range(model.time_s(0), model.lag_s, within, perfect)) is not None:
            np.add.at(sun_kw, fleet.node, range_kw)
    return sun_kw


def intra_step_deviations(model: ControllerModel, step: int, node_bus: Ints, node_sun_kw: Floats) -> Complexes:
    """`GridForecast.intra_step_kva`, with the nodes' `sun_deviations`."""
    assert model.detail is not None
    load_kva = from_mean(model, step, model.detail, model.background)
    range_kw = np.zeros((len(load_kva), node_sun_kw.shape[1]))
    np.add.at(range_kw, node_bus, node_sun_kw)
    sun_kw = range_kw[:, :-1]
    most_kw = range_kw[:, -1:]
    # An inverter that curtails can stay at its set-point while the sun falls, so both cases must hold.
    cases = [load_kva - sun_kw, load_kva - most_kw] if sun_kw.any() else [load_kva]
    return np.hstack([_extreme(case) for case in cases])


def _extreme(kva: Complexes) -> Complexes:
    if kva.shape[1] <= MOST_INTERVALS:
        return kva
    values = np.vstack([kva.real, kva.imag, kva.real.sum(axis=0), kva.imag.sum(axis=0)])
    return kva[:, np.union1d(values.argmin(axis=1), values.argmax(axis=1))]
