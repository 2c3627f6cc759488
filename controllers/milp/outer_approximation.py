"""A convex cvxpy problem with binary variables as a MILP, in which tangents stand in for squares and cones.

Tangents only ever underestimate, so a bound on the MILP is a bound on the problem.
"""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from controllers.milp.block import Milp
from controllers.milp.highs import HighsModel
from grid_models.arrays import Floats, Ints
from grid_models.errors import RunError

SPREAD = (1.0, 0.6, 1.6, 2.5)
"""A square gets tangents at these multiples of a point, since whole numbers will move the solution away from it."""
FIRST_SIDES = 8
"""Of the polygon around a circle."""
CONE_TOLERANCE = 2e-3


class OuterApproximation:
    """`model` minimises `program`, with the plain variables `binaries` at zero or one once `require_whole` is called.

    Raises `RunError` for a program that has more than separable squares and second-order cones.
    """

    def __init__(self, program: cp.Problem, binaries: Sequence[cp.Variable]) -> None:
        data, _, inverse = program.get_problem_data(cp.CLARABEL)
        self._first_column = data[cp.settings.PARAM_PROB].var_id_to_col
        dims = data["dims"]
        matrix = sparse.csr_array(data["A"])
        size = matrix.shape[1]
        hessian = sparse.csr_array(data.get("P", (size, size)))
        linear = dims.zero + dims.nonneg
        if sparse.triu(hessian, 1).count_nonzero() or linear + sum(dims.soc) != matrix.shape[0]:
            raise RunError("The problem has terms that tangents cannot stand in for.")
        self.constant = float(inverse[-1][cp.settings.OFFSET])
        right = data["b"][:linear]
        left = np.where(np.arange(linear) < dims.zero, right, -np.inf)
        free = np.full(size, np.inf)
        self.model = HighsModel(Milp(data["c"], -free, free, np.zeros(size, bool), matrix[:linear], left, right))
        self._binary = np.concatenate([self.columns(variable).ravel() for variable in binaries])
        self.model.set_bounds(self._binary, 0.0, 1.0)
        self._squared = np.flatnonzero(hessian.diagonal())
        self._curvature = hessian.diagonal()[self._squared]
        self._square = self.model.add_columns(np.ones(len(self._squared)), 0.0, np.inf)
        self._cone_matrix = matrix[linear:]
        self._cone_offset = data["b"][linear:]
        """The cones' coordinates are `offset - matrix @ x`. In each, the first is at least the norm of the others."""
        self._cone = np.repeat(np.arange(len(dims.soc)), dims.soc)
        self._place = np.arange(len(self._cone)) - np.searchsorted(self._cone, self._cone)
        for angle in 2 * np.pi * np.arange(FIRST_SIDES) / FIRST_SIDES if dims.soc else ():
            direction = np.cos(angle) * (self._place == 1) + np.sin(angle) * (self._place == 2)
            self._cut_cones(direction, np.arange(len(dims.soc)))

    def columns(self, variable: Any) -> Ints:
        """Those of a plain variable, in its shape."""
        return self._first_column[variable.id] + np.arange(variable.size).reshape(variable.shape, order="F")

    def require_whole(self, whole: bool) -> None:
        self.model.set_integer(self._binary, whole)

    def refine(self, x: Floats, tolerance: float) -> bool:
        """Add tangents where the solution `x` leaves a cone, or pays over `tolerance` too little. False if nowhere."""
        point = x[self._squared]
        unpaid = 0.5 * self._curvature * point**2 - x[self._square]
        short = np.flatnonzero(unpaid > tolerance / max(len(unpaid), 1)) if unpaid.sum() > tolerance else np.arange(0)
        for factor in SPREAD if len(short) else ():
            at = factor * point[short]
            slope = self._curvature[short] * at
            where = (np.tile(np.arange(len(short)), 2), np.concatenate([self._squared[short], self._square[short]]))
            rows = sparse.csr_array((np.concatenate([slope, -np.ones(len(short))]), where))
            self.model.add_rows(rows, -np.inf, 0.5 * slope * at)
        values = self._cone_offset - self._cone_matrix @ x[: self._cone_matrix.shape[1]]
        others = values * (self._place > 0)
        norm = np.sqrt(np.bincount(self._cone, others**2))
        outside = np.flatnonzero(norm > (1 + CONE_TOLERANCE) * values[self._place == 0] + 1e-6)
        if len(outside):
            self._cut_cones(others / np.maximum(norm, 1e-12)[self._cone], outside)
        return bool(len(short) or len(outside))

    def _cut_cones(self, direction: Floats, cones: Ints) -> None:
        """Keep each of these cones' first coordinate above the others' length along a unit `direction`."""
        weights = np.where(self._place == 0, 1.0, -direction)
        sums = sparse.csr_array((weights, (self._cone, np.arange(len(weights)))))[cones]
        self.model.add_rows(sums @ self._cone_matrix, -np.inf, sums @ self._cone_offset)
