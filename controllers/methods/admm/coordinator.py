"""The grid's side of ADMM. It sees the limits, the objective and sums by node, and nothing of any device."""

import numpy as np

from controllers.formulation import duality
from controllers.formulation.limits.block_matrix import RowGroups
from controllers.formulation.problem import Problem
from controllers.methods.admm.active_set import solve_duals
from grid_models.arrays import Floats
from grid_models.compiling import kernel


class AdmmCoordinator:
    """Projects the totals onto the limits. The projection's multipliers give the prices of the next round.

    `weight`, `(ports,)`, is the sum of the ratings at each port. The *price adder*, `(ports, slots)`, is what the
    limits' multipliers and the objective's quadratic term add to its linear price.
    """

    def __init__(self, problem: Problem, weight: Floats) -> None:
        self.problem = problem
        self.objective = objective = problem.objective
        self.limits = problem.limits
        self.curvature = objective.curvature
        self.weight = weight
        self.quadratic_dual = np.zeros((self.curvature.shape[0], objective.price.shape[1]))
        """`Objective.quadratic_dual` at the projected totals."""
        self.ceiling = np.zeros(0)
        self._point = np.empty(objective.price.shape)
        self._gram: Floats = np.zeros((0, 0))
        self._factorised: tuple[Floats, float] = (np.zeros(0), 0.0)

    def price_adder(self) -> Floats:
        return duality.price_adder(self.problem, self.limits.multipliers, self.quadratic_dual)

    def project(self, totals: Floats, before: Floats, price_adder: Floats, penalty: float) -> Floats:
        """The next price adder: from the projection of the totals `before`, reflected in the agents' `totals`."""
        if self._factorised[0] is not self.limits.matrix or self._factorised[1] != penalty:
            self._factorise(penalty)
        point = self._point
        _reflect(totals, before, self._step_size, price_adder, point)
        if len(self._gram):
            solve_duals(
                self._system, self._rows.times(point) - self.limits.bound, self.ceiling, self.limits.multipliers
            )
        if not self.objective.linear:
            self.quadratic_dual = self._relax(self.curvature @ point) - self._yield @ self.limits.multipliers
        return self.price_adder()

    def _factorise(self, penalty: float) -> None:
        """Eliminate the curvature's multipliers, which are unbounded, and leave a dual in the rows' alone."""
        rows = self.limits.matrix
        curvature = self.curvature
        self._step_size = self.weight / penalty
        if self.objective.linear:
            self._rows = self.limits.groups
            same = self._factorised[0] is rows
            self._gram = self._gram * (self._factorised[1] / penalty) if same else self._rows.gram(self._step_size)
        else:
            self._relax = self.objective.relaxation(self._step_size)
            self._yield = self._relax(curvature @ (rows * self._step_size).T)
            self._rows = RowGroups(rows - (curvature.T @ self._yield).T)
            self._gram = (self._rows.matrix * self._step_size) @ rows.T
        compliance = self.limits.compliance
        self._system = self._gram if compliance is None else self._gram + np.diag(compliance)
        self._factorised = (rows, penalty)


@kernel(allocates=False)
def _reflect(totals: Floats, before: Floats, step_size: Floats, price_adder: Floats, point: Floats) -> None:
    for port in range(len(step_size)):
        for slot in range(point.shape[1]):
            point[port, slot] = 2 * totals[port, slot] - before[port, slot] + step_size[port] * price_adder[port, slot]
