"""Blocks tied by shared linear rows, and the check of an answer."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from controllers.milp.block import Block, Milp
from grid_models.arrays import Floats, Ints
from grid_models.errors import InputError, suggest

Solution = dict[str, dict[str, Floats]]
"""Values by block and variable."""
TOLERANCE = 1e-6
"""What a row may be off by, as a share of the size of its terms, or of 1 if that is more."""


class BlockProblem:
    """Minimise the blocks' costs, with `lower <= sum of the blocks' contributions <= upper` in each shared row.

    Args:
        blocks: The finished blocks. Later changes to them are not seen.
        rows: `(lower, upper)` by name, in the unit of the contributions: numbers, or arrays with an entry per row. None
            is no limit, and equal limits make an equality.
    """

    defaults: ClassVar[Mapping[str, Mapping[str, Any]]] = {}
    """By method: options that suit this kind of problem, where the user gives none."""

    def __init__(self, blocks: Iterable[Block], rows: Mapping[str, tuple[ArrayLike | None, ArrayLike | None]]) -> None:
        self.blocks = tuple(blocks)
        if not self.blocks:
            raise InputError("The problem has no blocks. Add one.")
        if twice := [name for name, count in Counter(block.name for block in self.blocks).items() if count > 1]:
            raise InputError(f"Two blocks are called '{twice[0]}'. Rename one.")
        lengths: dict[str, int] = {}
        for block in self.blocks:
            for name, amount in block.contributions.items():
                if name not in rows:
                    remedy = suggest(name, rows) if rows else "Add it to the rows."
                    raise InputError(f"Block '{block.name}' contributes to '{name}', not a shared row. {remedy}")
                if lengths.setdefault(name, len(amount)) != len(amount):
                    raise InputError(
                        f"Block '{block.name}' gives {len(amount)} entries to the row '{name}', and an earlier block "
                        f"{lengths[name]}. Give them one length."
                    )
        self.rows: dict[str, slice] = {}
        """Where each name's rows lie in `lower`, `upper` and `coupling`."""
        limits = [np.zeros((2, 0))]
        count = 0
        for name, sides in rows.items():
            limits.append(_limits(name, sides, lengths.get(name)))
            self.rows[name] = slice(count, count := count + lengths[name])
        self.lower, self.upper = np.hstack(limits)
        """`(rows,)`, less the constant parts of the contributions."""
        self.coupling = tuple(self._couple(block) for block in self.blocks)
        """For each block, `(rows, its variables)`."""

    def _couple(self, block: Block) -> sparse.csr_array:
        rows = [np.zeros(0, np.int64)]
        columns = [np.zeros(0, np.int64)]
        weights = [np.zeros(0)]
        for name, amount in block.contributions.items():
            self.lower[self.rows[name]] -= amount.constant
            self.upper[self.rows[name]] -= amount.constant
            used = amount.weights != 0
            rows.append(self.rows[name].start + np.nonzero(used)[0])
            columns.append(amount.columns[used])
            weights.append(amount.weights[used])
        entries = (np.concatenate(weights), (np.concatenate(rows), np.concatenate(columns)))
        return sparse.csr_array(entries, shape=(len(self.lower), block.size))

    def milp(self) -> Milp:
        """The whole problem: the blocks' vectors end to end, and the shared rows last."""
        parts = [block.milp for block in self.blocks]

        def joined(field: str, *more: Floats) -> Any:
            return np.concatenate([*(getattr(part, field) for part in parts), *more])

        private = sparse.block_diag([part.matrix for part in parts], format="csr")
        return Milp(
            joined("cost"),
            joined("lower"),
            joined("upper"),
            joined("integer"),
            sparse.vstack([private, sparse.hstack(self.coupling, format="csr")], format="csr"),
            joined("row_lower", self.lower),
            joined("row_upper", self.upper),
            sum(part.constant for part in parts),
        )

    def named(self, vectors: Iterable[Floats]) -> Solution:
        """The solution, by block and variable, that the blocks' vectors stand for.

        Args:
            vectors: One for each block, in the order of `blocks`.
        """
        return {block.name: block.named(x) for block, x in zip(self.blocks, vectors, strict=True)}

    def cost(self, solution: Solution) -> float:
        """The sum of the blocks' costs, in the objective's unit.

        Args:
            solution: Values by block and variable. They need not be feasible.
        """
        return float(sum(b.milp.cost @ b.vector(solution[b.name]) + b.milp.constant for b in self.blocks))

    def violations(self, solution: Solution) -> list[str]:
        """What a solution breaks, by arithmetic alone: the first few faults of each kind. Empty if it is feasible.

        Args:
            solution: Values by block and variable.
        """
        found: list[str] = []
        total, size = np.zeros((2, len(self.lower)))
        for block, coupling in zip(self.blocks, self.coupling, strict=True):
            x = block.vector(solution[block.name])
            found += (f"block '{block.name}': {fault}" for fault in _faults(block, x))
            total += coupling @ x
            size += abs(coupling) @ abs(x)
        for name, rows in self.rows.items():
            broken = _outside(total[rows], self.lower[rows], self.upper[rows], size[rows])
            found += (f"shared row {name}[{index}] is off by {off:.6g}" for index, off in broken)
        return found

    def describe(self, solution: Solution | None) -> dict[str, Any]:
        """What `gridloop solve --json` says of a solution, as JSON values. A kind of problem may add keys.

        Args:
            solution: Values by block and variable, or None if none was found.
        """
        if solution is None:
            return {"solution": None}
        return {"solution": {b: {name: x.tolist() for name, x in values.items()} for b, values in solution.items()}}


def _limits(name: str, sides: tuple[ArrayLike | None, ArrayLike | None], length: int | None) -> Floats:
    if length is None:
        raise InputError(f"No block contributes to the shared row '{name}'. Use it, or leave it out.")
    limits = np.empty((2, length))
    try:
        for limit, side, default in zip(limits, sides, (-np.inf, np.inf), strict=True):
            limit[:] = default if side is None else np.ravel(side)
    except (ValueError, TypeError):
        raise InputError(f"Shared row '{name}': give a lower and an upper limit, each 1 or {length} numbers.") from None
    if not ((limits[0] <= limits[1]) & (limits[0] < np.inf) & (limits[1] > -np.inf)).all():
        raise InputError(f"Shared row '{name}': its limits leave it no value. Make lower <= upper.")
    return limits


def _faults(block: Block, x: Floats) -> Iterator[str]:
    milp = block.milp

    def label(column: int) -> str:
        name, columns = next(item for item in block.columns.items() if column in item[1])
        return f"{name}[{column - columns.flat[0]}]"

    for column, off in _outside(x, milp.lower, milp.upper, abs(x)):
        yield f"{label(column)} is outside its bounds by {off:.6g}"
    for column in np.flatnonzero(milp.integer & (abs(x - np.round(x)) > TOLERANCE))[:3]:
        yield f"{label(column)} = {x[column]:.6g} is not whole"
    for row, off in _outside(milp.matrix @ x, milp.row_lower, milp.row_upper, abs(milp.matrix) @ abs(x)):
        yield f"condition {row} is off by {off:.6g}"


def _outside(value: Floats, lower: Floats, upper: Floats, size: Floats) -> Iterator[tuple[int, float]]:
    off = np.maximum(lower - value, value - upper)
    broken: Ints = np.flatnonzero(~(off <= TOLERANCE * np.maximum(size, 1)) | ~np.isfinite(value))[:3]
    return zip(broken.tolist(), off[broken].tolist(), strict=True)
