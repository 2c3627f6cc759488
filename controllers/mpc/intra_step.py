"""How loads and sun vary within a slot of the controller that spans several of the grid's intervals."""

from collections.abc import Iterable

import numpy as np

from controllers.fleets.fleet import Fleet
from controllers.mpc.model import ControllerModel
from grid_models.arrays import Complexes, Ints

MOST_INTERVALS = 120
"""Of more, only those are checked that are extreme at some bus or in the sum."""


def intervals(model: ControllerModel, step: int) -> range:
    """The grid's intervals in which the set-points of a control step are in force."""
    assert model.detail is not None
    first, end = (-(-k * model.step_s // model.lag_s) for k in (step, step + 1))
    return range(first, int(min(end, model.duration_s / model.lag_s)))


def intra_step_deviations(
    model: ControllerModel, step: int, fleets: Iterable[tuple[Ints, Fleet]], perfect: bool
) -> Complexes | None:
    """`GridForecast.intra_step_kva`. Each of `fleets` is its devices' bus positions, and their agents.

    Unless forecasts are `perfect`, their errors stay unknown.
    """
    if model.detail is None or not (within := intervals(model, step)):
        return None
    origin_s = model.time_s(0)
    load_kva = model.detail.window(origin_s + within.start * model.lag_s, len(within))
    load_kva -= model.background.window(model.time_s(step), 1)
    sun_kw = np.zeros(load_kva.shape)
    most_kw = np.zeros((len(load_kva), 1))
    for at, fleet in fleets:
        if (range_kw := fleet.intra_step_range(origin_s, model.lag_s, within, perfect)) is not None:
            np.add.at(sun_kw, at, range_kw[:, :-1])
            np.add.at(most_kw, at, range_kw[:, -1:])
    # An inverter that curtails can stay at its set-point while the sun falls, so both cases must hold.
    cases = [load_kva - sun_kw, load_kva - most_kw] if sun_kw.any() else [load_kva]
    return np.hstack([_extreme(case) for case in cases])


def _extreme(kva: Complexes) -> Complexes:
    if kva.shape[1] <= MOST_INTERVALS:
        return kva
    values = np.vstack([kva.real, kva.imag, kva.real.sum(axis=0), kva.imag.sum(axis=0)])
    return kva[:, np.union1d(values.argmin(axis=1), values.argmax(axis=1))]
