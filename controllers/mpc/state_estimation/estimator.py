"""The estimator that carries what a few noisy meters show to the whole grid, and says how sure it is."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from controllers.formulation.limits.tightening import ConstraintTightening
from controllers.mpc.estimation import ACCEPTED_AFTER, LATER_MARGIN, Margin, Observation, note_set_aside
from controllers.mpc.state_estimation.least_squares import LoadBelief, as_kva, stacked
from controllers.mpc.state_estimation.model_error import ModelError
from controllers.mpc.state_estimation.snapshot import (
    ABSURD_PU,
    MOST_LOADINGS,
    MOST_VOLTAGES,
    GridReadingsWithNoise,
    Snapshot,
    current_weights,
    estimate_snapshot,
)
from controllers.mpc.state_estimation.variances import LearntVariance
from grid_models.arrays import Bools, Complexes, Floats
from grid_models.operating_limits import OperatingLimits
from grid_models.power_flow import Flow, Network
from grid_models.power_flow.phases import PhaseNetwork
from grid_models.state import State, Stateful

DEVIATIONS = 3.0
"""A margin holds this many standard deviations of the estimate."""
ASSUMED_VOLTAGE_NOISE = 0.002
ASSUMED_POWER_NOISE = 0.01
LEAST_VOLTAGE_NOISE = 1e-4
LEAST_LOADING_NOISE = 0.005
"""Even an exact meter differs by about this much from the corrected model."""
FIRST_CURRENT_DEVIATION = 0.01
UNLOADED_SHARE = 0.1
"""A bus without a profile is as uncertain as one with this share of the mean load."""
SURPRISE = 5.0
"""A power reading this many deviations from its profile is a real jump, unless voltages and loadings contradict it."""
MOST_SUSPECTS = 4
LOAD_ERROR_LASTS_S = 3600
DRAWS = 24
DRAW_SCALE = 0.01
"""Draws of the loads' errors are shrunk by this for their power flow, which is then linear in them."""
_ARRAYS = (
    "vm_pu",
    "deviation_pu",
    "_idle_pu",
    "_bias_pu",
    "_bias_percent",
    "_offset_pu",
    "_rejections",
    "_ever_read",
    "_load_variance_pu",
    "_load_variance_percent",
    "_load_variance_unbalance",
    "_current_factors",
    "_current_variance",
)


@dataclass(frozen=True)
class _Attempt:
    """An estimate from those power readings that are `read`."""

    read: Bools
    prior: LoadBelief
    common_mean: float
    common_variance: float
    """Of the loads' common error, after the power readings alone."""
    snapshot: Snapshot


class StateEstimator:
    """Weighted least squares, with the profiles as pseudo-measurements and a Kalman filter on the model's error.

    `voltage_noise` and `power_noise` are the meters' relative standard deviations, or None if they are not known.
    Unless it `learns_margins` from the forecast's errors, it keeps them only for its own uncertainty.
    """

    def __init__(
        self,
        network: Network,
        limits: OperatingLimits,
        step_s: int,
        voltage_noise: float | None = None,
        power_noise: float | None = None,
        learns_margins: bool = True,
    ) -> None:
        buses = len(network.buses)
        branches = len(network.branch_index)
        self._limits = limits
        self._learns_margins = learns_margins
        self._repeats = max(LOAD_ERROR_LASTS_S / step_s, 1.0)
        self._power_noise = ASSUMED_POWER_NOISE if power_noise is None else power_noise
        self.error = ModelError(network, step_s)
        least_noise = max(voltage_noise or 0.0, LEAST_VOLTAGE_NOISE)
        self._noise = LearntVariance(ASSUMED_VOLTAGE_NOISE if voltage_noise is None else least_noise, least_noise)
        self._own = LearntVariance(0.2, 0.01)
        self._common = LearntVariance(0.05, 0.002)
        """Of the loads, relative to their profiles."""
        self._drift = LearntVariance(1e-4 / np.sqrt(self._repeats), 2e-5 / np.sqrt(self._repeats))
        """Of the source's voltage in a step."""
        self._three_phase = network.unbalance_buses if isinstance(network, PhaseNetwork) else np.zeros(0, np.int64)
        self._margins = [Margin(size, step_s) for size in (buses, buses, branches, len(self._three_phase))]
        self.vm_pu = np.full(buses, np.nan)
        self.deviation_pu = np.full(buses, np.nan)
        """The estimate of the last interval that was read, and its standard deviation."""
        self._idle_pu = np.nan_to_num(network.solve(np.zeros((buses, 1), complex)).vm_pu[:, 0], nan=1.0)
        self._bias_pu = np.zeros(buses)
        self._bias_percent = np.zeros(branches)
        """What the loads without a meter add to the model, by differing from their profiles."""
        self._offset_pu = np.zeros(buses)
        """Of readings that nothing explains, but which have persisted."""
        self._rejections = np.zeros(buses, np.int64)
        self._ever_read = np.zeros(buses, bool)
        self._load_variance_pu = np.zeros(buses)
        self._load_variance_percent = np.zeros(branches)
        self._load_variance_unbalance = np.zeros(len(self._three_phase))
        self._current_factors = np.ones(2)
        """True currents over the model's: in the last interval, and once a limit is reached."""
        self._current_variance = np.full(1, FIRST_CURRENT_DEVIATION**2)
        """Of the latter."""

    def state(self) -> State:
        parts = [part.state() for part in self._parts()]
        return {"parts": parts, **{name: getattr(self, name) for name in _ARRAYS}}

    def restore(self, state: State) -> None:
        for name in _ARRAYS:
            setattr(self, name, state[name])
        for part, saved in zip(self._parts(), state["parts"], strict=True):
            part.restore(saved)

    def _parts(self) -> list[Stateful]:
        return [self.error, self._noise, self._own, self._common, self._drift, *self._margins]

    def corrected(self, flow: Flow) -> tuple[Floats, Floats]:
        """The voltages and loadings to expect where the model gives `flow`."""
        vm_pu, loading = self._without_model_error(flow)
        return vm_pu + self._bias_pu[:, None], loading + self._bias_percent[:, None]

    def _without_model_error(self, flow: Flow) -> tuple[Floats, Floats]:
        error_pu = self.error.gain[:, None] * (flow.vm_pu - self._idle_pu[:, None])
        vm_pu = flow.vm_pu + error_pu + (self.error.source_pu + self._offset_pu)[:, None]
        return vm_pu, flow.loading_percent * self._current_factors[0]

    def tightening(self) -> ConstraintTightening:
        """The bias is the model's error at the limit, not at the last load. So it holds when the load jumps."""
        limits = self._limits
        scale = 1 + self.error.gain
        shift_pu = self.error.source_pu + self._offset_pu + self._bias_pu
        biases = []
        variances = []
        for sign, limit in ((-1, limits.vm_min_pu), (1, limits.vm_max_pu)):
            rise_pu = (limit - self._idle_pu - shift_pu) / scale
            biases.append(sign * (limit - self._idle_pu - rise_pu))
            variances.append(self.error.variance(rise_pu) + self._load_variance_pu)
        biases.append(self._bias_percent + limits.max_loading_percent * (1 - 1 / self._current_factors[1]))
        variances.append(self._load_variance_percent + limits.max_loading_percent**2 * self._current_variance)
        parts = list(zip(biases, variances, self._margins[:3], (scale, scale, 1.0), strict=True))
        now, later = (
            [
                bias + np.hypot(DEVIATIONS * np.sqrt(variance), times * margin.value) / divisor
                for bias, variance, margin, divisor in parts
            ]
            for times in (1.0, LATER_MARGIN)
        )
        return ConstraintTightening(now, later, biases, self._unbalance_margins())

    def _unbalance_margins(self) -> Floats | None:
        """No meter reads the unbalance. It is taken to grow with the impedances, as a voltage drop does."""
        if (limit := self._limits.max_unbalance_percent) is None or not len(self._three_phase):
            return None
        scale = np.maximum(1 + self.error.gain[self._three_phase, None], 1.0)
        of_gain = self.error.variance(np.ones(len(self.vm_pu)))[self._three_phase]
        deviation = np.sqrt(self._load_variance_unbalance + limit**2 * of_gain)[:, None]
        margins = np.hypot(DEVIATIONS * deviation, np.outer(self._margins[3].value, [1.0, LATER_MARGIN]))
        return limit - np.maximum(limit - margins, 0.0) / scale

    def update(self, seen: Observation, notices: dict[str, str]) -> Complexes:
        """The uncontrolled power at each bus that has a power meter, and NaN at the others."""
        network = seen.network
        readings, usable = seen.usable_readings()
        self.error.age(self._drift.value)
        self.vm_pu = np.full(len(network.buses), np.nan)
        self.deviation_pu = self.vm_pu
        unknown = np.full(len(network.buses), complex(np.nan, np.nan))
        attempt = None
        if usable.any() or np.isfinite(seen.measurement.loading_percent).any():
            attempt = self._best_attempt(seen, usable)
        if attempt is None:
            note_set_aside(seen, readings, np.zeros_like(usable), notices)
            return unknown
        snapshot = attempt.snapshot
        self._learn_variances(attempt)
        self.error.mean = self.error.mean + snapshot.parameter_change
        self.error.covariance = snapshot.parameter_covariance
        usable[1:] = attempt.read.reshape(2, -1)
        self._ever_read = self._ever_read | usable[1:].any(axis=0)
        self._carry(seen, snapshot)
        usable[0] &= self._believed(snapshot, readings[0])
        note_set_aside(seen, readings, usable, notices)
        return np.where(self._ever_read & network.supplied, as_kva(snapshot.loads), unknown)

    def _best_attempt(self, seen: Observation, usable: Bools) -> _Attempt | None:
        """With all power readings, or without the most surprising ones if the rest then fits far better."""
        measurement = seen.measurement
        read = usable[1:].ravel()
        total = np.where(read, stacked(measurement.power_kva), 0.0)
        loads = total - stacked(seen.device_kva)
        noise_variance = (self._power_noise * total) ** 2
        prior = self._pseudo_measurements(seen)
        surprise = np.where(read, (loads - prior.mean) ** 2, 0.0)
        surprising = surprise > SURPRISE**2 * (prior.variance + prior.common**2 + noise_variance)
        loading = measurement.loading_percent
        readings = GridReadingsWithNoise(
            vm_pu=np.where(usable[0], measurement.vm_pu - self._offset_pu, np.nan),
            vm_variance=np.full(len(usable[0]), self._noise.value),
            loading_percent=np.where(loading < 1e4, loading, np.nan),
            loading_variance=(self._power_noise**2 + LEAST_LOADING_NOISE**2) * np.clip(loading, 10.0, 1e4) ** 2,
        )

        def attempt(kept: Bools) -> _Attempt | None:
            widened = replace(prior, variance=np.where(surprising & kept, surprise, prior.variance))
            belief, common_mean, common_variance = widened.given(np.where(kept, loads, np.nan), noise_variance)
            snapshot = estimate_snapshot(
                seen.network, seen.device_kva, belief, ~kept, readings, self.error, self._repeats
            )
            return None if snapshot is None else _Attempt(kept, prior, common_mean, common_variance, snapshot)

        best = attempt(read)
        suspects = np.argsort(-surprise * surprising, kind="stable")[: min(surprising.sum(), MOST_SUSPECTS)]
        for count in range(1, len(suspects) + 1):
            if best is not None and not best.snapshot.fit.strain:
                break
            other = attempt(read & ~np.isin(np.arange(len(read)), suspects[:count]))
            if other is not None and (best is None or other.snapshot.fit.strain < best.snapshot.fit.strain):
                best = other
        return best

    def _pseudo_measurements(self, seen: Observation) -> LoadBelief:
        size_kva = np.abs(seen.profile_kva)
        usual_kva = size_kva[size_kva > 0].mean() if size_kva.any() else 1.0
        size_kva = np.where(size_kva > 0, np.hypot(size_kva, usual_kva), UNLOADED_SHARE * usual_kva)
        profile = stacked(seen.profile_kva)
        # Reactive power is taken to vary half as much.
        variance = self._own.value * np.append(size_kva, size_kva / 2) ** 2
        return LoadBelief(profile, variance, np.sqrt(self._common.value) * profile)

    def _learn_variances(self, attempt: _Attempt) -> None:
        fit = attempt.snapshot.fit
        prior = attempt.prior
        weighted = fit.weighted
        precision = fit.precision
        left = attempt.common_variance
        common = attempt.common_mean + np.sqrt(left) * fit.along_common @ weighted
        self._common.learn(common**2, 1 - left + float(left * fit.along_common @ precision @ fit.along_common))
        own = attempt.snapshot.loads - prior.mean - common * prior.common
        directly = np.clip(1 - fit.loads.variance / prior.variance, 0.0, 1.0) @ attempt.read
        squares = np.minimum(own**2 / prior.variance, SURPRISE**2).sum()
        self._own.learn(squares, directly + (precision * fit.from_own).sum())
        source = fit.parameter_slopes[:, 0] * np.sqrt(self._drift.value)
        self._drift.learn((source @ weighted) ** 2, source @ precision @ source)
        rows = np.flatnonzero(~fit.bad[: len(attempt.snapshot.buses)])
        noise = fit.noise_variance[rows]
        self._noise.learn(float(noise @ weighted[rows] ** 2), float(noise @ np.diag(precision)[rows]))

    @cached_property
    def _normal(self) -> Floats:
        """The same draws in every step, so that the margins do not flicker."""
        rows = 1 + 2 * len(self.vm_pu) + MOST_VOLTAGES + MOST_LOADINGS
        return np.random.default_rng(0).standard_normal((rows, DRAWS))

    def _carry(self, seen: Observation, snapshot: Snapshot) -> None:
        """From the estimated loads to all voltages and loadings, with their bias and uncertainty."""
        estimate_kva = as_kva(snapshot.loads)
        # The forecast learns the metered loads. What the others add must come as a bias.
        learnt_kva = np.where(self._ever_read, estimate_kva, seen.profile_kva)
        drawn_kva = estimate_kva[:, None] + DRAW_SCALE * as_kva(snapshot.fit.load_errors(self._normal))
        cases = np.column_stack([estimate_kva, learnt_kva, seen.forecast_kva, drawn_kva, np.zeros_like(estimate_kva)])
        devices = np.outer(seen.device_kva, np.arange(cases.shape[1]) < cases.shape[1] - 1)
        flow = seen.network.solve(cases, devices)
        if not flow.converged[0]:
            return
        self._idle_pu = np.where(np.isnan(flow.vm_pu[:, -1]), self._idle_pu, flow.vm_pu[:, -1])
        rise_pu = np.nan_to_num(flow.vm_pu[:, 0] - self._idle_pu)
        self._correct_currents(flow, rise_pu, current_weights(estimate_kva + seen.device_kva))
        vm_pu, loading = self._without_model_error(flow)
        error_pu = vm_pu[:, 0] - vm_pu[:, 2] - self._bias_pu
        error_percent = loading[:, 0] - loading[:, 2] - self._bias_percent
        unbalance = np.abs(flow.unbalance)
        errors = (-error_pu, error_pu, error_percent, unbalance[:, 0] - unbalance[:, 2])
        for margin, error in zip(self._margins, errors, strict=True) if self._learns_margins else ():
            margin.learn(error)
        self._bias_pu = np.nan_to_num(vm_pu[:, 0] - vm_pu[:, 1])
        self._bias_percent = np.nan_to_num(loading[:, 0] - loading[:, 1])
        self._load_variance_pu, self._load_variance_percent, self._load_variance_unbalance = (
            np.nan_to_num(np.mean((values[:, 3:-1] - values[:, :1]) ** 2, axis=1)) / DRAW_SCALE**2
            for values in (vm_pu, loading, unbalance)
        )
        self.vm_pu = vm_pu[:, 0]
        self.deviation_pu = np.sqrt(self._load_variance_pu + self.error.variance(rise_pu)) + 0 * self.vm_pu

    def _correct_currents(self, flow: Flow, rise_pu: Floats, weights: Floats) -> None:
        """The same power takes more current where voltages are lower than the model says."""
        limits = self._limits
        from_impedance = weights @ (self.error.gain * rise_pu)
        room_pu = np.where(rise_pu < 0, limits.vm_min_pu, limits.vm_max_pu) - self._idle_pu
        used = np.abs(rise_pu) / np.maximum(np.abs(room_pu), 0.01)
        share = max(flow.loading_percent[:, 0].max(initial=0.0) / limits.max_loading_percent, used.max(), 0.05)
        # Whether the limit will be reached by drawing or by feeding in is not known, unless it is near.
        at_limit = from_impedance / share if share > 0.5 else -abs(from_impedance) / share
        self._current_factors = np.clip(1 - self.error.source_pu - np.array([from_impedance, at_limit]), 0.5, 2.0)
        slopes = weights @ self.error.slopes(rise_pu / share)
        self._current_variance = np.full(1, max(slopes @ self.error.covariance @ slopes, 0.0))

    def _believed(self, snapshot: Snapshot, read_pu: Floats) -> Bools:
        """`(buses,)`: the voltage readings that were not set aside. One that persists becomes that bus's offset."""
        residual_pu = read_pu - self.vm_pu
        bad = np.zeros(len(read_pu), bool)
        bad[snapshot.buses] = snapshot.fit.bad[: len(snapshot.buses)]
        self._rejections = np.where(bad, self._rejections + 1, 0)
        recovered = bad & (np.abs(residual_pu + self._offset_pu) < np.abs(residual_pu) / 2)
        accepted = (recovered | (self._rejections > ACCEPTED_AFTER)) & np.isfinite(residual_pu)
        offset_pu = np.where(recovered, 0.0, np.where(accepted, self._offset_pu + residual_pu, self._offset_pu))
        self.vm_pu = self.vm_pu + offset_pu - self._offset_pu
        self._offset_pu = offset_pu
        self._rejections[accepted] = 0
        return (~bad | accepted) & ~(np.abs(residual_pu) > ABSURD_PU)
