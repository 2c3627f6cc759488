"""The state estimator against pandapower's, and against grids whose truth is known."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pytest
from feeders import feeder
from pandapower.estimation import estimate

from controllers.mpc.estimation import ACCEPTED_AFTER, Estimator, Measurement, Observation
from controllers.mpc.state_estimation.choice import ChosenEstimator
from controllers.mpc.state_estimation.estimator import StateEstimator
from controllers.mpc.state_estimation.least_squares import LoadBelief, as_kva
from controllers.mpc.state_estimation.model_error import ModelError
from controllers.mpc.state_estimation.snapshot import GridReadingsWithNoise, estimate_snapshot
from grid_models.grids import load_grid
from grid_models.operating_limits import OperatingLimits

LIMITS = OperatingLimits(0.95, 1.05, 100)
COUNT = 32
ENDS = [16, 31]
PROFILE = np.r_[0, 0, np.full(COUNT - 2, 1.5 + 0.3j)]


@cache
def village(lengths=1.0, source_pu=1.0, seed=None):
    """Two streets of 15 houses. With a `seed`, each cable's length is wrong by up to 30 % of its own."""
    net = pp.create_empty_network()
    pp.create_buses(net, COUNT, [20.0] + [0.4] * (COUNT - 1))
    pp.create_ext_grid(net, 0, source_pu)
    pp.create_transformer_from_parameters(net, 0, 1, 0.25, 20.0, 0.4, 1.3 * lengths, 4.0 * lengths, 0.2, 0.3)
    km = 0.03 * lengths * (1 if seed is None else np.random.default_rng(seed).uniform(0.7, 1.3, COUNT - 2))
    pp.create_lines(net, [1, *range(2, 16), 1, *range(17, 31)], range(2, COUNT), km, "NAYY 4x150 SE")
    return load_grid(net).network()


def observe(true, rng, device_kw=0.0, loads=PROFILE, buses=ENDS, noise=0.002, powers=True):
    """What meters at `buses` read of the `true` network, for a controller that believes in `village()`."""
    device_kva = device_kw * (PROFILE != 0) + 0j
    vm_pu = true.solve(loads[:, None], device_kva[:, None]).vm_pu[:, 0]
    measurement = Measurement.none(true)
    measurement.vm_pu[buses] = (vm_pu * (1 + noise * rng.standard_normal(COUNT)))[buses]
    measurement.expected[0, buses] = True
    if powers:
        measurement.power_kva[buses] = (loads + device_kva)[buses]
    return Observation(0, village(), measurement, device_kva, PROFILE, PROFILE, PROFILE), vm_pu


def wls(noise=0.002):
    return StateEstimator(village(), LIMITS, 900, noise, 0.01)


def chosen():
    return ChosenEstimator(None, Estimator(village(), 900, False), lambda: StateEstimator(village(), LIMITS, 900))


@pytest.mark.filterwarnings("ignore:::pandapower.estimation.ppc_conversion")
@pytest.mark.parametrize("meshed", [False, True])
def test_one_interval_gives_the_state_of_pandapowers_estimator(meshed):
    rng = np.random.default_rng(3)
    net = feeder(load_kw=8.0)
    net.trafo.shift_degree = 0.0
    if meshed:
        pp.create_line(net, 14, 23, 0.15, "NAYY 4x50 SE")
    network = load_grid(net).network()
    true = copy.deepcopy(net)
    true.load.p_mw *= rng.uniform(0.6, 1.7, 5)
    pp.runpp(true, numba=False)
    pseudo = np.r_[0, 0, [8.0] * 5, 0, 0, [2.0] * 5]
    deviation = np.r_[0.01, 0.01, [3.0] * 5, 0.01, 0.01, [1.0] * 5]
    power = np.full(14, np.nan)
    power[3] = 1e3 * true.res_bus.p_mw[13] + 0.1
    vm_pu = np.full(7, np.nan)
    vm_pu[[1, 4, 6]] = true.res_bus.vm_pu[[11, 14, 23]] + 0.001 * rng.standard_normal(3)
    loading = np.full(len(network.branch_index), np.nan)
    loading[0] = true.res_line.loading_percent[0] + 0.2

    pp.create_measurement(net, "v", "bus", 1.0, 1e-5, 5)
    for at, bus in list(enumerate(net.bus.index))[1:]:
        mean = pseudo[at]
        spread = deviation[at]
        if bus == 13:  # pandapower takes one power for a bus, so it gets the two as their weighted mean.
            spread = (spread**-2 + 0.2**-2) ** -0.5
            mean = spread**2 * (mean / deviation[at] ** 2 + power[3] / 0.2**2)
        pp.create_measurement(net, "p", "bus", mean / 1e3, spread / 1e3, bus)
        pp.create_measurement(net, "q", "bus", pseudo[7 + at] / 1e3, deviation[7 + at] / 1e3, bus)
        if np.isfinite(vm_pu[at]):
            pp.create_measurement(net, "v", "bus", vm_pu[at], 0.001, bus)
    ka = net.line.max_i_ka[0] / 100
    pp.create_measurement(net, "i", "line", loading[0] * ka, 0.5 * ka, 0, side="from")
    pp.runpp(net, numba=False)
    assert estimate(net, init="results", tolerance=1e-9, zero_injection=None)

    error = ModelError(network, 900)
    error.covariance *= 0
    belief = LoadBelief(pseudo, deviation**2, np.zeros(14)).given(power, np.full(14, 0.2**2))[0]
    readings = GridReadingsWithNoise(vm_pu, np.full(7, 0.001**2), loading, np.full(len(loading), 0.5**2))
    snapshot = estimate_snapshot(network, np.zeros(7, complex), belief, np.isnan(power), readings, error, 1.0)
    ours = network.solve(as_kva(snapshot.loads)[:, None]).vm_pu[:, 0]
    assert np.abs(net.res_bus.vm_pu - net.res_bus_est.vm_pu).max() > 1e-3
    assert ours == pytest.approx(net.res_bus_est.vm_pu.to_numpy(), abs=1e-5)
    assert snapshot.loads[2:7] == pytest.approx(1e3 * net.res_bus_est.p_mw.to_numpy()[2:], abs=0.02)


def test_a_wrong_impedance_is_learnt_and_the_limit_holds_at_a_load_never_seen():
    rng = np.random.default_rng(0)
    true = village(1.25, seed=1)
    estimator = wls()
    before = estimator.tightening()
    for step in range(60):
        estimator.update(observe(true, rng, device_kw=step % 3)[0], {})
    assert 1 + estimator.error.gain[ENDS] == pytest.approx(1.25, abs=0.07)
    tightening = estimator.tightening()
    assert (tightening.now[0] - tightening.bias[0])[ENDS].max() < 0.3 * before.now[0][ENDS].min()
    devices = np.outer(PROFILE != 0, np.linspace(0, 8, 400)) + 0j
    loads = np.repeat(PROFILE[:, None], 400, axis=1)
    allowed = (village().solve(loads, devices).vm_pu >= 0.95 + tightening.now[0][:, None]).all(axis=0)
    assert 0.95 < true.solve(loads, devices).vm_pu[:, allowed].min() < 0.956


@pytest.mark.parametrize("seed", range(3))
def test_two_meters_correct_all_buses_and_the_stated_deviation_is_honest(seed):
    rng = np.random.default_rng(seed)
    estimator = wls(0.001)
    errors = []
    scores = []
    blind = []
    for step in range(80):
        loads = PROFILE * (1 + 0.4 * rng.standard_normal() + 0.7 * rng.standard_normal(COUNT))
        seen, vm_pu = observe(village(1.2, seed=seed), rng, step % 3, loads, noise=0.001)
        estimator.update(seen, {})
        errors.append(estimator.vm_pu - vm_pu)
        scores.append(errors[-1] / estimator.deviation_pu)
        blind.append(village().solve(PROFILE[:, None], seen.device_kva[:, None]).vm_pu[:, 0] - vm_pu)
    assert np.sqrt(np.mean(np.square(errors[20:]))) < 0.35 * np.sqrt(np.mean(np.square(blind[20:])))
    assert 0.5 < np.sqrt(np.mean(np.square(scores[20:]))) < 1.5


@pytest.mark.parametrize("change", ["source", "load"])
def test_a_real_jump_is_followed_at_once(change):
    rng = np.random.default_rng(0)
    estimator = wls()
    buses = [1, 8, 16, 24, 31]
    for _ in range(30):
        estimator.update(observe(village(), rng, buses=buses)[0], {})
    loads = PROFILE + 50.0 * (np.arange(COUNT) == 12) * (change == "load")
    seen, vm_pu = observe(village(source_pu=1.03 if change == "source" else 1.0), rng, loads=loads, buses=buses)
    notices = {}
    estimator.update(seen, notices)
    assert not notices
    assert np.abs(vm_pu - village().solve(PROFILE[:, None]).vm_pu[:, 0]).max() > 0.025
    assert estimator.vm_pu == pytest.approx(vm_pu, abs=0.005)


@pytest.mark.parametrize(
    ("field", "value"), [("vm_pu", v) for v in (np.nan, 0.5, 230.0, 1.04)] + [("power_kva", v) for v in (1e9, -400, 90)]
)
def test_one_bad_reading_is_set_aside(field, value):
    rng = np.random.default_rng(0)
    estimator = wls()
    for step in range(12):
        seen, vm_pu = observe(village(), rng, buses=list(range(0, COUNT, 2)))
        seen.measurement.expected[1] = seen.measurement.expected[0]
        if step == 9:
            getattr(seen.measurement, field)[12] = value
        notices = {}
        estimator.update(seen, notices)
        assert ("bus 12" in notices.get("measurement", "")) == bool(notices) == (step == 9)
        assert estimator.vm_pu == pytest.approx(vm_pu, abs=0.002)


@pytest.mark.parametrize("new", [chosen, lambda: wls(0.0)])
def test_a_reading_that_persists_is_accepted_in_the_end(new):
    rng = np.random.default_rng(0)
    estimator = new()
    rejected = []
    for step in range(12):
        seen = observe(village(), rng, buses=list(range(COUNT)), noise=0.0)[0]
        seen.measurement.vm_pu[0] = 1.03 if step >= 2 else 1.0
        notices = {}
        estimator.update(seen, notices)
        rejected += [step] * bool(notices)
    assert rejected == list(range(2, 2 + ACCEPTED_AFTER))
    assert estimator.vm_pu[0] == pytest.approx(1.03, abs=1e-4)
    assert estimator.tightening().now[1][0] == pytest.approx(0.03, abs=0.005)


@pytest.mark.parametrize("powers", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_exact_readings_of_a_wrong_model_are_no_scatter_and_noisy_ones_are(seed, powers):
    rng = np.random.default_rng(seed)
    estimator = chosen()

    def notices_at(noise):
        loads = PROFILE * (1 + rng.standard_normal(COUNT))
        notices = {}
        seen = observe(village(1.2, 1.01, seed), rng, rng.uniform(0, 3), loads, list(range(COUNT)), noise, powers)[0]
        estimator.update(seen, notices)
        return notices

    assert not any("noisy-readings" in notices_at(0.0) for _ in range(200))
    assert any("noisy-readings" in notices_at(0.002) for _ in range(5))
    resumed = chosen()
    resumed.restore(estimator.state())
    assert isinstance(resumed.active, StateEstimator)
    np.testing.assert_equal(resumed.tightening().now, estimator.tightening().now)
