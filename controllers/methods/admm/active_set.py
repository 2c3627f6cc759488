"""The small dual problem of projecting one slot's totals onto the limits, solved exactly."""

import numpy as np

from grid_models.arrays import Floats, Ints
from grid_models.compiling import kernel, subroutine

# Rows can be parallel, which makes the Gram matrix singular. A slight pull towards the last multipliers cures that,
# and vanishes as they settle.
REGULARISATION = 1e-9


def solve_duals(gram: Floats, excess: Floats, ceiling: Floats, multipliers: Floats) -> None:
    """In each slot minimise `m . gram @ m / 2 - excess . m` over `0 <= m <= ceiling`, starting from `multipliers`.

    `gram` is `(rows, rows)` and the others are `(rows, slots)`. The answer replaces `multipliers`.
    """
    rows = len(gram)
    scale = 1 / np.sqrt(np.maximum(np.diag(gram), 1e-300))
    _solve_slots(gram, scale, excess, ceiling, multipliers, np.empty((2 * rows + 4, rows)), np.empty(rows, np.int64))


@kernel(allocates=False, error_model="numpy", nogil=True)
def _solve_slots(
    gram: Floats, scale: Floats, excess: Floats, ceiling: Floats, multipliers: Floats, scratch: Floats, free: Ints
) -> None:
    """`scale` gives `gram` a unit diagonal."""
    rows = len(gram)
    value = scratch[0]
    descent = scratch[1]
    top = scratch[2]
    move = scratch[3]
    unit = scratch[4 : 4 + rows]
    factor = scratch[4 + rows :]
    for row in range(rows):
        for other in range(rows):
            unit[row, other] = gram[row, other] * (scale[row] * scale[other])
        unit[row, row] = 1 + REGULARISATION
    for slot in range(excess.shape[1]):
        busy = False
        for row in range(rows):
            usable = excess[row, slot] > -np.inf and gram[row, row] > 1e-300
            top[row] = ceiling[row, slot] / scale[row] if usable else 0.0
            value[row] = min(max(multipliers[row, slot] / scale[row], 0.0), top[row])
            descent[row] = excess[row, slot] * scale[row] + REGULARISATION * value[row] if usable else 0.0
            busy = busy or value[row] > 0 or descent[row] > 0
        if busy:
            _solve_box(unit, descent, top, value, free, factor, move)
        for row in range(rows):
            multipliers[row, slot] = value[row] * scale[row]


@subroutine(error_model="numpy")
def _solve_box(
    gram: Floats, descent: Floats, top: Floats, value: Floats, free: Ints, factor: Floats, move: Floats
) -> None:
    """A primal active-set method. `descent` becomes the negative gradient; the last three arguments are scratch."""
    rows = len(gram)
    count = 0
    noise = 0.0
    for row in range(rows):
        noise = max(noise, 1e-11 * max(descent[row], value[row]))
    for row in range(rows):
        if value[row] > 0:
            _shift(gram[row], value[row], descent)
            if value[row] < top[row]:
                free[count] = row
                count += 1
    factored = 0
    for _ in range(20 + 6 * rows):
        _newton_step(gram, descent, free, count, factored, factor, move)
        factored = count
        length = 1.0
        blocker = -1
        for k in range(count):
            room = -value[free[k]] if move[k] < 0 else top[free[k]] - value[free[k]]
            if abs(move[k]) * length > abs(room):
                length = room / move[k]
                blocker = k
        for k in range(count):
            value[free[k]] = max(value[free[k]] + length * move[k], 0.0)
            _shift(gram[free[k]], length * move[k], descent)
        if blocker >= 0:
            value[free[blocker]] = 0.0 if move[blocker] < 0 else top[free[blocker]]
            count -= 1
            free[blocker] = free[count]
            factored = blocker
            continue
        for k in range(count):
            descent[free[k]] = 0.0
        strongest = noise
        entering = -1
        for row in range(rows):
            can_move = value[row] < top[row] if descent[row] > 0 else value[row] > 0
            if can_move and abs(descent[row]) > strongest:
                strongest = abs(descent[row])
                entering = row
        if entering < 0:
            return
        free[count] = entering
        count += 1


@subroutine(error_model="numpy")
def _shift(column: Floats, amount: float, descent: Floats) -> None:
    for row in range(len(descent)):
        descent[row] -= amount * column[row]


@subroutine(error_model="numpy")
def _newton_step(
    gram: Floats, descent: Floats, free: Ints, count: int, factored: int, low: Floats, move: Floats
) -> None:
    """Solve the free rows' equations by Cholesky. The first `factored` rows of the factor `low` still hold."""
    for i in range(factored, count):
        for j in range(i + 1):
            rest = gram[free[i], free[j]]
            for k in range(j):
                rest -= low[i, k] * low[j, k]
            low[i, j] = rest / low[j, j] if j < i else np.sqrt(max(rest, REGULARISATION))
    for i in range(count):
        rest = descent[free[i]]
        for k in range(i):
            rest -= low[i, k] * move[k]
        move[i] = rest / low[i, i]
    for i in range(count - 1, -1, -1):
        move[i] /= low[i, i]
        for k in range(i):
            move[k] -= low[i, k] * move[i]
