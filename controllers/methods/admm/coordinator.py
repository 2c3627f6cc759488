"""The grid's side of ADMM. It sees the limits, the objective and sums by node, and nothing of any device."""

import numpy as np
from numba import njit

from controllers.limits.row_groups import RowGroups
from controllers.limits.rows import Limits
from controllers.methods.admm.active_set import solve_duals
from controllers.objectives import Objective
from grid_models.arrays import Floats


class Coordinator:
    """Projects totals onto the limits, and prices the ports by how hard the limits push back.

    `weight`, `(ports,)`, is the sum of the ratings at each port. A *surcharge*, `(ports, slots)`, is what the limits
    and the objective's curvature add to the objective's own price.
    """

    def __init__(self, objective: Objective, limits: Limits, weight: Floats) -> None:
        self.objective, self.limits, self.curvature, self.weight = objective, limits, objective.curvature, weight
        self.pressure = np.zeros((self.curvature.shape[0], objective.price.shape[1]))
        """`Objective.pressure` at the projected totals."""
        self.ceiling, self._point = np.zeros(0), np.empty(objective.price.shape)
        self._gram: Floats = np.zeros((0, 0))
        self._factorised: tuple[Floats, float] = (np.zeros(0), 0.0)

    def surcharge(self) -> Floats:
        surcharge = self.limits.groups.transposed_times(self.limits.multipliers)
        return surcharge if self.objective.linear else surcharge + self.curvature.T @ self.pressure

    def project(self, totals: Floats, before: Floats, surcharge: Floats, penalty: float) -> Floats:
        """The next surcharge, for the totals `before` mirrored in the agents' `totals`."""
        if self._factorised[0] is not self.limits.matrix or self._factorised[1] != penalty:
            self._factorise(penalty)
        point = self._point
        _mirror(totals, before, self._give, surcharge, point)
        if len(self._gram):
            solve_duals(self._gram, self._rows.times(point) - self.limits.bound, self.ceiling, self.limits.multipliers)
        if not self.objective.linear:
            self.pressure = self._relax(self.curvature @ point) - self._yield @ self.limits.multipliers
        return self.surcharge()

    def rent(self) -> float:
        """What the dual function subtracts from the agents' least costs at the current surcharge."""
        priced = self.limits.multipliers > 0
        rent = float(self.limits.multipliers[priced] @ self.limits.bound[priced])
        return rent + 0.5 * self.objective.square(self.pressure) - self.objective.offset

    def _factorise(self, penalty: float) -> None:
        """Eliminate the curvature's multipliers, which are unbounded, and leave a dual in the rows' alone."""
        rows, curvature = self.limits.matrix, self.curvature
        self._give = self.weight / penalty
        if self.objective.linear:
            self._rows, same = self.limits.groups, self._factorised[0] is rows
            self._gram = self._gram * (self._factorised[1] / penalty) if same else self._rows.gram(self._give)
        else:
            self._relax = self.objective.relaxation(self._give)
            self._yield = self._relax(curvature @ (rows * self._give).T)
            self._rows = RowGroups(rows - (curvature.T @ self._yield).T)
            self._gram = (self._rows.matrix * self._give) @ rows.T
        self._factorised = (rows, penalty)


@njit(cache=True)
def _mirror(totals: Floats, before: Floats, give: Floats, surcharge: Floats, point: Floats) -> None:
    for port in range(len(give)):
        for slot in range(point.shape[1]):
            point[port, slot] = 2 * totals[port, slot] - before[port, slot] + give[port] * surcharge[port, slot]
