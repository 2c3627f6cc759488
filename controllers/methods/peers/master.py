"""The quadratic programme that a cutting-plane agent solves in every round, by a warm-started active-set method.

    maximise over price >= 0:  sum over owners of min over their cuts of (intercept + slope . price)
                               - room . price - REGULARISER |price|^2 / 2

Its multipliers are *weights* that mix each owner's cuts. One weighted cut per owner, its *key*, stands for the owner's
variable, and slots without a price are left out. What remains to factorise is the other weighted cuts by the priced
slots, which does not grow with the fleet. As in Goldfarb and Idnani's method, the weights stay feasible while one
violated constraint after another is brought in, so the solution for any subset of the cuts is a valid start.
"""

import numpy as np

from controllers.fleets.vehicles.charging_kernels import VECTOR_MATH
from grid_models.arrays import Bools, Floats, Ints
from grid_models.compiling import kernel

REGULARISER = 1e-8
"""Twice the paper's rho, for prices and powers of order one. The mix exceeds `room` by this times the price."""
_NOISE = 1e-9
_NEW_OWNER = 0
_CUT = 1
_SLOT = 2


@kernel(fastmath=VECTOR_MATH, inline="always")
def _dot(a: Floats, b: Floats, size: int) -> float:
    total = 0.0
    for k in range(size):
        total += a[k] * b[k]
    return total


@kernel(fastmath=VECTOR_MATH)
def _orthogonalise(basis: Floats, row: int, size: int, parts: Floats) -> float:
    """Take from `basis[row]` its `parts` along the rows before it. Returns the squared length that is left."""
    vector = basis[row]
    parts[:row] = 0.0
    left = _dot(vector, vector, size)
    for _ in range(2):
        before = left
        for other in range(row):
            along = _dot(basis[other], vector, size)
            parts[other] += along
            for k in range(size):
                vector[k] -= along * basis[other, k]
        left = _dot(vector, vector, size)
        if left > 0.01 * before:  # Only heavy cancellation needs the second pass.
            break
    return left


@kernel(fastmath=VECTOR_MATH)
def _most_violated(
    owner: Ints, intercept: Floats, slope: Floats, key: Ints, weight: Floats, price: Floats, tolerance: float
) -> tuple[int, int]:
    """The kind and the index of the constraint to bring in next; -1 if there is none."""
    slot = int(np.argmin(price))
    if price[slot] < -_NOISE:
        return _SLOT, slot
    value = np.empty(len(owner))
    for cut in range(len(owner)):
        if key[owner[cut]] < 0:
            return _NEW_OWNER, cut
        value[cut] = intercept[cut] + _dot(slope[cut], price, len(price))
    worst = -1
    for cut in range(len(owner)):
        if weight[cut] == 0 and value[key[owner[cut]]] - value[cut] > tolerance:
            worst = cut
            tolerance = value[key[owner[cut]]] - value[cut]
    return _CUT, worst


@kernel(fastmath=VECTOR_MATH)
def solve_master(
    owner: Ints,
    intercept: Floats,
    slope: Floats,
    room: Floats,
    weight: Floats,
    price: Floats,
    priced: Bools,
    tolerance: float,
) -> int:
    """Move `weight` (cuts,), `price` and `priced` (slots,) from an earlier solution, or from zeros, to the optimum.

    `slope` is (cuts, slots). A cut that is violated by less than `tolerance` stays out. Returns the number of steps.
    """
    cuts, slots = slope.shape
    key = np.full(owner.max() + 1, -1)
    extra = np.empty(slots + 1, np.int64)
    extras = 0
    slack = room + REGULARISER * price
    for cut in range(cuts):
        if weight[cut] > 0:
            for slot in range(slots):
                slack[slot] -= weight[cut] * slope[cut, slot]
            if key[owner[cut]] < 0:
                key[owner[cut]] = cut
            else:
                extra[extras] = cut
                extras = extras + 1
    basis = np.empty((slots + 1, slots))
    triangle = np.empty((slots + 1, slots + 1))
    normal = np.empty(slots)
    use = np.empty(slots)
    move = np.empty(slots + 1)
    change = np.zeros(cuts)
    free = np.flatnonzero(priced)
    factorised = 0
    kind = _CUT
    entering = -1
    for steps in range(100 * (cuts + slots)):
        if entering < 0:
            kind, entering = _most_violated(owner, intercept, slope, key, weight, price, tolerance)
            if entering < 0:
                return steps
        size = len(free)
        for row in range(factorised, extras):
            for k in range(size):
                basis[row, k] = slope[extra[row], free[k]] - slope[key[owner[extra[row]]], free[k]]
            triangle[row, row] = np.sqrt(max(_orthogonalise(basis, row, size, triangle[row]), 1e-300))
            for k in range(size):
                basis[row, k] /= triangle[row, row]
        factorised = extras

        # What one unit of the entering multiplier does to the use of each slot, the other weighted cuts staying tight.
        rival = key[owner[entering]] if kind == _CUT else -1
        for slot in range(slots):
            if kind == _SLOT:
                normal[slot] = 1.0 if slot == entering else 0.0
            else:
                normal[slot] = slope[entering, slot] - (slope[rival, slot] if rival >= 0 else 0.0)
            use[slot] = normal[slot]
        for k in range(size):
            basis[extras, k] = normal[free[k]]
        left = _orthogonalise(basis, extras, size, move)
        left = left if extras < size and left > _NOISE**2 else 0.0
        change[:] = 0.0
        for row in range(extras - 1, -1, -1):
            move[row] /= triangle[row, row]
            for other in range(row):
                move[other] -= triangle[row, other] * move[row]
            cut = extra[row]
            its_key = key[owner[extra[row]]]
            change[cut] -= move[row]
            change[its_key] += move[row]
            for slot in range(slots):
                use[slot] -= move[row] * (slope[cut, slot] - slope[its_key, slot])
        if kind != _SLOT:
            change[entering] = 1.0
        if kind == _CUT:
            change[rival] -= 1.0

        # As far as the entering constraint asks, unless a weight or a slot's slack runs out first.
        if kind == _NEW_OWNER:
            length = 1 - weight[entering]
        else:
            violation = -_dot(normal, price, slots) - (intercept[entering] - intercept[rival] if rival >= 0 else 0.0)
            length = max(violation, 0.0) * REGULARISER / left if left > 0 else 1e300
        spent = -1
        filled = -1
        for cut in range(cuts):
            if change[cut] < -_NOISE and weight[cut] < -length * change[cut]:
                length = -weight[cut] / change[cut]
                spent = cut
        for slot in range(slots):
            if not priced[slot] and use[slot] > _NOISE and max(slack[slot], 0.0) < length * use[slot]:
                length = max(slack[slot], 0.0) / use[slot]
                spent = -1
                filled = slot
        if length == 1e300:
            break
        for cut in range(cuts):
            weight[cut] = max(weight[cut] + length * change[cut], 0.0)
        for slot in range(slots):
            if not priced[slot]:
                slack[slot] -= length * use[slot]
        if kind == _SLOT:
            slack[entering] += length
        if left > 0:
            for k in range(size):
                price[free[k]] += length * basis[extras, k] / REGULARISER

        if filled >= 0:
            priced[filled] = True
            slack[filled] = 0.0
            free = np.flatnonzero(priced)
            factorised = 0
        elif spent >= 0:
            weight[spent] = 0.0
            row = 0
            was_key = key[owner[spent]] == spent
            while row < extras and (owner[extra[row]] != owner[spent] if was_key else extra[row] != spent):
                row += 1
            if row == extras:  # The entering cut has taken all of its owner's weight.
                key[owner[spent]] = entering
                entering = -1
                continue
            if was_key:
                key[owner[spent]] = extra[row]
            extras = extras - 1
            factorised = row
            for later in range(row, extras):
                extra[later] = extra[later + 1]
        else:
            if kind == _NEW_OWNER:
                key[owner[entering]] = entering
            elif kind == _CUT:
                extra[extras] = entering
                extras = extras + 1
            else:
                priced[entering] = False
                price[entering] = 0.0
                free = np.flatnonzero(priced)
                factorised = 0
            entering = -1
    raise FloatingPointError("the cutting planes are too nearly parallel to solve")
