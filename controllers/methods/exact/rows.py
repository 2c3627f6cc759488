"""The shared rows as the coordinator knows them, and the limits that they imply for each block."""

from dataclasses import dataclass

import numpy as np

from controllers.methods.exact.calls import Calls
from grid_models.arrays import Floats

PASSES = 4


@dataclass(frozen=True)
class Rows:
    """A price is paid for each unit contributed: above 0 it is on a row's upper limit, and below 0 on its lower."""

    lower: Floats
    upper: Floats
    scale: Floats
    """How far one block can move each row, which puts rows in different units on one footing."""

    def allowed(self, prices: Floats) -> Floats:
        """Without prices on limits that do not exist."""
        return np.clip(prices, np.where(self.lower > -np.inf, -np.inf, 0), np.where(self.upper < np.inf, np.inf, 0))

    def priced(self, prices: Floats, total: Floats | float = 0.0) -> Floats:
        """The limit that each price is on. Where it is 0, the allowed value nearest to `total`."""
        return np.where(
            prices > 0, self.upper, np.where(prices < 0, self.lower, np.clip(total, self.lower, self.upper))
        )


def survey(calls: Calls, lower: Floats, upper: Floats, tighten: bool) -> Rows | None:
    """Ask what each block can contribute. None if that shows the problem to have no solution.

    With `tighten`, which is ours, each block is then told what the others cannot supply or absorb, and takes that into
    its own set. No solution is lost, and a unit that is needed in an hour no longer has patterns without it.
    """
    answers = calls.all("reach")
    for turn in range(PASSES + 1):
        if any(answer is None for answer in answers):
            return None
        least, most = np.stack(answers, axis=1)
        if not tighten or turn == PASSES:
            break
        needed = lower - _of_others(most, np.inf)
        room = upper - _of_others(least, -np.inf)
        needed[needed <= least + 1e-6 * np.maximum(np.abs(np.nan_to_num(least, neginf=0)), 1)] = -np.inf
        room[room >= most - 1e-6 * np.maximum(np.abs(np.nan_to_num(most, posinf=0)), 1)] = np.inf
        if np.isinf(needed).all() and np.isinf(room).all():
            break
        answers = calls.each("limit", list(zip(needed, room, strict=True)))
    widest = np.nan_to_num(most - least, posinf=0).max(axis=0)
    return Rows(lower, upper, np.where(widest > 1e-6, widest, 1.0))


def _of_others(values: Floats, endless: float) -> Floats:
    """`(blocks, rows)`: the sum over all other blocks, of values that are finite or `endless`."""
    infinite = np.isinf(values)
    finite = np.where(infinite, 0.0, values)
    return np.where(infinite.sum(axis=0) > infinite, endless, finite.sum(axis=0) - finite)
