"""Scoring scenarios against what came."""

from scipy.spatial.distance import cdist, pdist

from grid_models.arrays import Floats


def energy_score(scenarios: Floats, observed: Floats) -> Floats:
    """`(days,)`: E|X - y| - E|X - X'| / 2 for `scenarios`, `(count, 24)`, and each `observed` day y.

    The score is proper: on average it is lowest for scenarios from the true distribution.
    """
    spread = pdist(scenarios).mean() if len(scenarios) > 1 else 0.0
    return cdist(observed, scenarios).mean(axis=1) - spread / 2
