"""The grid's side of ADMM. It sees the limits, the objective and sums by node, and nothing of any device."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from controllers.formulation import duality
from controllers.formulation.limits.block_matrix import RowGroups
from controllers.formulation.limits.damping import Damping
from controllers.formulation.problem import Problem
from controllers.methods.admm.active_set import solve_duals
from controllers.methods.admm.balances import Balances
from grid_models.arrays import Floats
from grid_models.compiling import kernel


class AdmmCoordinator:
    """Projects the totals onto the limits. The projection's multipliers give the prices of the next round.

    `weight`, `(ports,)`, is the sum of the ratings at each port. The *price adder*, `(ports, slots)`, is what the
    limits' multipliers, the objective's quadratic term and the sites' meters add to its linear price. `totals` are
    those from which the agents start.
    """

    def __init__(self, problem: Problem, weight: Floats, totals: Floats) -> None:
        self.problem = problem
        self.objective = objective = problem.objective
        self.limits = problem.limits
        self.curvature = objective.curvature
        self.weight = weight
        self.quadratic_dual = objective.quadratic_dual(totals)
        """`Objective.quadratic_dual` at the projected totals."""
        self._balances = (
            None if objective.meters is None else Balances(problem, objective.meters, weight, totals) or None
        )
        self.ceiling = np.zeros(0)
        self.damping: Damping | None = None
        self._point = np.empty(objective.price.shape)
        self._gram: Floats = np.zeros((0, 0))
        self._factorised: tuple[Floats, float] = (np.zeros(0), 0.0)

    @property
    def duals(self) -> Floats:
        return self.objective.duals(self.quadratic_dual)

    @property
    def least_penalty(self) -> float:
        """The damping enters by its gradient, which is stable only while the penalty is above its stiffness."""
        return 0.0 if self.damping is None else 2 * float(self.damping.stiffness.max())

    @property
    def meter_residual(self) -> float:
        """The meters' part of the squared length of the last step."""
        return 0.0 if self._balances is None else self._balances.residual

    def imbalance_cost(self, totals: Floats, penalty: float) -> float:
        """The part of the gap that comes from meters whose balances are off. A higher penalty closes it sooner.

        The rest of the meters' part comes from prices that overshoot while devices are still moving.
        """
        if self._balances is None:
            return 0.0
        return self._balances.meters.mispricing(
            self._balances.marginal_costs(penalty), totals, self.problem.power_bounds
        )

    def meters_moved(self) -> tuple[float, float]:
        """Their part of the weighted squares of how far the powers and the prices are from the anchor."""
        return (0.0, 0.0) if self._balances is None else self._balances.moved()

    def restart(self, penalty: float) -> None:
        if self._balances is not None:
            self._balances.restart(penalty)

    def price_adder(self) -> Floats:
        return duality.price_adder(self.problem, self.limits.multipliers, self.duals)

    def reprice(self, multipliers: Floats, duals: Floats) -> None:
        """Go on from other multipliers and `duals`, at the next restart."""
        factors = self.curvature.shape[0]
        self.limits.multipliers[:] = multipliers
        self.quadratic_dual = duals[:factors]
        if self._balances is not None:
            self._balances.reprice(duals[factors:])

    def project(
        self, totals: Floats, before: Floats, price_adder: Floats, penalty: float, halpern_weight: float
    ) -> Floats:
        """The next price adder: from the projection of the totals `before`, reflected in the agents' `totals`."""
        if self._factorised[0] is not self.limits.matrix or self._factorised[1] != penalty:
            self._factorise(penalty)
        point = self._point
        _reflect(totals, before, self._step_size, price_adder, point)
        if self.damping is not None:
            pull = self.damping.gradient(totals)
            point -= self._step_size[:, None] * pull
        if self._balances is not None:
            self._balances.project(point, penalty)
        if len(self._gram):
            solve_duals(
                self._system, self._rows.times(point) - self.limits.bound, self.ceiling, self.limits.multipliers
            )
        if not self.objective.linear:
            self.quadratic_dual = self._relax(self.curvature @ point) - self._yield @ self.limits.multipliers
        adder = self.limits.groups.transposed_times(self.limits.multipliers)
        if not self.objective.linear:
            adder += self.curvature.T @ self.quadratic_dual
        if self.damping is not None:
            adder += pull
        if self._balances is not None:
            self._balances.advance(adder, penalty, halpern_weight)
        return adder

    def _factorise(self, penalty: float) -> None:
        """Eliminate the unbounded multipliers, of the balances and the curvature, to leave a dual in the rows'."""
        rows = self.limits.matrix
        curvature = self.curvature
        self._step_size = self.weight / penalty
        if self.objective.linear:
            self._rows = self.limits.groups
            same = self._factorised[0] is rows
            self._gram = self._gram * (self._factorised[1] / penalty) if same else self._linear_gram(penalty)
        else:
            step = self._step(penalty)
            yielded = step @ rows.T
            self._relax = self.objective.relaxation(step)
            self._yield = self._relax(curvature @ yielded)
            self._rows = RowGroups(rows - (curvature.T @ self._yield).T)
            self._gram = self._rows.matrix @ yielded
        compliance = self.limits.compliance
        self._system = self._gram if compliance is None else self._gram + np.diag(compliance)
        self._factorised = (rows, penalty)

    def _step(self, penalty: float) -> Any:
        """`(ports, ports)`, sparse: by how much the projected totals fall as a price rises."""
        return sp.diags_array(self._step_size) if self._balances is None else self._balances.yielding / penalty

    def _linear_gram(self, penalty: float) -> Floats:
        if self._balances is None:
            return self._rows.gram(self._step_size)
        if (yielding := self._balances.diagonal_yielding) is not None:
            return self._rows.gram(yielding / penalty)
        return self._rows.matrix @ (self._balances.yielding @ self._rows.matrix.T) / penalty


@kernel(allocates=False)
def _reflect(totals: Floats, before: Floats, step_size: Floats, price_adder: Floats, point: Floats) -> None:
    for port in range(len(step_size)):
        for slot in range(point.shape[1]):
            point[port, slot] = 2 * totals[port, slot] - before[port, slot] + step_size[port] * price_adder[port, slot]
