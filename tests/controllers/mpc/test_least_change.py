import cvxpy as cp
import numpy as np
import pytest

from controllers.mpc.correction.least_change import least_change


@pytest.mark.parametrize("seed", range(12))
def test_it_is_the_nearest_point_that_meets_the_rows(seed):
    rng = np.random.default_rng(seed)
    rating = rng.uniform(1, 50, 15)
    low = -rating * (rng.random(15) < 0.4)
    wanted, possible = rng.uniform(low, rating, (2, 15))
    matrix = rng.normal(size=(4, 15)) * 10.0 ** rng.integers(-4, 1, (4, 1))
    bound = matrix @ possible
    found = least_change(wanted, rating, low, rating, matrix, bound)
    x = cp.Variable(15, bounds=[low, rating])
    scale = np.abs(matrix).max(axis=1)
    rows = [(matrix / scale[:, None]) @ x <= bound / scale]
    cp.Problem(cp.Minimize(cp.square(x - wanted) @ (1 / rating)), rows).solve(cp.HIGHS)
    assert found == pytest.approx(x.value, abs=2e-3)


def test_a_row_out_of_reach_takes_all_that_helps_and_nothing_else():
    wanted = np.array([5.0, 5.0, 5.0])
    matrix = np.array([[1.0, -0.5, 0.0]])
    found = least_change(wanted, np.full(3, 10.0), np.zeros(3), np.full(3, 10.0), matrix, np.array([-20.0]))
    assert found == pytest.approx([0.0, 10.0, 5.0], abs=1e-4)
    assert found[2] == 5.0
