"""The state of one interval, by Gauss-Newton steps on the AC power flow and its sensitivities."""

from dataclasses import dataclass, replace

import numpy as np

from controllers.mpc.state_estimation.least_squares import LinearFit, LoadBelief, as_kva, stacked
from controllers.mpc.state_estimation.model_error import ModelError
from grid_models.arrays import Bools, Complexes, Floats, Ints
from grid_models.power_flow import Flow, Network

MOST_VOLTAGES = 160
MOST_LOADINGS = 40
"""The work grows with the cube of the readings. Of more, a spread of the voltages and the highest loadings are used."""
LEAST_LOADING_PERCENT = 1.0
"""A smaller current has no direction to speak of."""
ABSURD_PU = 0.2
MOST_ITERATIONS = 5
LINEAR_WITHIN_PU = 1e-3
LINEAR_WITHIN_PERCENT = 2.0


@dataclass(frozen=True)
class GridReadingsWithNoise:
    """By bus and by branch, with NaN where there is none. Each has the variance of its noise beside it."""

    vm_pu: Floats
    vm_variance: Floats
    loading_percent: Floats
    loading_variance: Floats


@dataclass(frozen=True)
class Snapshot:
    loads: Floats
    """The estimate of all that is drawn apart from the devices."""
    fit: LinearFit
    buses: Ints
    branches: Ints
    """Those of the fit's rows."""
    parameter_change: Floats
    parameter_covariance: Floats


def current_weights(kva: Complexes) -> Floats:
    """`(buses,)`: a current rises by the share by which the voltages fall, weighted like this."""
    return kva.real / max(float(np.abs(kva.real).sum()), 1e-9) * np.sign(kva.real.sum())


def estimate_snapshot(
    network: Network,
    device_kva: Complexes,
    loads: LoadBelief,
    unread: Bools,
    readings: GridReadingsWithNoise,
    error: ModelError,
    repeats: float,
) -> Snapshot | None:
    """None if the `loads` have no power flow solution. `unread` and `repeats` are as in `LinearFit`."""
    estimate = loads.mean
    devices = np.column_stack([device_kva, np.zeros_like(device_kva)])

    def solve(at: Floats) -> Flow:
        return network.solve(np.column_stack([as_kva(at), devices[:, 1]]), devices)

    flow = solve(estimate)
    if not flow.converged.all():
        return None
    buses, branches = _rows(flow, readings)
    for _ in range(MOST_ITERATIONS):
        fit = _linearised(flow, as_kva(estimate) + device_kva, buses, branches, loads, readings, error)
        fit = replace(fit, innovation=fit.innovation + fit.load_slopes @ (estimate - loads.mean)).explained(unread)
        change, covariance = fit.parameters(repeats)
        better = loads.mean + fit.load_change((fit.innovation - fit.parameter_slopes @ change)[:, None])[:, 0]
        moved = np.abs(fit.load_slopes @ (better - estimate))
        linear = (moved[: len(buses)] < LINEAR_WITHIN_PU).all() and (moved[len(buses) :] < LINEAR_WITHIN_PERCENT).all()
        if not linear and not (flow := solve(better)).converged.all():
            break
        estimate = better
        if linear:
            break
    return Snapshot(estimate, fit, buses, branches, change, covariance)


def _rows(flow: Flow, readings: GridReadingsWithNoise) -> tuple[Ints, Ints]:
    buses = np.flatnonzero(np.abs(readings.vm_pu - flow.vm_pu[:, 0]) < ABSURD_PU)
    if len(buses) > MOST_VOLTAGES:
        ranks = np.linspace(0, len(buses) - 1, MOST_VOLTAGES).astype(int)
        buses = buses[np.argsort(flow.vm_pu[buses, 0], kind="stable")[ranks]]
    modelled = flow.loading_percent[:, 0]
    branches = np.flatnonzero((readings.loading_percent >= 0) & (modelled > LEAST_LOADING_PERCENT))
    return buses, branches[np.argsort(-modelled[branches], kind="stable")[:MOST_LOADINGS]]


def _linearised(
    flow: Flow,
    kva: Complexes,
    buses: Ints,
    branches: Ints,
    loads: LoadBelief,
    readings: GridReadingsWithNoise,
    error: ModelError,
) -> LinearFit:
    """Around the first slot of `flow`, in which `kva` is drawn. Its second slot is the idle grid."""
    network = flow.network
    current = flow.current[:, 0]
    by_size = np.argsort(np.abs(current), kind="stable")
    worst_end = np.zeros(len(network.branch_index), np.int64)
    worst_end[network.end_branch[by_size]] = by_size
    ends = worst_end[branches]
    directions = np.exp(1j * np.angle(current[ends]))
    slopes = flow.sensitivities(0, np.arange(len(kva)), buses, ends, directions).reshape(-1, len(stacked(kva)))
    gain = error.gain
    slopes[: len(buses)] *= 1 + gain[buses, None]
    rise_pu = np.nan_to_num(flow.vm_pu[:, 0] - flow.vm_pu[:, 1])
    error_pu = error.source_pu + gain * rise_pu
    by_parameter = error.slopes(rise_pu)
    weights = current_weights(kva)
    loading = flow.loading_percent[branches, 0]
    expected = np.append((flow.vm_pu[:, 0] + error_pu)[buses], loading * (1 - weights @ error_pu))
    return LinearFit(
        innovation=np.append(readings.vm_pu[buses], readings.loading_percent[branches]) - expected,
        load_slopes=slopes,
        parameter_slopes=np.vstack([by_parameter[buses], -np.outer(loading, weights @ by_parameter)]),
        noise_variance=np.append(readings.vm_variance[buses], readings.loading_variance[branches]),
        loads=loads,
        parameter_covariance=error.covariance,
        bad=np.zeros(len(expected), bool),
    )
