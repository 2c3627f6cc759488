"""By what factor the penalty changes at a restart."""

import numpy as np

STIFFNESS_RANGE = (1e-4, 1e6)
"""The least and the most penalty, over the price level."""


def by_distances(drift: float, repriced: float, penalty: float) -> float:
    """Towards the penalty that balances the weighted squares of how far the powers and the prices have moved."""
    if drift > 0 and repriced > 0:
        return float(np.clip((repriced / drift) ** 0.5 / penalty, 0.01, 100)) ** 0.4
    return 5.0 if repriced > 0 else 0.2 if drift > 0 else 1.0


def by_tests(factor: float, of_prices: float, of_devices: float) -> float:
    """`factor`, drawn towards the test of convergence that is further from being met. Each is met at 1.

    A higher penalty moves prices faster, so rows come to hold and room is priced rightly. A lower one moves the
    devices faster towards their best responses.
    """
    factor *= float(np.clip(max(of_prices, 0.3) / max(of_devices, 0.3), 0.01, 100)) ** 0.25
    if of_devices <= 1:
        return max(factor, 1.0)
    return min(factor, 1.0) if of_prices <= 1 else factor
