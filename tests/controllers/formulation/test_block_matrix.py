"""Products by groups of rows equal numpy's on the whole matrix."""

import numpy as np
import pytest

from controllers.formulation.limits.block_matrix import RowGroups


@pytest.mark.parametrize(("feeders", "ports", "grouped"), [(12, 2000, True), (1, 2000, False), (12, 50, False)])
@pytest.mark.parametrize("seed", range(3))
def test_products_are_numpys(feeders, ports, grouped, seed):
    rng = np.random.default_rng(seed)
    rows = 90
    slots = 8
    used = rng.integers(feeders, size=(rows, 1)) == rng.integers(feeders, size=ports)
    used &= rng.random((rows, ports)) < 0.9
    used[0] = True
    used[1] = False
    matrix = used * rng.normal(size=used.shape)
    weight = rng.random(ports)
    lower, upper = np.sort(rng.normal(size=(2, ports, slots)), axis=0)
    prices = np.zeros((rows, slots))
    groups = RowGroups(matrix)
    assert bool(groups._blocks) == grouped
    assert not groups.transposed_times(prices).any()
    prices[::7, 2:5] = rng.random((13, 3))
    assert np.allclose(groups.transposed_times(prices), matrix.T @ prices)
    assert np.allclose(groups.times(lower), matrix @ lower)
    assert np.allclose(groups.gram(weight), matrix @ np.diag(weight) @ matrix.T)
    least = np.minimum(matrix[:, :, None] * lower, matrix[:, :, None] * upper).sum(axis=1)
    assert np.allclose(groups.least(lower, upper), least)
