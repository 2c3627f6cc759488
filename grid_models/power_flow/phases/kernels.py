"""The compiled loops of the three-phase flow: V <- V0 - Y^-1 A' conj(S / A V), with all slots side by side."""

import math

import numpy as np

from grid_models.arrays import Bools, Complexes, Floats, Ints
from grid_models.compiling import kernel, subroutine
from grid_models.power_flow.block_lu import Pattern, substitute

MOST_ITERATIONS = 300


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
    `idle` while nothing is drawn. `across` holds the ports' starting voltages, and gets the result, as do `current`
    and `converged`. The work arrays are `ports` (6, ports, width), `nodes` (2, rows, width) and `slots` (5, width):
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
    on_p = slots[3]
    on_q = slots[4]
    for d in range(count):
        for t in range(width):
            p[d, t] = power[d, first + t].real
            q[d, t] = power[d, first + t].imag
            e[d, t] = across[d, first + t].real
            f[d, t] = across[d, first + t].imag
    for t in range(width):
        moving[t] = 1.0
    for _ in range(MOST_ITERATIONS):
        for i in range(len(x)):
            for t in range(width):
                x[i, t] = 0.0
                y[i, t] = 0.0
        for d in range(count):
            for t in range(width):
                on_p[t] = 1.0
                on_q[t] = 1.0
            if law[d]:
                _apply_law(laws[law[d]], e[d], f[d], vm, on_p, on_q)
            for t in range(width):
                u = e[d, t]
                v = f[d, t]
                scale = 1.0 / (u * u + v * v + 1e-300)
                a = p[d, t] * on_p[t] * scale
                b = q[d, t] * on_q[t] * scale
                real[d, t] = a * u + b * v
                imaginary[d, t] = a * v - b * u
            for side in range(2):
                i = minus[d] if side else plus[d]
                sign = 1.0 if side else -1.0
                for t in range(width):
                    x[i, t] += sign * real[d, t]
                    y[i, t] += sign * imaginary[d, t]
        substitute(pattern, factors, x, y)
        for t in range(width):
            change[t] = 0.0
        for d in range(count):
            i = plus[d]
            k = minus[d]
            idle_e = idle[d].real
            idle_f = idle[d].imag
            for t in range(width):
                real_step = idle_e + x[i, t] - x[k, t] - e[d, t]
                imaginary_step = idle_f + y[i, t] - y[k, t] - f[d, t]
                step = real_step * real_step + imaginary_step * imaginary_step
                largest = change[t]
                change[t] = step if (step > largest) | (step != step) else largest
        busy = False
        for t in range(width):
            if moving[t] and not tolerance * tolerance < change[t] < 1e2:
                converged[first + t] = change[t] < 1e2
                moving[t] = 0.0
            busy |= moving[t] > 0.0
        if not busy:
            break
        for d in range(count):
            i = plus[d]
            k = minus[d]
            idle_e = idle[d].real
            idle_f = idle[d].imag
            for t in range(width):
                e[d, t] += moving[t] * (idle_e + x[i, t] - x[k, t] - e[d, t])
                f[d, t] += moving[t] * (idle_f + y[i, t] - y[k, t] - f[d, t])
    for d in range(count):
        for t in range(width):
            across[d, first + t] = complex(e[d, t], f[d, t])
            current[d, first + t] = complex(real[d, t], imaginary[d, t])


@subroutine(error_model="numpy")
def _apply_law(table: Floats, e: Floats, f: Floats, vm: Floats, on_p: Floats, on_q: Floats) -> None:
    """Write the factors of one law, as `laws.piecewise` lays it out, at the voltages `e + jf`."""
    for t in range(len(vm)):
        vm[t] = math.sqrt(e[t] * e[t] + f[t] * f[t])
    for part in range(len(table)):
        above = table[part, 0]
        for first in range(1, 9, 4):
            out = on_p if first == 1 else on_q
            constant = table[part, first]
            linear = table[part, first + 1]
            square = table[part, first + 2]
            exponent = table[part, first + 3]
            for t in range(len(vm)):
                value = constant + vm[t] * (linear + vm[t] * square)
                out[t] = value if vm[t] > above else out[t]
            for t in range(len(vm) if exponent else 0):
                if vm[t] > above:
                    out[t] *= vm[t] ** exponent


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
