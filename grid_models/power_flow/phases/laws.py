"""How the power of a grid's own loads and generators depends on the voltage across them."""

from collections.abc import Sequence

import numpy as np

from grid_models.arrays import Complexes, Floats

Polynomial = tuple[float, float, float]
"""The shares of constant power, constant current and constant impedance."""
Law = tuple[float, ...]
"""The factors on P and on Q as functions of the per-unit voltage, made by `piecewise`."""

POWER: Polynomial = (1.0, 0.0, 0.0)
IMPEDANCE: Polynomial = (0.0, 0.0, 1.0)
RANGES = 4
COLUMNS = 9
"""Of each range: the voltage above which it applies, then for P and for Q a polynomial and an extra exponent."""


def piecewise(
    ranges: Sequence[tuple[float, Polynomial, Polynomial]],
    rated_pu: float = 1.0,
    exponents: tuple[float, float] = (0.0, 0.0),
) -> Law:
    """A law from up to four rising `ranges`, each with its lowest voltage and the polynomials of P and Q.

    Voltages are in units of `rated_pu`. In the third range, the factors are also multiplied by v ** `exponents`.
    """
    table = np.zeros((RANGES, COLUMNS))
    table[:, 0] = np.inf
    for number, (above, p, q) in enumerate(ranges):
        table[number, 0] = above * rated_pu if number else -1.0
        for first, shares, exponent in zip((1, 5), (p, q), exponents if number == 2 else (0.0, 0.0), strict=True):
            table[number, first : first + 3] = np.array(shares) / rated_pu ** (np.arange(3) + exponent)
            table[number, first + 3] = exponent
    return tuple(table.ravel().tolist())


CONSTANT_POWER = piecewise([(0.0, POWER, POWER)])
CONSTANT_IMPEDANCE = piecewise([(0.0, IMPEDANCE, IMPEDANCE)])


def as_table(laws: Sequence[Law]) -> Floats:
    """`(laws, RANGES, COLUMNS)`."""
    return np.array(laws).reshape(-1, RANGES, COLUMNS)


def factors(tables: Floats, vm_pu: Floats) -> tuple[Complexes, Complexes]:
    """The factors of each of `tables` at its own voltage, and their slopes. P's are real and Q's imaginary."""
    applies = RANGES - 1 - (vm_pu[:, None] > tables[:, ::-1, 0]).argmax(axis=1)
    terms = tables[np.arange(len(tables)), applies, 1:].reshape(-1, 2, 4)
    powers = np.arange(3) + terms[:, :, 3:]
    parts = terms[:, :, :3] * vm_pu[:, None, None] ** powers
    as_complex = np.array([1, 1j])
    return parts.sum(axis=2) @ as_complex, (powers * parts).sum(axis=2) @ as_complex / vm_pu
