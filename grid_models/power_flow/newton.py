"""Newton's method in polar form: for grids with voltage-holding generators, and slots too heavy for the fixed point."""

import math

import numpy as np

from grid_models.arrays import Bools, Complexes, Floats
from grid_models.compiling import kernel
from grid_models.power_flow.block_lu import Pattern, factorise, substitute
from grid_models.power_flow.equations import Equations

MOST_ITERATIONS = 25
# Below this, a change is rounding noise of an ill-conditioned grid once it stops shrinking.
NOISE_PU = 1e-8


@kernel(error_model="numpy")
def linearise(
    pattern: Pattern, equations: Equations, voltage: Complexes, own: Complexes, blocks: Floats, injected: Complexes
) -> None:
    """Fill `blocks` with the Jacobian of (P, Q) by (angle, relative magnitude), and `injected` with V conj(Y V).

    `own` (nodes,) is the voltage-dependent power at 1 pu. The row of a quantity that is held just states it.
    """
    starts, columns, diagonal, _ = pattern
    for i in range(len(voltage)):
        keep_p = 0.0 if equations.slack[i] else 1.0
        keep_q = 0.0 if equations.voltage_controlled[i] else 1.0
        total = 0j
        for ik in range(starts[i], starts[i + 1]):
            s = voltage[i] * (equations.admittance[ik] * voltage[columns[ik]]).conjugate()
            total += s
            blocks[ik, 0] = keep_p * s.imag
            blocks[ik, 1] = keep_p * s.real
            blocks[ik, 2] = -keep_q * s.real
            blocks[ik, 3] = keep_q * s.imag
        injected[i] = total
        slope_p = total.real
        slope_q = total.imag
        if equations.dependent[i]:
            vm = abs(voltage[i])
            shares = equations.dependence[i]
            slope_p += own[i].real * vm * (shares[0] + 2.0 * shares[1] * vm)
            slope_q += own[i].imag * vm * (shares[2] + 2.0 * shares[3] * vm)
        ii = diagonal[i]
        blocks[ii, 0] += 1.0 - keep_p - keep_p * total.imag
        blocks[ii, 1] += keep_p * slope_p
        blocks[ii, 2] += keep_q * total.real
        blocks[ii, 3] += 1.0 - keep_q + keep_q * slope_q


@kernel(error_model="numpy", nogil=True)
def iterate(
    pattern: Pattern,
    equations: Equations,
    drawn: Complexes,
    own: Complexes,
    tolerance: float,
    voltages: Complexes,
    converged: Bools,
) -> None:
    """Improve `voltages` (slots, nodes) in place. `drawn` is all power at 1 pu, `own` its voltage-dependent part."""
    slots, size = voltages.shape
    blocks = np.empty((len(pattern.columns), 4))
    injected = np.empty(size, np.complex128)
    x = np.empty((size, 1))
    y = np.empty((size, 1))
    for t in range(slots):
        voltage = voltages[t]
        before = math.inf
        converged[t] = False
        for _ in range(MOST_ITERATIONS):
            linearise(pattern, equations, voltage, own[t], blocks, injected)
            for i in range(size):
                p = injected[i].real + drawn[t, i].real
                q = injected[i].imag + drawn[t, i].imag
                if equations.dependent[i]:
                    vm = abs(voltage[i])
                    shares = equations.dependence[i]
                    p += own[t, i].real * (shares[0] * (vm - 1.0) + shares[1] * (vm * vm - 1.0))
                    q += own[t, i].imag * (shares[2] * (vm - 1.0) + shares[3] * (vm * vm - 1.0))
                x[i, 0] = p * (0.0 if equations.slack[i] else -1.0)
                y[i, 0] = q * (0.0 if equations.voltage_controlled[i] else -1.0)
            factorise(pattern, blocks)
            substitute(pattern, blocks, x, y)
            change = 0.0
            sound = True
            for i in range(size):
                turn = x[i, 0]
                growth = y[i, 0]
                sound &= -1.0 < growth < 10.0 and abs(turn) < 10.0
                change = max(change, abs(turn), abs(growth))
                voltage[i] *= complex(math.cos(turn), math.sin(turn)) * (1.0 + growth)
            if not sound:
                break
            if change <= tolerance or before / 2 < change < NOISE_PU:
                converged[t] = True
                break
            before = change
