"""A meter's cost, proximal step and conjugate, on seeded terms, against cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from controllers.formulation.sites.connections import ConnectionLimits
from controllers.formulation.sites.meters import SiteMeters
from controllers.methods.admm.balances import _meter_steps

SHAPE = (12, 8)


def seeded_meters(rng, relief):
    own_kw = rng.normal(1, 2, SHAPE)
    meters = SiteMeters(
        site=np.arange(SHAPE[0]),
        gather=sp.eye_array(SHAPE[0], format="csr"),
        own_kw=own_kw,
        own_cost=3.0,
        spread=rng.choice([0.0, 0.5, 2.0], SHAPE),
        demand_charge=rng.choice([0.0, 1.0, 8.0], SHAPE[0]),
        peak_kw=rng.choice([0.0, 2.0], SHAPE[0]),
        period=(np.arange(SHAPE[1]) >= rng.choice([5, 8], (SHAPE[0], 1))).astype(np.int64),
        limits=ConnectionLimits(rng.choice([0.0, 2.0, 4.0, np.inf], (2, *SHAPE)), own_kw),
        prices=np.zeros(SHAPE),
    )
    return meters.for_relief(rng.choice([1.0, np.inf], (2, *SHAPE)), 1.5) if relief else meters


@pytest.mark.parametrize("seed", range(4))
def test_the_step_and_the_conjugate_are_those_of_the_cost(seed):
    rng = np.random.default_rng(seed)
    meters = seeded_meters(rng, relief=seed == 3)
    device_kw = cp.Variable(SHAPE)
    cost, rules = meters.convex_model(device_kw)
    point = rng.normal(1, 5, SHAPE)
    step = rng.uniform(0.2, 3, SHAPE[0])
    distance = cp.sum((0.5 / step) @ cp.square(meters.own_kw + device_kw - point))
    cp.Problem(cp.Minimize(cost + distance), rules).solve(solver="CLARABEL")
    aim_kw = np.full((2, *SHAPE), np.inf) if meters.aim_kw is None else meters.aim_kw
    terms = (meters.spread, meters.limits.bound, aim_kw, meters.weight, meters.demand_charge, meters.peak_kw)
    net_kw = np.empty(SHAPE)
    _meter_steps(point, step, *terms, meters.period, net_kw)
    assert net_kw == pytest.approx(meters.own_kw + device_kw.value, abs=2e-3)
    assert meters.value(device_kw.value) == pytest.approx(cost.value, rel=1e-5)

    prices = rng.normal(0, 1.5, SHAPE) * rng.choice([0, 1, 1], SHAPE)
    least, most = -rng.uniform(0, 6, SHAPE), rng.uniform(0, 6, SHAPE)
    gain = cp.Problem(cp.Maximize(cp.vdot(prices, device_kw) - cost), [*rules, device_kw >= least, device_kw <= most])
    assert meters.conjugate(prices, np.zeros(SHAPE), (least, most)) == pytest.approx(
        gain.solve(solver="CLARABEL"), rel=1e-6
    )
