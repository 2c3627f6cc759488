"""A block's step of ADMM, a quadratic programme."""

import clarabel
import numpy as np
from scipy import sparse

from controllers.blocks.block import Milp
from grid_models.arrays import Floats


def nearest(
    milp: Milp, bounds: tuple[Floats, Floats], cost: Floats, coupling: sparse.csr_array, penalty: Floats
) -> Floats | None:
    """Minimise `cost @ x + penalty @ (coupling @ x)**2 / 2` over the relaxed set, within `bounds`.

    None unless the point is feasible closely enough to become part of a solution.
    """
    rows = sparse.vstack([milp.matrix, sparse.eye_array(len(cost))], format="csr")
    lower, upper = np.append(milp.row_lower, bounds[0]), np.append(milp.row_upper, bounds[1])
    equal = lower == upper
    above, below = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_feas = False, 1e-10
    found = clarabel.DefaultSolver(
        sparse.csc_matrix(sparse.triu(coupling.T @ sparse.diags_array(penalty) @ coupling)),
        cost,
        sparse.csc_matrix(sparse.vstack([rows[equal], rows[below], -rows[above]])),
        np.concatenate([upper[equal], upper[below], -lower[above]]),
        [clarabel.ZeroConeT(int(equal.sum())), clarabel.NonnegativeConeT(int(above.sum() + below.sum()))],
        settings,
    ).solve()
    x = np.clip(found.x, *bounds)
    off = np.maximum(lower - rows @ x, rows @ x - upper)
    return x if found.status == clarabel.SolverStatus.Solved and (off <= 1e-7).all() else None
