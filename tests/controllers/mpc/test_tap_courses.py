"""The dynamic programme for one tap changer, against enumeration."""

from itertools import product

import numpy as np
import pytest

from controllers.mpc.regulation.courses import MoveBudget, cheapest_course


@pytest.mark.parametrize("seed", range(20))
def test_the_course_is_the_cheapest_that_keeps_each_days_limit(seed):
    rng = np.random.default_rng(seed)
    cost = rng.uniform(0, 3, (5, 4))
    start = int(rng.integers(4))
    step_cost = rng.uniform(0, 1)
    budget = MoveBudget(int(rng.integers(4)), rng.integers(0, 3, 1).astype(float), np.arange(5) == rng.integers(1, 7))

    def total(course):
        moves = np.abs(np.diff(course, prepend=start))
        today = np.cumsum(budget.new_day) == 0
        if moves[today].sum() > max(budget.per_day - budget.used[0], 0) or moves[~today].sum() > budget.per_day:
            return np.inf
        return cost[np.arange(5), course].sum() + step_cost * moves.sum()

    found = cheapest_course(cost, start, step_cost, budget)
    assert total(found) == pytest.approx(min(total(list(course)) for course in product(range(4), repeat=5)), abs=1e-4)
    wild = rng.integers(0, 4, (5, 1)).astype(float)
    assert np.isfinite(total(budget.clipped([start], wild)[:, 0].astype(int)))
    np.testing.assert_array_equal(budget.clipped([start], found[:, None].astype(float))[:, 0], found)
