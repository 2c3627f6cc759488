"""Exact derivatives of a three-phase flow, from one factorisation of its transposed Jacobian."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from grid_models.arrays import Complexes, Floats, Ints
from grid_models.power_flow.block_lu import substitute
from grid_models.power_flow.phases import laws
from grid_models.power_flow.phases.circuit import BASE_KVA

if TYPE_CHECKING:
    from grid_models.power_flow.phases.flow import PhaseFlow

WIDTH = 48


def sensitivities(
    flow: "PhaseFlow",
    slot: int,
    at: ArrayLike,
    *,
    buses: ArrayLike = (),
    ends: ArrayLike = (),
    unbalances: ArrayLike = (),
    directions: ArrayLike = (),
) -> Floats:
    """`(buses + ends + unbalances, 2, at)`. There is a direction for each end, and then for each unbalance."""
    network = flow.network
    layout = network.layout
    voltage = flow.voltage[:, slot]
    at, buses, ends, unbalances = (np.asarray(values, np.int64) for values in (at, buses, ends, unbalances))
    turned = sparse.diags_array(np.conj(np.asarray(directions, complex)))
    phasors = sparse.vstack([network.end_admittance[ends], _unbalance_gradients(flow, slot, unbalances)])
    # Each row changes by Re(gradient @ dV).
    gradients = sparse.vstack([_voltage_gradients(flow, slot, buses), turned @ phasors], "csr")

    draws = network.terminals.draws
    shares = sparse.diags_array(network.supplied[at] / BASE_KVA) @ draws.weights[at]
    incidence = _incidence(layout.row[draws.plus], layout.row[draws.minus], len(voltage))
    per_power = shares @ sparse.diags_array(_inverse(incidence @ voltage)) @ incidence
    factors = network.factorised(_transposed_jacobian(flow, slot))
    result = np.empty((gradients.shape[0], 2, len(at)))
    for first in range(0, len(result), WIDTH):
        rows = slice(first, first + WIDTH)
        gradient = gradients[rows].T.toarray(order="C")
        x = gradient.real.copy()
        y = -gradient.imag
        substitute(layout.pattern, factors, x, y)
        slopes = (per_power @ (x + 1j * y)).T
        result[rows, 0] = -slopes.real
        result[rows, 1] = slopes.imag
    return result


def _incidence(plus: Ints, minus: Ints, size: int) -> sparse.csr_array:
    """`(ports, rows)`: from the rows' voltages to those across the ports."""
    where = (np.column_stack([plus, minus]).ravel(), np.arange(0, 2 * len(plus) + 1, 2))
    return sparse.csr_array((np.tile([1.0, -1.0], len(plus)), *where), shape=(len(plus), size))


def _inverse(values: Complexes) -> Complexes:
    """0 where there is no voltage."""
    return np.divide(1, values, out=np.zeros_like(values), where=abs(values) > 1e-9)


def _voltage_gradients(flow: "PhaseFlow", slot: int, terminals: Ints) -> sparse.csr_array:
    network = flow.network
    gauges = network.terminals.gauges
    row = network.layout.row
    incidence = _incidence(row[gauges.plus], row[gauges.minus], len(row))
    across = incidence @ flow.voltage[:, slot]
    weights = sparse.diags_array(1.0 * network.supplied[terminals]) @ gauges.weights[terminals]
    return weights @ sparse.diags_array(abs(across) * _inverse(across)) @ incidence


def _unbalance_gradients(flow: "PhaseFlow", slot: int, rows: Ints) -> sparse.csr_array:
    voltage = flow.voltage[:, slot]
    if not len(rows):
        return sparse.csr_array((0, len(voltage)), dtype=complex)
    positive, negative = (sequence[rows] for sequence in flow.network.sequences)
    inverse = _inverse(positive @ voltage)
    ratio = sparse.diags_array(negative @ voltage * inverse)
    return sparse.diags_array(100 * inverse) @ (negative - ratio @ positive)


def _transposed_jacobian(flow: "PhaseFlow", slot: int) -> Floats:
    """Blocks of the currents out of the nodes, by the real and imaginary parts of their voltages."""
    network = flow.network
    layout = network.layout
    plus, minus, law, power, _ = flow.draws
    across = flow.voltage[plus, slot] - flow.voltage[minus, slot]
    size = np.maximum(abs(across), 1e-9)
    # The conjugate of the power that is drawn, and its slope by the size of the voltage.
    drawn, slope = (
        power[:, slot].real * factor.real - 1j * power[:, slot].imag * factor.imag
        for factor in laws.factors(network.terminals.laws[law], size)
    )
    # dI = direct * dU + mirrored * conj(dU)
    inverse = _inverse(across.conj())
    direct = slope / (2 * size)
    mirrored = direct * across * inverse - drawn * inverse**2
    block = np.column_stack(
        [(direct + mirrored).real, (mirrored - direct).imag, (direct + mirrored).imag, (direct - mirrored).real]
    )
    blocks = network.blocks()
    for rows, columns, sign in ((plus, plus, 1), (minus, minus, 1), (plus, minus, -1), (minus, plus, -1)):
        kept = (rows != layout.ground) & (columns != layout.ground)
        np.add.at(blocks, layout.entries(rows[kept], columns[kept]), sign * block[kept])
    return np.ascontiguousarray(blocks.take(layout.pattern.mirror, axis=0)[:, [0, 2, 1, 3]])
