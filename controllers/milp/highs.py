"""A HiGHS model that is kept between solves and changed in place."""

from dataclasses import dataclass

import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from controllers.milp.block import Milp
from grid_models.arrays import Bools, Floats, Ints
from grid_models.errors import RunError

_STATUS = highspy.HighsModelStatus
_ENDS = {
    _STATUS.kOptimal: "optimal",
    _STATUS.kInfeasible: "infeasible",
    _STATUS.kUnbounded: "unbounded",
    _STATUS.kTimeLimit: "stopped",
    _STATUS.kInterrupt: "stopped",
    _STATUS.kSolutionLimit: "stopped",
}


@dataclass(frozen=True)
class HighsSolution:
    status: str
    """`optimal` (to the gap asked for), `stopped`, `infeasible` or `unbounded`."""
    x: Floats | None
    objective: float
    """Infinite without `x`."""
    bound: float


class HighsModel:
    """Columns and rows are numbered as in the `Milp`, and added ones follow."""

    def __init__(self, milp: Milp) -> None:
        self.highs = highspy.Highs()
        self.highs.setOptionValue("output_flag", False)
        # This heuristic takes some milliseconds however small the model is, which is most of a block's solve.
        self.highs.setOptionValue("mip_heuristic_run_feasibility_jump", len(milp.cost) > 2000)
        self.integer: Bools = np.zeros(0, bool)
        self.add_columns(milp.cost, milp.lower, milp.upper, milp.integer)
        self.add_rows(milp.matrix, milp.row_lower, milp.row_upper)
        self.highs.changeObjectiveOffset(milp.constant)

    def add_columns(
        self,
        cost: Floats,
        lower: ArrayLike,
        upper: ArrayLike,
        integer: ArrayLike = False,
        entries: sparse.sparray | None = None,
    ) -> Ints:
        """Their numbers. `entries` is `(new columns, rows)`."""
        count = len(cost)
        first = len(self.integer)
        packed = _packed(sparse.csr_array((count, 1)) if entries is None else entries)
        _accepted(self.highs.addCols(count, cost, _each(lower, count), _each(upper, count), *packed))
        self.integer = np.concatenate([self.integer, np.zeros(count, bool)])
        columns = np.arange(first, first + count)
        if np.any(integer):
            self.set_integer(columns, integer)
        return columns

    def add_rows(self, matrix: sparse.sparray, lower: ArrayLike, upper: ArrayLike) -> Ints:
        """Their numbers. `matrix` may leave out the last columns."""
        count = matrix.shape[0]
        first = self.highs.getNumRow()
        _accepted(self.highs.addRows(count, _each(lower, count), _each(upper, count), *_packed(matrix)))
        return np.arange(first, first + count)

    def delete(self, rows: Ints, columns: Ints) -> None:
        """Both in rising order. Later ones move up."""
        _accepted(self.highs.deleteRows(len(rows), rows.astype(np.int32)))
        _accepted(self.highs.deleteCols(len(columns), columns.astype(np.int32)))
        self.integer = np.delete(self.integer, columns)

    def set_cost(self, cost: ArrayLike, columns: Ints | None = None) -> None:
        """Of `columns`, or else of the first columns."""
        index = np.arange(np.size(cost)) if columns is None else np.ravel(columns)
        _accepted(self.highs.changeColsCost(len(index), index.astype(np.int32), _each(cost, len(index))))

    def set_bounds(self, columns: Ints, lower: ArrayLike, upper: ArrayLike) -> None:
        index = np.ravel(columns).astype(np.int32)
        count = np.size(columns)
        _accepted(self.highs.changeColsBounds(count, index, _each(lower, count), _each(upper, count)))

    def set_row_bounds(self, rows: Ints, lower: ArrayLike, upper: ArrayLike) -> None:
        for row, low, high in zip(rows.tolist(), _each(lower, len(rows)), _each(upper, len(rows)), strict=True):
            self.highs.changeRowBounds(row, low, high)

    def set_integer(self, columns: Ints, integer: ArrayLike) -> None:
        index = np.ravel(columns).astype(np.int32)
        self.integer[index] = integer
        _accepted(self.highs.changeColsIntegrality(len(index), index, self.integer[index].astype(np.uint8)))

    def solve(
        self, time_limit_s: float = np.inf, gap_percent: float = 0.0, start: Floats | None = None
    ) -> HighsSolution:
        """`start` is a guess at the first columns. Integer columns come back exactly whole."""
        highs = self.highs
        mixed = self.integer.any()
        # The simplex solver counts its limit from the model's first run, the branch and bound from this one.
        highs.setOptionValue("time_limit", max(time_limit_s, 0.0) + (0.0 if mixed else highs.getRunTime()))
        highs.setOptionValue("mip_rel_gap", gap_percent / 100)
        if start is not None:
            highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
        highs.run()
        if highs.getModelStatus() not in _ENDS:
            # Presolve cannot tell infeasible from unbounded, and an old basis can be ill-conditioned.
            highs.clearSolver()
            highs.setOptionValue("presolve", "off")
            highs.run()
            highs.setOptionValue("presolve", "choose")
        ended = highs.getModelStatus()
        info = highs.getInfo()
        status = "unbounded" if ended == _STATUS.kUnboundedOrInfeasible else _ENDS.get(ended)
        if status is None:
            raise RunError(f"HiGHS ended with '{highs.modelStatusToString(ended)}'. Check the scale of the numbers.")
        if status in ("infeasible", "unbounded"):
            return HighsSolution(status, None, np.inf, np.inf if status == "infeasible" else -np.inf)
        bound = info.mip_dual_bound if mixed else info.objective_function_value if status == "optimal" else -np.inf
        if status != "optimal" and info.primal_solution_status != highspy.kSolutionStatusFeasible:
            return HighsSolution(status, None, np.inf, bound)
        x = np.array(highs.getSolution().col_value)
        return HighsSolution(status, np.where(self.integer, np.round(x), x) + 0.0, info.objective_function_value, bound)

    def row_prices(self) -> Floats:
        """After a solve with no integer columns: what one more unit of each row's limit would save."""
        return -np.array(self.highs.getSolution().row_dual)

    def polished(self, x: Floats, lower: Floats, upper: Floats) -> Floats:
        """`x` with its continuous part solved again, since rounding an integer can break a row with a large factor.

        `lower` and `upper` are the columns' bounds, which are restored.
        """
        whole = np.flatnonzero(self.integer)
        self.set_bounds(whole, x[whole], x[whole])
        self.set_integer(whole, False)
        again = self.solve().x
        self.set_integer(whole, True)
        self.set_bounds(whole, lower[whole], upper[whole])
        return x if again is None else again


def _each(value: ArrayLike, count: int) -> Floats:
    return np.array(np.broadcast_to(np.ravel(value), count), float)


def _packed(matrix: sparse.sparray) -> tuple[int, np.ndarray, np.ndarray, Floats]:
    rows = sparse.csr_array(matrix)
    return rows.nnz, rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32), rows.data.astype(float)


def _accepted(status: highspy.HighsStatus) -> None:
    if status == highspy.HighsStatus.kError:
        raise RunError("HiGHS refused the model. Look for numbers that are NaN, or beyond 1e15.")
