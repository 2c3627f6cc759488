"""A block's own solves: over its relaxed set, at a fixed pattern of binaries, and over the patterns not yet listed."""

import time
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from controllers.methods.resource_contraction.exchange import Interrupted
from controllers.milp.block import Block, Milp
from controllers.milp.highs import HighsModel, HighsSolution
from grid_models.arrays import Floats
from grid_models.errors import InputError, RunError

Pattern = tuple[int, ...]
MOST_VALUES = 2**16
"""Of one integer variable. With more, the solver's tolerance on a binary digit could hide a whole unit."""
_NONE = HighsSolution("infeasible", None, np.inf, np.inf)


class Local:
    """Call `restrict` and `extremes` first, then `encode`, then the rest."""

    def __init__(self, block: Block, deadline: float) -> None:
        self.block = block
        self.deadline = deadline
        self.milp = block.milp
        self._whole = np.flatnonzero(self.milp.integer)
        self._relaxed = _relaxation(self.milp)

    def restrict(self, matrix: sparse.csr_array, lower: Floats, upper: Floats) -> None:
        """Add rows to the block's own."""
        self.milp = _with_rows(self.milp, matrix, lower, upper)
        self._relaxed.add_rows(matrix, lower, upper)

    def round_bounds(self) -> bool:
        """Shrink each integer's bounds to the whole numbers that the relaxed set reaches. False if there are none."""
        found = self.extremes(sparse.eye_array(self.block.size, format="csr")[self._whole])
        if found is None:
            return False
        lower = self.milp.lower.copy()
        upper = self.milp.upper.copy()
        lower[self._whole] = np.ceil(found[0] - 1e-6)
        upper[self._whole] = np.floor(found[1] + 1e-6)
        if (lower > upper).any():
            return False
        self.milp = replace(self.milp, lower=lower, upper=upper)
        self._relaxed.set_bounds(self._whole, lower[self._whole], upper[self._whole])
        return True

    def extremes(self, matrix: sparse.csr_array) -> Floats | None:
        """`(2, rows)`: the least and the most of each row over the relaxed set. None if the set is empty."""
        found = np.empty((2, matrix.shape[0]))
        for side, signed in enumerate((matrix, -matrix)):
            ends = np.where(signed.data > 0, self.milp.lower[signed.indices], self.milp.upper[signed.indices])
            terms = signed.data * np.where(signed.data == 0, 0.0, ends)
            least = sparse.csr_array((terms, signed.indices, signed.indptr), signed.shape).sum(axis=1)
            # A point at which a row reaches what the bounds alone allow spares that row its own solve.
            together = self._solve(self._relaxed, signed.sum(axis=0))
            if together.status == "infeasible":
                return None
            settled = np.zeros(len(least), bool) if together.x is None else signed @ together.x <= least + 1e-9
            for row in range(len(least)):
                if not settled[row]:
                    answer = self._solve(self._relaxed, signed[[row]].toarray()[0])
                    least[row] = answer.bound
                    if answer.x is not None:
                        settled |= signed @ answer.x <= least + 1e-9
            found[side] = -least if side else least
        return found

    def encode(self) -> None:
        """Find the binaries: an integer with two values is one, and one with more gets its binary digits."""
        milp = self.milp
        size = self.block.size
        span = (milp.upper - milp.lower)[self._whole]
        if len(wide := self._whole[span >= MOST_VALUES]):
            name = next(name for name, columns in self.block.columns.items() if wide[0] in columns)
            raise InputError(
                f"Block '{self.block.name}': the exact methods list the values of whole numbers, and '{name}' has more "
                f"than {MOST_VALUES:,}. Give it closer bounds, or use the method central."
            )
        general = self._whole[span > 1]
        places = [(row, 2.0**k) for row, most in enumerate(span[span > 1]) for k in range(int(most).bit_length())]
        count = len(places)
        digits = sparse.lil_array((len(general), size + count))
        digits[np.arange(len(general)), general] = 1
        for column, (row, value) in enumerate(places, size):
            digits[row, column] = -value
        wider = replace(
            milp,
            cost=np.append(milp.cost, np.zeros(count)),
            lower=np.append(milp.lower, np.zeros(count)),
            upper=np.append(milp.upper, np.ones(count)),
            integer=np.append(milp.integer, np.ones(count, bool)),
            matrix=sparse.hstack([milp.matrix, sparse.csr_array((milp.matrix.shape[0], count))], format="csr"),
        )
        self.milp = _with_rows(wider, digits.tocsr(), milp.lower[general], milp.lower[general])
        self.binaries = np.append(self._whole[span == 1], size + np.arange(count))
        self._zero = self.milp.lower[self.binaries]
        self._relaxed, self._unlisted = _relaxation(self.milp), (_relaxation(self.milp), HighsModel(self.milp))
        self._unlisted[1].highs.changeObjectiveOffset(0.0)
        # On models so small these take longer than the search that they are meant to shorten.
        for option in (
            "detect_symmetry",
            "allow_restart",
            "heuristic_run_rins",
            "heuristic_run_rens",
            "heuristic_run_root_reduced_cost",
        ):
            self._unlisted[1].highs.setOptionValue(f"mip_{option}", False)
        self._exhausted = False
        self._fixed: Pattern | None = None

    def pattern(self, x: Floats) -> Pattern:
        return tuple(np.round(x[self.binaries] - self._zero).astype(int).tolist())

    def bounds(self, pattern: Pattern | None) -> tuple[Floats, Floats]:
        """Of all columns, with the binaries fixed at a pattern, or else relaxed."""
        lower = self.milp.lower.copy()
        upper = self.milp.upper.copy()
        if pattern is not None:
            lower[self.binaries] = upper[self.binaries] = self._zero + pattern
        return lower, upper

    def at(self, pattern: Pattern | None, cost: Floats) -> HighsSolution:
        """The linear programme (75), or the relaxation if there is no pattern."""
        if pattern != self._fixed:
            self._relaxed.set_bounds(self.binaries, *(side[self.binaries] for side in self.bounds(pattern)))
            self._fixed = pattern
        return self._solve(self._relaxed, cost)

    def exclude(self, pattern: Pattern) -> None:
        """Take a pattern out of `unlisted`, by the simple binary cut (58)."""
        self._exhausted |= not pattern
        signs = 1.0 - 2 * np.array(pattern)
        row = sparse.csr_array((signs, self.binaries, [0, len(signs)]), shape=(1, len(self.milp.cost)))
        for model in self._unlisted:
            model.add_rows(row, 1 - sum(pattern) + signs @ self._zero, np.inf)

    def unlisted(self, cost: Floats) -> HighsSolution:
        """The mixed-integer programme (76)."""
        if self._exhausted:
            return _NONE
        # The relaxation often has a whole answer, in a small part of the time that branch and bound takes to start.
        answer = self._solve(self._unlisted[0], cost)
        if answer.x is not None and np.abs((answer.x - np.round(answer.x))[self.binaries]).max(initial=0.0) > 1e-9:
            answer = self._solve(self._unlisted[1], cost)
        self._exhausted = answer.status == "infeasible"
        return answer

    def ray(self, cost: Floats) -> Floats:
        """A direction in which the set has no end and the cost falls. It is the same for every pattern."""
        answer = self._solve(self._directions, cost)
        if answer.x is None or answer.objective >= 0:
            raise RunError(f"HiGHS could not settle whether block '{self.block.name}' is bounded. Bound its variables.")
        return answer.x

    @cached_property
    def _directions(self) -> HighsModel:
        milp = self.milp
        lower, upper = (np.where(np.isfinite(side), 0.0, np.sign(side)) for side in (milp.lower, milp.upper))
        row_lower, row_upper = (np.where(np.isfinite(side), 0.0, side) for side in (milp.row_lower, milp.row_upper))
        return _relaxation(replace(milp, lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper))

    def _solve(self, model: HighsModel, cost: Floats) -> HighsSolution:
        model.set_cost(cost)
        left = self.deadline - time.perf_counter()
        if left <= 0 or (answer := model.solve(left)).status == "stopped":
            raise Interrupted("the time limit")
        return answer


def _relaxation(milp: Milp) -> HighsModel:
    return HighsModel(replace(milp, integer=np.zeros_like(milp.integer), constant=0.0))


def _with_rows(milp: Milp, matrix: sparse.csr_array, lower: Floats, upper: Floats) -> Milp:
    return replace(
        milp,
        matrix=sparse.vstack([milp.matrix, matrix], format="csr"),
        row_lower=np.append(milp.row_lower, lower),
        row_upper=np.append(milp.row_upper, upper),
    )
