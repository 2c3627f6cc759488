"""Sparse LU factors of matrices of 2 x 2 blocks, on a pattern that is worked out once per topology.

The admittance matrix and every Jacobian share that pattern, so a new factorisation is arithmetic alone.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from grid_models.arrays import Floats, Ints
from grid_models.compiling import kernel


class Pattern(NamedTuple):
    """Sorted compressed rows, symmetric and with room for fill-in. `diagonal` and `mirror` are entry numbers."""

    starts: Ints
    columns: Ints
    diagonal: Ints
    mirror: Ints

    @property
    def rows(self) -> Ints:
        return np.repeat(np.arange(len(self.diagonal)), np.diff(self.starts))


def laplacian(size: int, edges: Ints, weights: Floats) -> sparse.csc_array:
    """The weighted graph Laplacian (size, size) of `edges` (n, 2)."""
    a, b = edges.T
    entries = np.concatenate([weights, weights, -weights, -weights])
    return sparse.csc_array((entries, (np.r_[a, b, a, b], np.r_[a, b, b, a])), shape=(size, size))


def _eliminate(size: int, edges: Ints) -> SuperLU:
    # An M-matrix needs no pivoting, and none of its fill-in cancels.
    matrix = laplacian(size, edges, np.ones(len(edges))) + 1e-6 * sparse.eye_array(size, format="csc")
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})


def analyse(size: int, edges: Ints) -> tuple[Ints, Pattern]:
    """A new number for each vertex that keeps fill-in small, and the pattern in those numbers."""
    factors = _eliminate(size, edges)
    lower = abs(factors.L)
    filled = sparse.csr_array(lower + lower.T)
    filled.sort_indices()
    starts = filled.indptr.astype(np.int64)
    columns = filled.indices.astype(np.int64)
    rows = np.repeat(np.arange(size), np.diff(starts))
    pattern = Pattern(starts, columns, np.flatnonzero(rows == columns), np.lexsort((rows, columns)))
    return factors.perm_c.astype(np.int64), pattern


@kernel(allocates=False, error_model="numpy")
def factorise(pattern: Pattern, blocks: Floats) -> None:
    """Overwrite `blocks` (entries, 4), each row by row, with L below the diagonal, U above and U's inverse on it."""
    starts, columns, diagonal, _ = pattern
    for i in range(len(diagonal)):
        for ik in range(starts[i], diagonal[i]):
            k = columns[ik]
            kk = diagonal[k]
            a = blocks[ik, 0] * blocks[kk, 0] + blocks[ik, 1] * blocks[kk, 2]
            b = blocks[ik, 0] * blocks[kk, 1] + blocks[ik, 1] * blocks[kk, 3]
            c = blocks[ik, 2] * blocks[kk, 0] + blocks[ik, 3] * blocks[kk, 2]
            d = blocks[ik, 2] * blocks[kk, 1] + blocks[ik, 3] * blocks[kk, 3]
            blocks[ik, 0] = a
            blocks[ik, 1] = b
            blocks[ik, 2] = c
            blocks[ik, 3] = d
            ij = ik
            for kj in range(kk + 1, starts[k + 1]):
                while columns[ij] < columns[kj]:
                    ij += 1
                blocks[ij, 0] -= a * blocks[kj, 0] + b * blocks[kj, 2]
                blocks[ij, 1] -= a * blocks[kj, 1] + b * blocks[kj, 3]
                blocks[ij, 2] -= c * blocks[kj, 0] + d * blocks[kj, 2]
                blocks[ij, 3] -= c * blocks[kj, 1] + d * blocks[kj, 3]
        ii = diagonal[i]
        a = blocks[ii, 0]
        b = blocks[ii, 1]
        c = blocks[ii, 2]
        d = blocks[ii, 3]
        scale = 1.0 / (a * d - b * c)
        blocks[ii, 0] = d * scale
        blocks[ii, 1] = -b * scale
        blocks[ii, 2] = -c * scale
        blocks[ii, 3] = a * scale


@kernel(allocates=False, error_model="numpy")
def substitute(pattern: Pattern, blocks: Floats, x: Floats, y: Floats) -> None:
    """Solve in place with factorised `blocks`. `x` and `y` (rows, sides) are the two parts of each block row."""
    starts, columns, diagonal, _ = pattern
    size, sides = x.shape
    for turn in range(2 * size):
        forward = turn < size
        i = turn if forward else 2 * size - 1 - turn
        ii = diagonal[i]
        for ik in range(starts[i] if forward else ii + 1, ii if forward else starts[i + 1]):
            k = columns[ik]
            a = blocks[ik, 0]
            b = blocks[ik, 1]
            c = blocks[ik, 2]
            d = blocks[ik, 3]
            for t in range(sides):
                u = x[k, t]
                v = y[k, t]
                x[i, t] -= a * u + b * v
                y[i, t] -= c * u + d * v
        if not forward:
            a = blocks[ii, 0]
            b = blocks[ii, 1]
            c = blocks[ii, 2]
            d = blocks[ii, 3]
            for t in range(sides):
                u = x[i, t]
                v = y[i, t]
                x[i, t] = a * u + b * v
                y[i, t] = c * u + d * v
