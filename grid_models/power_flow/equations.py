"""The nodal equations of one topology, in per unit, as the arrays that the compiled solvers read."""

from typing import NamedTuple

from grid_models.arrays import Bools, Complexes, Floats


class Equations(NamedTuple):
    """`admittance` (entries,) lies on the LU pattern; all else has a row per node.

    A node draws `own + device + (own + generation) * (i * (vm - 1) + z * (vm**2 - 1))`, for P and Q apart, where
    `dependence` (nodes, 4) holds i and z of P, then of Q. Adding `generation` back exempts voltage-holding generators
    from the voltage dependence, as pandapower does. `flat` is the start, and holds the set voltages.
    """

    admittance: Complexes
    slack: Bools
    voltage_controlled: Bools
    flat: Complexes
    dependent: Bools
    dependence: Floats
    generation: Floats
