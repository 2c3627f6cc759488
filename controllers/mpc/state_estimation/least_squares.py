"""Weighted least squares on the loads, solved in the space of the readings, which are the fewer.

Vectors over loads hold the kW of all buses, and then their kvar.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from grid_models.arrays import Bools, Complexes, Floats

SOURCE_JUMP_PU = 0.02
LOAD_JUMPS = (10.0, 1e2, 1e3, 1e4, 1e5)
"""Factors on the variance of the loads that have no reading."""
# What each explanation of a poor fit must gain, in twice the log-likelihood. A real change is believed soonest.
LOAD_JUMP_PENALTY = 6.0
SOURCE_JUMP_PENALTY = 6.0
BAD_READING_PENALTY = 14.0
MOST_EXPLANATIONS = 6


def stacked(kva: Complexes) -> Floats:
    return np.concatenate([kva.real, kva.imag])


def as_kva(loads: Floats) -> Complexes:
    half = len(loads) // 2
    return loads[:half] + 1j * loads[half:]


@dataclass(frozen=True)
class LoadBelief:
    """Each load is `mean`, plus an error of its own with `variance`, plus `common` times one standard normal error."""

    mean: Floats
    variance: Floats
    common: Floats

    def given(self, readings: Floats, noise_variance: Floats) -> tuple[Self, float, float]:
        """After readings of the loads themselves, NaN where there is none. Also the common error's new moments."""
        read = ~np.isnan(readings)
        surprise = np.where(read, readings - self.mean, 0.0)
        weight = np.where(read, 1 / (self.variance + noise_variance), 0.0)
        left = 1 / (1 + float(weight @ self.common**2))
        shared = float(left * (weight * self.common) @ surprise)
        trust = self.variance * weight
        mean = self.mean + shared * self.common + trust * (surprise - shared * self.common)
        common = self.common * (1 - trust) * np.sqrt(left)
        return replace(self, mean=mean, variance=self.variance * (1 - trust), common=common), shared, left


@dataclass(frozen=True)
class LinearFit:
    """Readings of voltages and loadings, linear in the loads and in the parameters of the model's error."""

    innovation: Floats
    """`(rows,)`: the readings, less what is expected at the means of `loads` and of the parameters."""
    load_slopes: Floats
    """`(rows, loads)`."""
    parameter_slopes: Floats
    """`(rows, parameters)`. The first parameter is the source's voltage."""
    noise_variance: Floats
    loads: LoadBelief
    parameter_covariance: Floats
    bad: Bools
    """`(rows,)`: those that were set aside, by making their noise as large as their error."""
    penalty: float = 0.0
    """The sum of those of the explanations that it needed."""

    @cached_property
    def from_own(self) -> Floats:
        """`(rows, rows)`: the covariance that the loads' own errors give the readings."""
        return (self.load_slopes * self.loads.variance) @ self.load_slopes.T

    @cached_property
    def along_common(self) -> Floats:
        return self.load_slopes @ self.loads.common

    @cached_property
    def from_loads(self) -> Floats:
        return self.from_own + np.outer(self.along_common, self.along_common)

    @cached_property
    def covariance(self) -> Floats:
        """Of the innovation."""
        from_model = self.parameter_slopes @ self.parameter_covariance @ self.parameter_slopes.T
        return from_model + self.from_loads + np.diag(self.noise_variance)

    @cached_property
    def precision(self) -> Floats:
        return np.asarray(np.linalg.inv(self.covariance), np.float64)

    @cached_property
    def weighted(self) -> Floats:
        return self.precision @ self.innovation

    @property
    def misfit(self) -> float:
        """The least weighted sum of squares. If all is as assumed, it is chi-squared with a degree for each row."""
        return float(self.innovation @ self.weighted)

    @property
    def is_poor(self) -> bool:
        rows = len(self.innovation)
        return self.misfit > rows + 4 * np.sqrt(2 * rows) + 8

    @property
    def strain(self) -> float:
        """0 if the readings fit without any explanation."""
        return self.penalty + (self.misfit if self.is_poor else 0.0)

    @property
    def cost(self) -> float:
        """Minus twice the log-likelihood, apart from a constant."""
        return self.misfit + float(np.linalg.slogdet(self.covariance)[1])

    def explained(self, unread: Bools) -> Self:
        """While the fit is poor, allow for the likeliest cause: the `unread` loads or the source jumped, or bad data.

        The suspect among the readings is the one with the largest normalised residual.
        """
        fit = self
        for _ in range(MOST_EXPLANATIONS):
            if not fit.is_poor:
                break
            jumped = fit.parameter_covariance.copy()
            jumped[0, 0] += SOURCE_JUMP_PU**2
            errors = fit.weighted / np.diag(fit.precision)
            suspect = np.arange(len(errors)) == np.argmax(errors * fit.weighted)
            doubted = np.where(suspect, fit.noise_variance + errors**2, fit.noise_variance)
            options = [
                (SOURCE_JUMP_PENALTY, replace(fit, parameter_covariance=jumped)),
                (BAD_READING_PENALTY, replace(fit, noise_variance=doubted, bad=fit.bad | suspect)),
            ]
            for factor in LOAD_JUMPS if unread.any() and fit.loads is self.loads else ():
                loads = replace(fit.loads, variance=np.where(unread, factor, 1.0) * fit.loads.variance)
                options.append((LOAD_JUMP_PENALTY, replace(fit, loads=loads)))
            penalty, best = min(options, key=lambda option: option[0] + option[1].cost)
            if penalty + best.cost >= fit.cost:
                break
            fit = replace(best, penalty=fit.penalty + penalty)
        return fit

    def parameters(self, repeats: float) -> tuple[Floats, Floats]:
        """Their change, and their covariance after it.

        A load's error lasts for `repeats` readings, which must not count as that many independent ones.
        """
        across = self.parameter_covariance @ self.parameter_slopes.T
        gain = np.linalg.solve(self.covariance + (repeats - 1) * self.from_loads, across.T).T
        covariance = self.parameter_covariance - gain @ across.T
        return gain @ self.innovation, (covariance + covariance.T) / 2

    def load_change(self, residual: Floats) -> Floats:
        """`(loads, columns)`: the likeliest errors of the loads for residuals `(rows, columns)` of a known model."""
        weighted = np.linalg.solve(self.from_loads + np.diag(self.noise_variance), residual)
        own = self.loads.variance[:, None] * (self.load_slopes.T @ weighted)
        return own + np.outer(self.loads.common, self.along_common @ weighted)

    def load_errors(self, normal: Floats) -> Floats:
        """`(loads, draws)`: what the estimate may miss, from standard normal numbers `(1 + loads + rows, draws)`."""
        count = len(self.loads.mean)
        errors = np.outer(self.loads.common, normal[0]) + np.sqrt(self.loads.variance)[:, None] * normal[1 : count + 1]
        noise = np.sqrt(self.noise_variance)[:, None] * normal[count + 1 :][: len(self.innovation)]
        return errors - self.load_change(self.load_slopes @ errors + noise)
