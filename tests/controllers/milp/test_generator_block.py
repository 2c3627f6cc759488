import itertools

import numpy as np
import pytest
from scipy.optimize import linprog

from controllers.milp.block import Block
from controllers.milp.generator import Generator, add_generator
from controllers.milp.highs import HighsModel
from grid_models.errors import InputError

SLOTS = 5


def random_unit(rng):
    outputs = 2 + np.cumsum([0, *rng.uniform(1, 3, rng.integers(0, 4))])
    costs = 3 + np.cumsum([0, *(np.diff(outputs) * np.sort(rng.uniform(1, 4, len(outputs) - 1)))])
    on = bool(rng.integers(2))
    return Generator(
        list(zip(outputs, costs, strict=True)),
        *rng.choice([0.7, 2.0, np.inf], 2),
        *rng.choice([2.0, 3.5, np.inf], 2),
        *rng.integers(1, 4, 2).tolist(),
        start_costs=[(1, 0.5), (2, 1.0), (4, 3.0)][: rng.integers(4)],
        stop_cost=rng.uniform(0, 1),
        on=on,
        since=int(rng.integers(1, 4)),
        output=on * rng.uniform(outputs[0], outputs[-1]),
    )


def by_enumeration(unit, price, reserve_price):
    """Every pattern of on and off, each with a linear programme in output above the minimum, reserve and cost."""
    best = np.inf
    eye = np.eye(SLOTS)
    none = np.zeros((SLOTS, SLOTS))
    slopes = unit.segments()[1]
    for pattern in itertools.product([False, True], repeat=SLOTS):
        runs = [(state, len(list(run))) for state, run in itertools.groupby([unit.on] * unit.since + list(pattern))]
        on = np.array(pattern)
        if any(length < (unit.min_up if state else unit.min_down) for state, length in runs[:-1]):
            continue
        if unit.on and not on[0] and unit.output > unit.stop_limit:
            continue
        top = np.where(np.r_[unit.on, on[:-1]], unit.most, min(unit.most, unit.start_limit))
        top = np.where(np.r_[on[1:], True], top, np.minimum(top, unit.stop_limit))
        step = eye - np.eye(SLOTS, k=-1)
        was = eye[0] * unit.on * (unit.output - unit.least)
        rows = [[eye, eye, none], [step, eye, none], [-step, none, none]] + [[s * eye, none, -eye] for s in slopes]
        sides = [on * (top - unit.least), min(unit.ramp_up, 99) + was, min(unit.ramp_down, 99) - was]
        sides += [
            np.full(SLOTS, s * (x - unit.least) - c + unit.curve[0][1])
            for s, (x, c) in zip(slopes, unit.curve, strict=False)
        ]
        found = linprog(np.r_[-price, -reserve_price, np.ones(SLOTS)], np.block(rows), np.concatenate(sides))
        if found.success:
            best = min(best, found.fun + unit.cost(on, unit.least * on) - unit.least * price @ on)
    return best


@pytest.mark.parametrize("seed", range(10))
def test_block_has_the_optimum_that_enumeration_finds(seed):
    rng = np.random.default_rng(seed)
    unit = random_unit(rng)
    price = rng.uniform(-3, 7, SLOTS)
    reserve_price = rng.uniform(0, 1, SLOTS) * (seed % 2)
    block = Block("unit")
    made = add_generator(block, unit, SLOTS, reserve=bool(seed % 2))
    own_cost = block.milp.cost
    block.minimise(-price * made.power - reserve_price * made.reserve)
    answer = HighsModel(block.milp).solve()
    assert answer.objective == pytest.approx(by_enumeration(unit, price, reserve_price), abs=1e-5)
    values = block.named(answer.x)
    assert own_cost @ answer.x == pytest.approx(unit.cost(values["on"], values["power"]), abs=1e-5)


def test_a_curve_that_is_not_convex_is_refused():
    with pytest.raises(InputError, match="'g1': its cost curve is not convex"):
        add_generator(Block("g1"), Generator([(1, 1), (2, 5), (3, 6)]), 3)
