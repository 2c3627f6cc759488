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
SAMPLED_COLUMNS = 1000
"""About this many columns decide which rows are alike."""


class RowGroups:
    def __init__(self, matrix: Floats) -> None:
        self.matrix = matrix
        self._blocks: list[tuple[Ints, Ints, Floats]] = []
        """Rows, columns and entries, the narrowest first. There are none if the plain product is as good."""
        if matrix.size >= LARGE_MATRIX:
            used = matrix != 0
            groups = [(rows, np.flatnonzero(used[rows].any(axis=0))) for rows in _alike(used)]
            if sum((len(rows) + GATHER_ROWS) * len(columns) for rows, columns in groups) < matrix.size:
                groups.sort(key=lambda group: len(group[1]))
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
        gram = np.zeros((len(self.matrix), len(self.matrix)))
        covered = np.zeros((len(self._blocks), self.matrix.shape[1]), bool)
        owner = np.empty(len(self.matrix), np.int64)
        for number, (rows, columns, _) in enumerate(self._blocks):
            covered[number, columns] = True
            owner[rows] = number
        # Two blocks that share columns are multiplied once, over those of the narrower.
        for number, (rows, columns, block) in enumerate(self._blocks):
            weighted = block * weight[columns]
            gram[np.ix_(rows, rows)] = weighted @ block.T
            wider = np.flatnonzero((owner > number) & np.take(covered[:, columns].any(axis=1), owner))
            across = weighted @ self.matrix.take(wider[:, None] * self.matrix.shape[1] + columns).T
            gram[np.ix_(rows, wider)] = across
            gram[np.ix_(wider, rows)] = across.T
        return gram

    def transposed_times(self, values: Floats) -> Floats:
        """`matrix.T @ values`, for values that are zero in most rows and slots."""
        if self.matrix.size < LARGE_MATRIX:
            return self.matrix.T @ values
        product = np.zeros((self.matrix.shape[1], values.shape[1]))
        used = np.flatnonzero(values.any(axis=0))
        if not len(used):
            return product
        slots = slice(used[0], used[-1] + 1)
        priced = np.count_nonzero(values, axis=1) > 0
        if not self._blocks:
            product[:, slots] = self.matrix[priced].T @ values[priced, slots]
        for rows, columns, block in self._blocks:
            if (own := priced[rows]).any():
                product[columns, slots] += block[own].T @ values[rows[own], slots]
        return product


def _alike(used: Bools) -> list[Ints]:
    """From the fullest row down, each joins the group to whose work it adds least, unless that doubles its own."""
    stride = max(used.shape[1] // SAMPLED_COLUMNS, 1)
    equal: dict[int, list[int]] = {}
    for row, bits in enumerate(np.packbits(used[:, ::stride], axis=1)):
        equal.setdefault(int.from_bytes(bits.tobytes()), []).append(row)
    members: list[list[int]] = []
    columns: list[int] = []
    for support in sorted(equal, key=int.bit_count, reverse=True):
        count = len(equal[support])
        added = []
        for rows, shared in zip(members, columns, strict=True):
            size = len(rows) + GATHER_ROWS
            added.append((size + count) * (shared | support).bit_count() - size * shared.bit_count())
        added.append((count + 1) * support.bit_count() + BLOCK_ENTRIES)
        group = added.index(min(added))
        if group == len(members):
            members.append([])
            columns.append(0)
        members[group] += equal[support]
        columns[group] |= support
    return [np.array(rows) for rows in members]
