"""Vectors of linear expressions in one block's variables, with numpy's arithmetic."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from grid_models.arrays import Floats, Ints
from grid_models.errors import InputError


@dataclass(frozen=True, eq=False)
class Linear:
    """Entry `i` is `weights[i] @ x[columns[i]] + constant[i]`. A vector of one entry broadcasts."""

    columns: Ints
    weights: Floats
    constant: Floats
    owner: object = None
    """The block whose variables these are. None for plain numbers."""

    # Makes numpy and scipy hand `array * self` and `matrix @ self` to this class.
    __array_ufunc__ = None
    __array_priority__ = 100

    @classmethod
    def of(cls, value: "Linear | ArrayLike") -> "Linear":
        if isinstance(value, Linear):
            return value
        constant = np.asarray(value, float).ravel()
        return cls(np.zeros((len(constant), 0), np.int64), np.zeros((len(constant), 0)), constant)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """One opaque object, or scipy would take this for a nested sequence."""
        held = np.empty((), object)
        held[()] = self
        return held

    def __len__(self) -> int:
        return len(self.constant)

    def __getitem__(self, index: Any) -> "Linear":
        chosen = index if isinstance(index, slice) else np.ravel(index) if np.size(index) else slice(0)
        return Linear(self.columns[chosen], self.weights[chosen], self.constant[chosen], self.owner)

    def spread(self, length: int) -> "Linear":
        """With `length` entries."""
        if len(self) not in (1, length):
            raise InputError(f"A vector of {len(self)} entries meets one of {length}. Give them one length.")
        return self if len(self) == length else self[np.zeros(length, np.int64)]

    def __add__(self, other: "Linear | ArrayLike") -> "Linear":
        a, b = _matched(self, Linear.of(other))
        if a.owner is not b.owner and a.owner is not None and b.owner is not None:
            raise InputError("An expression mixes the variables of two blocks. Tie blocks by shared rows.")
        columns = np.hstack([a.columns, b.columns])
        weights = np.hstack([a.weights, b.weights])
        return Linear(columns, weights, a.constant + b.constant, b.owner if a.owner is None else a.owner)

    def __mul__(self, factor: ArrayLike) -> "Linear":
        if isinstance(factor, Linear):
            raise InputError("A product of two variables is not linear. Multiply by numbers only.")
        a, b = _matched(self, Linear.of(factor))
        return Linear(a.columns, a.weights * b.constant[:, None], a.constant * b.constant, a.owner)

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, divisor: ArrayLike) -> "Linear":
        return self * (1 / np.asarray(divisor, float))

    def __neg__(self) -> "Linear":
        return self * -1.0

    def __sub__(self, other: "Linear | ArrayLike") -> "Linear":
        return self + -Linear.of(other)

    def __rsub__(self, other: ArrayLike) -> "Linear":
        return -self + other

    def __rmatmul__(self, matrix: Any) -> "Linear":
        rows = sparse.csr_array(matrix if sparse.issparse(matrix) else np.atleast_2d(np.asarray(matrix, float)))
        if rows.shape[1] != len(self):
            raise InputError(f"A matrix of {rows.shape[1]} columns meets {len(self)} entries. Give it one for each.")
        counts = np.diff(rows.indptr)
        filled = np.arange(counts.max(initial=0)) < counts[:, None]
        index = np.zeros(filled.shape, np.int64)
        factor = np.zeros(filled.shape)
        index[filled] = rows.indices
        factor[filled] = rows.data
        shape = (len(filled), filled.shape[1] * self.columns.shape[1])
        weights = self.weights[index] * factor[:, :, None]
        return Linear(self.columns[index].reshape(shape), weights.reshape(shape), rows @ self.constant, self.owner)

    def sum(self) -> "Linear":
        return Linear(
            self.columns.reshape(1, -1), self.weights.reshape(1, -1), self.constant.sum(keepdims=True), self.owner
        )

    def __le__(self, other: "Linear | ArrayLike") -> "Condition":
        return Condition(self - other, -np.inf, 0.0)

    def __ge__(self, other: "Linear | ArrayLike") -> "Condition":
        return Condition(self - other, 0.0, np.inf)

    def __eq__(self, other: "Linear | ArrayLike") -> "Condition":  # type: ignore[override]
        return Condition(self - other, 0.0, 0.0)

    def matrix(self, variables: int) -> sparse.csr_array:
        """The weights as `(entries, variables)`."""
        used = self.weights != 0
        starts = np.concatenate([[0], np.cumsum(used.sum(axis=1))])
        matrix = sparse.csr_array((self.weights[used], self.columns[used], starts), shape=(len(self), variables))
        matrix.sum_duplicates()
        return matrix


@dataclass(frozen=True, eq=False)
class Condition:
    """`lower <= expression <= upper`, entry by entry."""

    expression: Linear
    lower: float
    upper: float

    def __bool__(self) -> bool:
        raise InputError("A chain such as 0 <= x <= 1 would lose one side. Write two conditions.")


def _matched(a: Linear, b: Linear) -> tuple[Linear, Linear]:
    length = len(b) if len(a) == 1 else len(a)
    return a.spread(length), b.spread(length)
