"""Products with a large matrix of limits, which leave out most of its zeros.

A limit feels only the devices on its own feeder, so many rows share their columns. Such rows make one dense block,
which multiplies faster than a sparse matrix of the same entries.
"""

import numpy as np

from grid_models.arrays import Bools, Floats, Ints

LARGE_MATRIX = 100_000
"""Below this many entries, the plain product is the fastest."""
GATHER_ROWS = 4
BLOCK_ENTRIES = 300
"""A block costs about as much as this many more rows, for gathering its columns, and this many more entries."""


class RowGroups:
    def __init__(self, matrix: Floats) -> None:
        self.matrix = matrix
        self._blocks: list[tuple[Ints, Ints, Floats]] = []
        """Rows, columns and entries. There are none if the plain product is as good."""
        if matrix.size >= LARGE_MATRIX:
            used = matrix != 0
            groups = [(rows, np.flatnonzero(used[rows].any(axis=0))) for rows in _alike(used)]
            if sum((len(rows) + GATHER_ROWS) * len(columns) for rows, columns in groups) < matrix.size:
                self._blocks = [(rows, columns, matrix[rows].take(columns, axis=1)) for rows, columns in groups]

    def times(self, values: Floats) -> Floats:
        """`matrix @ values`."""
        if not self._blocks:
            return self.matrix @ values
        product = np.empty((len(self.matrix), values.shape[1]))
        for rows, columns, block in self._blocks:
            product[rows] = block @ values.take(columns, axis=0)
        return product

    def least(self, lower: Floats, upper: Floats) -> Floats:
        """The least `matrix @ values` for values between the two."""
        if not self._blocks:
            return np.maximum(self.matrix, 0.0) @ lower + np.minimum(self.matrix, 0.0) @ upper
        product = np.empty((len(self.matrix), lower.shape[1]))
        for rows, columns, block in self._blocks:
            product[rows] = np.maximum(block, 0.0) @ lower[columns] + np.minimum(block, 0.0) @ upper[columns]
        return product

    def gram(self, weight: Floats) -> Floats:
        """`matrix @ diag(weight) @ matrix.T`."""
        if not self._blocks:
            return (self.matrix * weight) @ self.matrix.T
        gram = np.empty((len(self.matrix), len(self.matrix)))
        for rows, columns, block in self._blocks:
            gram[rows] = (block * weight[columns]) @ self.matrix.take(columns, axis=1).T
        return gram

    def transposed_times(self, values: Floats) -> Floats:
        """`matrix.T @ values`, for values that are zero in most slots."""
        if self.matrix.size < LARGE_MATRIX:
            return self.matrix.T @ values
        product = np.zeros((self.matrix.shape[1], values.shape[1]))
        used = np.flatnonzero(values.any(axis=0))
        if not len(used):
            return product
        slots = slice(used[0], used[-1] + 1)
        if not self._blocks:
            product[:, slots] = self.matrix.T @ values[:, slots]
        for rows, columns, block in self._blocks:
            if (own := values[rows, slots]).any():
                product[columns, slots] += block.T @ own
        return product


def _alike(used: Bools) -> list[Ints]:
    """From the fullest row down, each joins the group to whose work it adds least, unless that doubles its own."""
    supports = [int.from_bytes(row.tobytes()) for row in np.packbits(used, axis=1)]
    members: list[list[int]] = []
    columns: list[int] = []
    for row in sorted(range(len(used)), key=lambda row: -supports[row].bit_count()):
        support = supports[row]
        added = []
        for rows, shared in zip(members, columns, strict=True):
            size = len(rows) + GATHER_ROWS
            added.append((size + 1) * (shared | support).bit_count() - size * shared.bit_count())
        added.append(2 * support.bit_count() + BLOCK_ENTRIES)
        group = added.index(min(added))
        if group == len(members):
            members.append([])
            columns.append(0)
        members[group].append(row)
        columns[group] |= support
    return [np.array(rows) for rows in members]
