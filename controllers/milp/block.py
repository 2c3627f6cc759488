"""One agent's mixed-integer set and cost, built from named variables and rows."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from controllers.milp.expressions import Condition, Linear
from grid_models.arrays import Bools, Floats, Ints
from grid_models.errors import InputError


@dataclass(frozen=True, eq=False)
class Milp:
    """Minimise `cost @ x + constant` with `lower <= x <= upper` and `row_lower <= matrix @ x <= row_upper`."""

    cost: Floats
    lower: Floats
    upper: Floats
    integer: Bools
    matrix: sparse.csr_array
    row_lower: Floats
    row_upper: Floats
    constant: float = 0.0


class Block:
    """Variables, conditions and a cost that are private, and contributions to the rows that blocks share.

    The units are yours to choose. All blocks of a problem must count their costs in the same one.

    Args:
        name: Its key in a solution. Each block of a problem needs its own.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self.size = 0
        self.columns: dict[str, Ints] = {}
        """Where each variable lies in the block's vector, in the variable's shape."""
        self.contributions: dict[str, Linear] = {}
        self._bounds: list[tuple[Floats, Floats, Bools]] = []
        self._conditions: list[Condition] = []
        self._costs: list[Linear] = []
        self._milp: Milp | None = None

    def variable(
        self,
        name: str,
        shape: int | tuple[int, ...] = 1,
        *,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = np.inf,
        integer: bool = False,
    ) -> Linear:
        """Add a variable, and return it as a flat vector.

        Args:
            name: Its key in a solution, and in `block[name]`.
            shape: The number of entries, or their shape, which the solution has too.
            lower: The least value, in the variable's unit. It broadcasts to `shape`.
            upper: The greatest value, likewise.
            integer: Whether the entries must be whole numbers.
        """
        if name in self.columns:
            raise InputError(f"Block '{self.name}' has two variables called '{name}'. Rename one.")
        columns = self.size + np.arange(np.prod(shape), dtype=np.int64).reshape(shape)
        try:
            low, high = (np.broadcast_to(np.asarray(side, float), columns.shape).ravel() for side in (lower, upper))
        except ValueError:
            raise InputError(f"Block '{self.name}': give '{name}' one bound, or one for each of {shape}.") from None
        if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
            raise InputError(f"Block '{self.name}': the bounds of '{name}' leave it no value. Make lower <= upper.")
        self.columns[name] = columns
        self.size += columns.size
        self._milp = None
        self._bounds.append((low, high, np.full(columns.size, integer)))
        return self[name]

    def __getitem__(self, name: str) -> Linear:
        columns = self.columns[name].reshape(-1, 1)
        return Linear(columns, np.ones(columns.shape), np.zeros(len(columns)), self)

    def require(self, *conditions: Condition) -> None:
        """Add conditions that every solution must meet.

        Args:
            *conditions: Linear comparisons of this block's variables, such as `power <= 5 * on`.
        """
        for condition in conditions:
            self._own(condition.expression, infinite=True)
        self._conditions += conditions

    def minimise(self, cost: Linear | ArrayLike) -> None:
        """Add to the block's cost.

        Args:
            cost: A linear expression or numbers, in the objective's unit. The entries are summed.
        """
        self._costs.append(self._own(Linear.of(cost)))

    def contribute(self, row: str, amount: Linear | ArrayLike) -> None:
        """Add to rows that the blocks share.

        Args:
            row: The name of the rows, as in `BlockProblem`'s `rows`.
            amount: A linear expression or numbers, with an entry per row, in the unit of the rows' limits.
        """
        amount = self._own(Linear.of(amount))
        self.contributions[row] = self.contributions[row] + amount if row in self.contributions else amount

    def _own(self, expression: Linear, infinite: bool = False) -> Linear:
        if expression.owner is not None and expression.owner is not self:
            raise InputError(f"Block '{self.name}' is given another block's variables. Tie blocks by shared rows.")
        usable = ~np.isnan(expression.constant) if infinite else np.isfinite(expression.constant)
        if not (usable.all() and np.isfinite(expression.weights).all()):
            raise InputError(f"Block '{self.name}' is given a number that is NaN or infinite. Check its data.")
        self._milp = None
        return expression

    @property
    def milp(self) -> Milp:
        """The block as arrays, without the shared rows."""
        if self._milp is None:
            if not self.size:
                raise InputError(f"Block '{self.name}' has no variables. Add one, or leave the block out.")
            cost = np.zeros(self.size)
            for term in self._costs:
                cost += np.bincount(term.columns.ravel(), term.weights.ravel(), self.size)
            lower, upper, integer = (np.concatenate(part) for part in zip(*self._bounds, strict=True))
            rows = self._conditions or [Linear.of([]) <= 0]
            self._milp = Milp(
                cost,
                lower,
                upper,
                integer,
                sparse.vstack([row.expression.matrix(self.size) for row in rows], format="csr"),
                np.concatenate([_moved(row.lower, row.expression) for row in rows]),
                np.concatenate([_moved(row.upper, row.expression) for row in rows]),
                float(sum(term.constant.sum() for term in self._costs)),
            )
        return self._milp

    def named(self, x: Floats) -> dict[str, Floats]:
        """Split the block's vector into its variables, by name.

        Args:
            x: `(size,)`: the values of all variables end to end, in the order in which they were added.
        """
        return {name: x[columns] for name, columns in self.columns.items()}

    def vector(self, values: Mapping[str, ArrayLike]) -> Floats:
        """Join the variables into the block's vector: the inverse of `named`.

        Args:
            values: The values of every variable, by name.
        """
        return np.concatenate([np.asarray(values[name], float).ravel() for name in self.columns])


def _moved(side: float, expression: Linear) -> Floats:
    return np.full(len(expression), side) if np.isinf(side) else side - expression.constant
