"""The fast solver: V <- Y^-1 conj(S / V), with one factorisation for all slots and iterations."""

import math

import numpy as np

from grid_models.arrays import Bools, Complexes, Floats, Ints
from grid_models.compiling import kernel
from grid_models.power_flow.block_lu import Pattern, factorise, substitute
from grid_models.power_flow.equations import Equations

MOST_ITERATIONS = 40


def admittance_factors(pattern: Pattern, equations: Equations) -> Floats:
    """LU blocks of the admittance matrix, in which the row of a slack node just states its voltage."""
    values = np.where(equations.slack[pattern.rows], 0, equations.admittance)
    values[pattern.diagonal[equations.slack]] = 1
    blocks = np.column_stack([values.real, -values.imag, values.imag, values.real])
    factorise(pattern, blocks)
    return blocks


@kernel(error_model="numpy", nogil=True)
def iterate(
    pattern: Pattern,
    equations: Equations,
    factors: Floats,
    node: Ints,
    per_kva: float,
    background_kva: Complexes,
    device_kva: Complexes,
    start: Complexes,
    tolerance: float,
    first: int,
    work: Floats,
    voltage: Complexes,
    converged: Bools,
) -> None:
    """Solve as many slots from `first` as `work` (8, nodes, slots) has room for, into `voltage` and `converged`.

    `device_kva` and `start` may have no rows. Real and imaginary parts are kept apart so that the loops over slots
    vectorise. A slot is frozen once it has converged, so its result does not depend on its neighbours.
    """
    _, size, width = work.shape
    p = work[0]
    q = work[1]
    e = work[2]
    f = work[3]
    x = work[4]
    y = work[5]
    own_p = work[6]
    own_q = work[7]
    last = first + width
    for i in range(size):
        for t in range(width):
            p[i, t] = q[i, t] = 0.0
    for source in range(2 if len(device_kva) else 1):
        kva = device_kva if source else background_kva
        for bus in range(len(node)):
            i = node[bus]
            if i >= 0:
                row = kva[bus, first:last]
                for t in range(width):
                    p[i, t] += per_kva * row[t].real
                    q[i, t] += per_kva * row[t].imag
        for i in range(0 if source else size):
            if equations.dependent[i]:
                for t in range(width):
                    own_p[i, t] = p[i, t] + equations.generation[i]
                    own_q[i, t] = q[i, t]
    for i in range(size):
        flat = equations.flat[i]
        if len(start):
            row = start[i, first:last]
            for t in range(width):
                u = row[t].real
                v = row[t].imag
                usable = 0.1 < u * u + v * v < 4.0
                e[i, t] = u if usable else flat.real
                f[i, t] = v if usable else flat.imag
        else:
            for t in range(width):
                e[i, t] = flat.real
                f[i, t] = flat.imag

    change = np.empty(width)
    moving = np.empty(width)
    for t in range(width):
        moving[t] = 1.0
        converged[first + t] = False
    for _ in range(MOST_ITERATIONS):
        for i in range(size):
            if equations.slack[i]:
                flat = equations.flat[i]
                for t in range(width):
                    # The zero lets a power that is not a number spoil its slot here too.
                    x[i, t] = flat.real + 0.0 * (p[i, t] + q[i, t])
                    y[i, t] = flat.imag
            elif equations.dependent[i]:
                shares = equations.dependence[i]
                for t in range(width):
                    u = e[i, t]
                    v = f[i, t]
                    square = u * u + v * v
                    vm = math.sqrt(square)
                    a = p[i, t] + own_p[i, t] * (shares[0] * (vm - 1.0) + shares[1] * (square - 1.0))
                    b = q[i, t] + own_q[i, t] * (shares[2] * (vm - 1.0) + shares[3] * (square - 1.0))
                    scale = -1.0 / square
                    x[i, t] = (a * u + b * v) * scale
                    y[i, t] = (a * v - b * u) * scale
            else:
                for t in range(width):
                    u = e[i, t]
                    v = f[i, t]
                    a = p[i, t]
                    b = q[i, t]
                    scale = -1.0 / (u * u + v * v)
                    x[i, t] = (a * u + b * v) * scale
                    y[i, t] = (a * v - b * u) * scale
        substitute(pattern, factors, x, y)
        for t in range(width):
            change[t] = 0.0
        for i in range(size):
            for t in range(width):
                u = x[i, t] - e[i, t]
                v = y[i, t] - f[i, t]
                step = u * u + v * v
                largest = change[t]
                change[t] = step if (step > largest) | (step != step) else largest
                e[i, t] += moving[t] * u
                f[i, t] += moving[t] * v
        busy = False
        for t in range(width):
            if change[t] <= tolerance * tolerance and moving[t]:
                converged[first + t] = True
                moving[t] = 0.0
            elif not change[t] < 1e2:
                moving[t] = 0.0
            busy |= moving[t] > 0.0
        if not busy:
            break
    for i in range(size):
        row = voltage[i, first:last]
        for t in range(width):
            row[t] = complex(e[i, t], f[i, t])
