"""How loads and sun vary within a slot of the controller that spans several of the grid's intervals."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from controllers.mpc.model import ControllerModel
from grid_models.arrays import Complexes, Ints

MOST_INTERVALS = 120
"""Of more, only those are checked that are extreme at some bus or in the sum."""


def intervals(model: ControllerModel, step: int) -> range:
    """The grid's intervals in which the set-points of a control step are in force."""
    assert model.detail is not None
    first, end = (-(-k * model.timeline.step_s // model.lag_s) for k in (step, step + 1))
    return range(first, min(end, model.detail.steps))


def intra_step_deviations(
    model: ControllerModel, step: int, fleets: Iterable[tuple[Mapping[str, Any], Ints, Any]], perfect: bool
) -> Complexes | None:
    """`GridForecast.intra_step_kva`. Each of `fleets` is a state message, its devices' bus positions, and their agents.

    Inverters are told how far to let the sun pass its mean. Unless forecasts are `perfect`, their errors stay unknown.
    """
    if model.detail is None or not (within := intervals(model, step)):
        return None
    load_kva = model.detail.window(within.start, len(within)) - model.background.window(step, 1)
    sun_kw = np.zeros(load_kva.shape)
    most_kw = np.zeros((len(load_kva), 1))
    for state, at, fleet in fleets:
        if fleet.kind == "pv" and (sun := state.get("sun")) is not None:
            coming = np.array(sun["coming"], float)
            first = round((model.timeline.start.timestamp() - sun["start_s"]) / model.lag_s) + within.start
            factor = coming[:, np.clip(first + np.arange(len(within)), 0, coming.shape[1] - 1)][state["profile"]]
            intra_step_kw = np.minimum(np.array(state["peak_kw"])[:, None] * factor, fleet.max_kva[:, None])
            intra_step_kw -= fleet.available_kw[:, :1] if perfect else intra_step_kw.mean(axis=1, keepdims=True)
            fleet.intra_step_kw = intra_step_kw.max(axis=1).clip(0.0)
            np.add.at(sun_kw, at, intra_step_kw)
            np.add.at(most_kw, at, fleet.intra_step_kw[:, None])
    # An inverter that curtails can stay at its set-point while the sun falls, so both cases must hold.
    cases = [load_kva - sun_kw, load_kva - most_kw] if sun_kw.any() else [load_kva]
    return np.hstack([_extreme(case) for case in cases])


def _extreme(kva: Complexes) -> Complexes:
    if kva.shape[1] <= MOST_INTERVALS:
        return kva
    values = np.vstack([kva.real, kva.imag, kva.real.sum(axis=0), kva.imag.sum(axis=0)])
    return kva[:, np.union1d(values.argmin(axis=1), values.argmax(axis=1))]
