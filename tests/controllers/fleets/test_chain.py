"""The one-state kernel against cvxpy."""

from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

from controllers.fleets import parts
from controllers.fleets.chain import make_chain
from controllers.fleets.chain_kernels import solve_chains

DEVICES = 12
SLOTS = 20
MISS_PRICE = 3.0


def batteries(rng):
    efficiency = rng.choice([0.8, 0.95, 1.0], DEVICES)
    shape = (DEVICES, SLOTS)
    return make_chain(
        rng.choice([0.0, 1.3, 4.0], DEVICES),
        -rng.choice([0.0, 0.6, 1.0, 1.0], shape),
        rng.choice([0.0, 0.5, 1.0, 1.0], shape),
        gain_up=efficiency,
        gain_down=1 / efficiency,
        wear_up=rng.choice([0.0, 0.02], DEVICES),
        wear_down=rng.choice([0.0, 0.1], DEVICES),
        floor=0.0,
        ceiling=4.0,
        low=rng.choice([0.0, 0.0, 0.0, 2.0, 4.0], shape),
        steepness=rng.choice([0.0, 2.0], DEVICES),
    )


def rooms(rng):
    keep = rng.choice([0.05, 0.7, 0.98], DEVICES)
    shape = (DEVICES, SLOTS)
    return make_chain(
        rng.uniform(-2, 2, DEVICES),
        rng.choice([0.0, 0.2], DEVICES),
        1.0,
        keep=keep,
        gain_up=rng.uniform(0.3, 2, DEVICES),
        drift=rng.uniform(-1, 0.2, shape),
        low=-0.5,
        high=rng.choice([-0.5, 0.5], shape),
        weight=rng.uniform(0.1, 2, shape),
        steepness=rng.choice([0.0, 2.0], DEVICES),
    )


def optimum(chain, prices, target, stiffness):
    def full(values):
        return np.broadcast_to(values.reshape(DEVICES, -1), (DEVICES, SLOTS))

    up, down, missed = (cp.Variable((DEVICES, SLOTS), nonneg=True) for _ in range(3))
    state = cp.Variable((DEVICES, SLOTS))
    x = up - down
    least = full(chain.least)
    most = full(chain.most)
    before = cp.multiply(full(chain.keep), cp.hstack([chain.start[:, None], state[:, :-1]]))
    gain = cp.multiply(full(chain.gain_up), up) - cp.multiply(full(chain.gain_down), down)
    depth = np.maximum(-least, 0)
    rules = [state == before + gain + full(chain.drift), x >= least, up <= most, down <= depth]
    rules += [cp.multiply(depth, up) + cp.multiply(most, down) <= depth * most]
    rules += [state >= full(chain.floor).clip(-99), state <= full(chain.ceiling).clip(max=99)]
    rules += [missed >= full(chain.low) - state, missed >= state - full(chain.high).clip(max=99)]
    harm = cp.multiply(full(chain.weight), missed + cp.multiply(full(chain.steepness) / 2, missed**2))
    wear = cp.multiply(full(chain.wear_up), up) + cp.multiply(full(chain.wear_down), down)
    cost = cp.sum(cp.multiply(prices, x) + wear + MISS_PRICE * harm) + stiffness / 2 * cp.sum_squares(x - target)
    return cp.Problem(cp.Minimize(cost), rules).solve(solver="CLARABEL"), x.value


@pytest.mark.parametrize("make", [batteries, rooms])
@pytest.mark.parametrize("seed", range(3))
def test_projection_and_best_response_are_exact(make, seed):
    rng = np.random.default_rng(seed)
    node = np.arange(DEVICES)
    chain = make(rng)
    prices = rng.normal(0.2, 1, (DEVICES, SLOTS)).round(1)
    target = rng.normal(size=(DEVICES, 1, SLOTS))
    out = np.zeros((DEVICES, 1, SLOTS))
    stiffness = 0.3 * 4**seed
    chain.prox(target, prices, node, np.full(DEVICES, stiffness), MISS_PRICE, out)
    assert out[:, 0] == pytest.approx(optimum(chain, prices, target[:, 0], stiffness)[1], abs=2e-3)
    least = chain.cheapest(prices, node, MISS_PRICE, out)
    assert least == pytest.approx(optimum(chain, prices, target[:, 0], 0.0)[0], rel=1e-6)
    assert chain.least_cost(prices, node, MISS_PRICE) == pytest.approx(least, rel=1e-9)
    if make is rooms:
        assert chain.cost(out[:, 0], MISS_PRICE) + np.vdot(prices, out[:, 0]) == pytest.approx(least)


def lossy_stores(rng, devices, slots):
    efficiency = rng.choice([0.9, 0.95, 1.0], devices)
    limit = rng.uniform(0.2, 1.5, (devices, 1)) * rng.choice([0.0, 1.0], (devices, slots), p=[0.05, 0.95])
    start = rng.choice([0.0, 1.3, 4.0], devices)
    low = np.zeros((devices, slots))
    low[:, -1] = start
    gains = {"gain_up": efficiency, "gain_down": 1 / efficiency}
    return make_chain(
        start, -limit, limit, **gains, wear_down=rng.choice([0, 0.1], devices), floor=0, ceiling=4, low=low
    )


def heated_rooms(rng, devices, slots):
    drift = rng.uniform(-0.3, -0.05, (devices, 1)) + rng.normal(0, 0.02, (devices, slots))
    return make_chain(
        rng.uniform(-0.5, 0.5, devices),
        rng.choice([0.0, 1.0], (devices, slots), p=[0.98, 0.02]),
        1.0,
        keep=rng.uniform(0.8, 1.0, devices),
        gain_up=rng.uniform(0.2, 0.6, devices),
        drift=drift,
        low=-0.5,
        high=rng.choice([-0.5, 0.5, 1.0, 1.5], devices),
        weight=rng.choice([0.01, 1, 10, 10], devices),
        steepness=2.0,
    )


@pytest.mark.parametrize("make", [lossy_stores, heated_rooms])
@pytest.mark.parametrize("scale", [1.0, 1e10])
@pytest.mark.parametrize("seed", range(4))
def test_quick_kernels_agree_with_the_full_one_as_prices_move(make, scale, seed):
    rng = np.random.default_rng(seed)
    devices = 300
    slots = (1, 7, 30, 60)[seed]
    node = np.arange(devices)
    chain = make(rng, devices, slots)
    prices = rng.normal(0.8, 0.4, (devices, slots)).round(1)
    target = rng.normal(size=(devices, 1, slots))
    out, full = np.zeros((2, devices, 1, slots))
    stiffness = scale * 10 ** rng.uniform(-2, 1, devices)
    quick = 0
    for change in (0.0, 0.0, 0.001, 0.03, 0.3):
        prices += change * rng.normal(size=prices.shape)
        given = (target, scale * prices, node, stiffness, MISS_PRICE)
        solve_chains(chain, node, *given, full)
        quick += devices - len(chain.quick_prox(node, *given, out.copy()))
        chain.prox(*given, out)
        assert out == pytest.approx(full, abs=1e-7)
        least = chain.cheapest(scale * prices, node, MISS_PRICE, full)
        assert chain.least_cost(scale * prices, node, MISS_PRICE) == pytest.approx(least, rel=1e-9, abs=1e-9 * scale)
    if scale == 1:
        assert quick > devices
        assert len(chain.quick_least_cost(node, prices, node, MISS_PRICE)[1]) < 0.8 * devices


def test_answers_do_not_depend_on_the_number_of_threads(monkeypatch):
    rng = np.random.default_rng(0)
    chain = lossy_stores(rng, 1000, 24)
    node = np.arange(1000)
    prices = rng.normal(0.5, 0.5, (1000, 24))
    answers = []
    for count in (1, 3):
        with ThreadPoolExecutor(count) as pool:
            monkeypatch.setattr(parts, "thread_pool", lambda name, pool=pool: pool)
            out = np.zeros((1000, 1, 24))
            chain.prox(out.copy(), prices, node, np.ones(1000), MISS_PRICE, out)
            answers.append((out.tobytes(), chain.least_cost(prices, node, MISS_PRICE)))
    assert answers[0] == answers[1]
