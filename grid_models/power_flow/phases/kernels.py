"""The compiled loops of the three-phase flow: V <- V0 - Y^-1 A' conj(S / A V), with all slots side by side."""

import math

import numpy as np

from grid_models.arrays import Bools, Complexes, Floats, Ints
from grid_models.compiling import kernel, subroutine
from grid_models.power_flow.block_lu import Pattern, substitute

MOST_ITERATIONS = 300
DIVERGED_PU = 10.0


@kernel(allocates=False)
def mark_ancestors(pattern: Pattern, inside: Bools) -> None:
    """Add to `inside` every row that its rows reach in the upper factor."""
    for i in range(len(inside)):
        if inside[i] and pattern.diagonal[i] + 1 < pattern.starts[i + 1]:
            inside[pattern.columns[pattern.diagonal[i] + 1]] = True


@kernel(allocates=False)
def mark_nonzero(values: Floats, used: Bools) -> None:
    """Set `used` for each row of `values` that is not all zero. NaN counts."""
    for i in range(len(values)):
        found = False
        for t in range(values.shape[1]):
            found |= values[i, t] != 0.0
        used[i] = found


@kernel(allocates=False, error_model="numpy", nogil=True)
def iterate(
    pattern: Pattern,
    factors: Floats,
    plus: Ints,
    minus: Ints,
    law: Ints,
    laws: Floats,
    idle: Complexes,
    power: Complexes,
    tolerance: float,
    first: int,
    ports: Floats,
    nodes: Floats,
    slots: Floats,
    across: Complexes,
    current: Complexes,
    converged: Bools,
) -> None:
    """Solve as many slots from `first` as the work arrays have room for.

    Each port draws `power` (ports, slots) under its `law` between the rows `plus` and `minus`, and has the voltage
    `idle` while nothing is drawn. `across` holds the ports' starting voltages. The results go into `current`
    and `converged`. The work arrays are `ports` (6, ports, width), `nodes` (2, rows, width) and `slots` (3, width):
    real and imaginary parts are apart so that the loops over slots vectorise. A slot is frozen once it has converged.
    """
    _, count, width = ports.shape
    p = ports[0]
    q = ports[1]
    e = ports[2]
    f = ports[3]
    real = ports[4]
    imaginary = ports[5]
    x = nodes[0]
    y = nodes[1]
    change = slots[0]
    moving = slots[1]
    vm = slots[2]
    for d in range(count):
        for t in range(width):
            p[d, t] = power[d, first + t].real
            q[d, t] = power[d, first + t].imag
            e[d, t] = across[d, first + t].real
            f[d, t] = across[d, first + t].imag
    for t in range(width):
        moving[t] = 1.0
    busy = True
    # The work is in loops over few arrays each. With more, the compiler cannot rule out overlaps, nor vectorise.
    for _ in range(MOST_ITERATIONS):
        for i in range(len(x)):
            for t in range(width):
                x[i, t] = 0.0
                y[i, t] = 0.0
        for d in range(count):
            _apply_law(laws[law[d]], e[d], f[d], p[d], q[d], vm, real[d], imaginary[d])
            _to_current(e[d], f[d], real[d], imaginary[d])
            _carry(real[d], x[plus[d]], x[minus[d]])
            _carry(imaginary[d], y[plus[d]], y[minus[d]])
        if not busy:
            break
        substitute(pattern, factors, x, y)
        for t in range(width):
            change[t] = 0.0
        for d in range(count):
            _move(idle[d].real, x[plus[d]], x[minus[d]], moving, e[d], change)
            _move(idle[d].imag, y[plus[d]], y[minus[d]], moving, f[d], change)
        busy = False
        for t in range(width):
            if moving[t] and not tolerance < change[t] < DIVERGED_PU:
                converged[first + t] = change[t] < DIVERGED_PU
                moving[t] = 0.0
            busy |= moving[t] > 0.0
    for d in range(count):
        for t in range(width):
            current[d, first + t] = complex(real[d, t], imaginary[d, t])


@subroutine(error_model="numpy")
def _apply_law(
    table: Floats, e: Floats, f: Floats, p: Floats, q: Floats, vm: Floats, drawn_p: Floats, drawn_q: Floats
) -> None:
    """Write the power that is drawn at the voltages `e + jf`, under one law as `laws.piecewise` lays it out."""
    for t in range(len(vm)):
        vm[t] = e[t] * e[t] + f[t] * f[t]
    # Mostly all slots lie in one range, and the others need no look.
    lowest = highest = 0
    for part in range(1, len(table)):
        above = table[part, 0] * table[part, 0]
        count = 0
        for t in range(len(vm)):
            count += vm[t] > above
        if count == 0:
            break
        highest = part
        lowest = part if count == len(vm) else lowest
    varies = lowest < highest
    for column in range(2, 5):
        varies |= (table[lowest, column] != 0.0) | (table[lowest, column + 4] != 0.0)
    if not varies:
        on_p = table[lowest, 1]
        on_q = table[lowest, 5]
        for t in range(len(vm)):
            drawn_p[t] = on_p * p[t]
            drawn_q[t] = on_q * q[t]
        return
    for t in range(len(vm)):
        vm[t] = math.sqrt(vm[t])
    for part in range(lowest, highest + 1):
        _apply_range(table[part], 1, vm, p, drawn_p)
        _apply_range(table[part], 5, vm, q, drawn_q)


@subroutine(inline=True, error_model="numpy")
def _apply_range(row: Floats, first: int, vm: Floats, rated: Floats, drawn: Floats) -> None:
    above = row[0]
    constant = row[first]
    linear = row[first + 1]
    square = row[first + 2]
    exponent = row[first + 3]
    for t in range(len(vm)):
        value = rated[t] * (constant + vm[t] * (linear + vm[t] * square))
        kept = drawn[t]
        drawn[t] = kept if vm[t] <= above else value
    for t in range(len(vm) if exponent else 0):
        if vm[t] > above:
            drawn[t] *= vm[t] ** exponent


@subroutine(inline=True, error_model="numpy")
def _to_current(e: Floats, f: Floats, real: Floats, imaginary: Floats) -> None:
    """Overwrite a power with its current at the voltage `e + jf`."""
    for t in range(len(e)):
        u = e[t]
        v = f[t]
        scale = 1.0 / (u * u + v * v + 1e-100)
        a = real[t] * scale
        b = imaginary[t] * scale
        real[t] = a * u + b * v
        imaginary[t] = a * v - b * u


@subroutine(inline=True)
def _carry(current: Floats, source: Floats, sink: Floats) -> None:
    for t in range(len(current)):
        source[t] -= current[t]
        sink[t] += current[t]


@subroutine(inline=True)
def _move(idle: float, high: Floats, low: Floats, moving: Floats, across: Floats, change: Floats) -> None:
    """Take one part of a port's new voltage, and keep the largest `change` of each slot. NaN is the largest."""
    for t in range(len(across)):
        step = idle + high[t] - low[t] - across[t]
        across[t] += moving[t] * step
        size = abs(step)
        largest = change[t]
        change[t] = size if (size > largest) | (size != size) else largest


@kernel(allocates=False, error_model="numpy", nogil=True)
def node_voltages(
    pattern: Pattern,
    factors: Floats,
    plus: Ints,
    minus: Ints,
    current: Complexes,
    idle: Complexes,
    first: int,
    nodes: Floats,
    voltage: Complexes,
) -> None:
    """Write the voltage of every row, in as many slots from `first` as `nodes` (2, rows, width) has room for."""
    _, size, width = nodes.shape
    x = nodes[0]
    y = nodes[1]
    for i in range(size):
        for t in range(width):
            x[i, t] = 0.0
            y[i, t] = 0.0
    for d in range(len(plus)):
        for side in range(2):
            i = minus[d] if side else plus[d]
            sign = 1.0 if side else -1.0
            for t in range(width):
                x[i, t] += sign * current[d, first + t].real
                y[i, t] += sign * current[d, first + t].imag
    substitute(pattern, factors, x, y)
    for i in range(size):
        row = voltage[i, first : first + width]
        for t in range(width):
            row[t] = complex(idle[i].real + x[i, t], idle[i].imag + y[i, t])


@kernel(allocates=False, error_model="numpy")
def port_magnitudes(voltage: Complexes, plus: Ints, minus: Ints, out: Floats) -> None:
    for d in range(len(plus)):
        high = voltage[plus[d]]
        low = voltage[minus[d]]
        for t in range(len(high)):
            u = high[t].real - low[t].real
            v = high[t].imag - low[t].imag
            out[d, t] = math.sqrt(u * u + v * v)


def used_rows(values: Complexes) -> Bools:
    used = np.empty(len(values), bool)
    mark_nonzero(values.view(float), used)
    return used
