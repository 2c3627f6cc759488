"""The controller's own copy of the grid."""

import copy
from typing import TYPE_CHECKING, cast

import numpy as np

from controllers.methods.registry import METHODS
from controllers.mpc.settings import ControlTable
from grid_models.errors import InputError, Problems
from grid_models.grids import Grid, load_grid
from grid_models.grids.modelling import in_order_of, with_impedances
from grid_models.grids.saved_circuit import SAVED_CIRCUIT

if TYPE_CHECKING:
    from grid_models.grids.phases.grid import PhaseGrid


def planning_grid(grid: Grid, control: ControlTable, notes: list[str]) -> Grid:
    """The grid that the controller plans on, for a plant on `grid`, with which it shares no object.

    If it is balanced and the plant is not, `notes` says why.
    """
    model = control.model
    like = _of_the_right_kind(grid, control, notes)
    if model.grid is None and model.impedance_factor == 1:
        return copy.deepcopy(like)
    own = grid.as_balanced()
    problems = Problems()
    if model.grid is not None:
        with problems.collect("control.model.grid: "):
            own = in_order_of(load_grid(model.grid), own)
        problems.raise_any()
    if model.impedance_factor != 1:
        if like.unbalanced and SAVED_CIRCUIT in own.net:
            raise InputError(
                "control.model.impedance_factor: it cannot change an OpenDSS feeder that is solved by phase. "
                "Give a changed copy of the script as control.model.grid, or set control.model.unbalanced = false."
            )
        own = with_impedances(own, model.impedance_factor)
    with problems.collect("control.model.grid: "):
        if like.unbalanced:
            own = own.by_phase(cast("PhaseGrid", like).seed)
        _check_alike(own, like)
    problems.raise_any()
    return own


def _check_alike(own: Grid, plant: Grid) -> None:
    """Readings and positions arrive in the plant's order."""
    if not np.array_equal(own.network().buses, plant.network().buses):
        raise InputError("its buses and loads have other phases than the plant's. Give both grids the same.")
    ours, theirs = ([actuator.label for actuator in grid.controls.actuators] for grid in (own, plant))
    if ours != theirs:
        raise InputError("it has other tap changers or switched capacitors than the plant. Give both grids the same.")


def _of_the_right_kind(grid: Grid, control: ControlTable, notes: list[str]) -> Grid:
    if not grid.unbalanced:
        if control.model.unbalanced:
            raise InputError("control.model.unbalanced: the plant is balanced. Set grid.unbalanced = true instead.")
        return grid
    method = METHODS.get(control.method)
    needs = None
    if method is not None and method.balanced_only:
        needs = f"The method {control.method}"
    elif "losses" in control.objective:
        needs = f"The objective '{control.objective}'"
    if needs and control.model.unbalanced:
        raise InputError(f"control.model.unbalanced: {needs} needs a balanced model. Remove the key.")
    if not needs and control.model.unbalanced is not False:
        return grid
    why = f"{needs} needs a balanced model" if needs else "control.model.unbalanced is false"
    notes.append(f"{why}, so the controller plans on the balanced equivalent. The results are of the unbalanced grid.")
    return grid.as_balanced()
