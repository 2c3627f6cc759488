"""A block's step of ADMM, a quadratic programme."""

import clarabel
import numpy as np
from scipy import sparse

from controllers.milp.block import Milp
from grid_models.arrays import Floats


class Proximal:
    """Minimises `cost @ x + penalty @ (coupling @ x)**2 / 2` over the relaxed set, within `bounds`."""

    def __init__(self, milp: Milp, bounds: tuple[Floats, Floats], coupling: sparse.csr_array, penalty: Floats) -> None:
        rows = sparse.vstack([milp.matrix, sparse.eye_array(len(milp.cost))], format="csr")
        lower = np.append(milp.row_lower, bounds[0])
        upper = np.append(milp.row_upper, bounds[1])
        equal = lower == upper
        above = np.isfinite(lower) & ~equal
        below = np.isfinite(upper) & ~equal
        self._bounds = bounds
        self._rows = rows
        self._lower = lower
        self._upper = upper
        self._square = sparse.csc_matrix(sparse.triu(coupling.T @ sparse.diags_array(penalty) @ coupling))
        self._conditions = (
            sparse.csc_matrix(sparse.vstack([rows[equal], rows[below], -rows[above]])),
            np.concatenate([upper[equal], upper[below], -lower[above]]),
            [clarabel.ZeroConeT(int(equal.sum())), clarabel.NonnegativeConeT(int(above.sum() + below.sum()))],
        )

    def solve(self, cost: Floats) -> Floats | None:
        """None unless the point is feasible closely enough to become part of a solution."""
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_feas = 1e-10
        found = clarabel.DefaultSolver(self._square, cost, *self._conditions, settings).solve()
        x = np.clip(found.x, *self._bounds)
        off = np.maximum(self._lower - self._rows @ x, self._rows @ x - self._upper)
        return x if found.status == clarabel.SolverStatus.Solved and (off <= 1e-7).all() else None
