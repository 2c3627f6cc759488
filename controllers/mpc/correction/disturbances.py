"""What has lately disturbed the grid. A correction must hold in all of these cases."""

from dataclasses import dataclass, replace

import numpy as np

from controllers.formulation.grid_forecast import GridForecast
from controllers.formulation.limits.tightening import ConstraintTightening
from grid_models.arrays import Complexes, Floats
from grid_models.state import State

HOLD_S = 10
LEAST_HELD = 3
"""A case counts for `HOLD_S`, and for at least this many corrections."""


@dataclass(frozen=True)
class Disturbance:
    """As it was known at one correction. Powers are `(buses,)`."""

    step: int
    background_kva: Complexes
    """The part of the base load that the model's profiles do not explain."""
    own_kw: Floats
    """`(sites,)`: the same of the sites' own loads."""
    astray_kva: Complexes
    """What the devices drew beyond their set-points."""
    tightening: list[Floats]
    """`ConstraintTightening.now`, which has what voltage and current readings show beyond that."""


class RecentDisturbances:
    """A correction therefore tightens at once and lets go late, so that noise and flicker do not move the devices."""

    def __init__(self, step_s: int) -> None:
        self._steps = max(HOLD_S // step_s, LEAST_HELD)
        self._cases: list[Disturbance] = []

    def add(self, case: Disturbance) -> None:
        self._cases = [*(old for old in self._cases if case.step - self._steps < old.step < case.step), case]

    def widened(self, grid_forecast: GridForecast) -> GridForecast:
        """The forecast of the latest case, with the others as deviations from it."""
        latest_kva = self._cases[-1].background_kva
        deviations = [case.background_kva + case.astray_kva - latest_kva for case in self._cases]
        if grid_forecast.intra_step_kva is not None:
            deviations += list(grid_forecast.intra_step_kva.T)
        astray_kw = [0.0, *(case.astray_kva.real.sum() for case in self._cases)]
        if (sites := grid_forecast.sites) is not None:
            beyond_kw = np.column_stack([case.own_kw - self._cases[-1].own_kw for case in self._cases])
            sites = replace(
                sites,
                max_import_kw=sites.max_import_kw - beyond_kw.max(axis=1, keepdims=True),
                max_export_kw=sites.max_export_kw + beyond_kw.min(axis=1, keepdims=True),
            )
        return replace(
            grid_forecast,
            sites=sites,
            intra_step_kva=np.column_stack(deviations),
            cap_kw=grid_forecast.cap_kw - max(astray_kw),
            floor_kw=grid_forecast.floor_kw - min(astray_kw),
        )

    def tightened(self, latest: ConstraintTightening) -> ConstraintTightening:
        worst = [np.max(kind, axis=0) for kind in zip(*(case.tightening for case in self._cases), strict=True)]
        return replace(latest, now=worst, later=worst)

    def state(self) -> State:
        return {"cases": [dict(vars(case)) for case in self._cases]}

    def restore(self, state: State) -> None:
        self._cases = [Disturbance(**case) for case in state["cases"]]
