"""The lines' penalties of Problem 2, and the thesis's bounds on their weights and on the step."""

import numpy as np

from controllers.methods.v2g_hierarchical.tree import Tree
from grid_models.arrays import Floats, Ints

PATIENCE = 10
"""The rounds between two reviews of a weight."""
PROGRESS = 0.7
"""A weight is doubled if its overload has not shrunk to this share since the last review."""


class Penalties:
    """`weight * (distance of the flow from its bounds)^2` at each bus, in both directions (Remark 3.2).

    A quadratic penalty settles beyond its bound, so the bounds are drawn in by `tolerance` (sigma, as a share), and
    a weight is large enough once the true limit holds. `vehicles`, `(buses,)`, counts those below each bus.
    """

    def __init__(self, tree: Tree, vehicles: Ints, tolerance: float) -> None:
        self.tree = tree
        size_kw = np.abs([tree.least_kw, tree.most_kw])
        # The root's bounds are on the vehicles alone, and may be zero.
        size_kw[:, 0] = np.maximum(np.abs([tree.least_kw[0], tree.most_kw[0]] - tree.base_kw[0]), vehicles[0])
        limited = np.isfinite(size_kw)
        margin_kw = np.where(limited, np.maximum(size_kw, 1.0) * tolerance / (1 + tolerance), 0.0)
        self.least_kw = tree.least_kw + margin_kw[0]
        self.most_kw = tree.most_kw - margin_kw[1]
        self.margin_kw = margin_kw.min(axis=(0, 2), where=limited, initial=np.inf)
        """`(buses,)`: the narrowest, infinite at a bus without a limit."""
        self.weight = np.zeros(len(tree))
        """`(buses,)`: kappa, in units of the objective per kW^2."""
        self._reviewed_kw = np.zeros(len(tree))
        self._waited = np.full(len(tree), PATIENCE - 2.0)

    def price(self, demand_kw: Floats) -> Floats:
        """`(buses, slots)`: the penalties' derivatives at these flows."""
        beyond_kw = np.maximum(demand_kw - self.most_kw, 0.0) + np.minimum(demand_kw - self.least_kw, 0.0)
        return 2 * self.weight[:, None] * beyond_kw

    def overload_kw(self, demand_kw: Floats) -> Floats:
        """`(buses,)`: the most by which a flow passes a true limit, or zero if that is negligible."""
        overload_kw = np.maximum(demand_kw - self.tree.most_kw, self.tree.least_kw - demand_kw).max(axis=1)
        return np.where(overload_kw > 1e-3, overload_kw, 0.0)

    def slack_value(self, demand_kw: Floats) -> float:
        """What the room left under the true limits is worth at the penalties' prices."""
        price = self.price(demand_kw)
        limit_kw = np.where(price > 0, self.tree.most_kw, np.where(price < 0, self.tree.least_kw, demand_kw))
        return float(np.vdot(price, limit_kw - demand_kw))

    def inherit(self, weight: Floats, least_price: float) -> None:
        """Start from half of the last step's weights, so that one hard step does not slow all later ones."""
        kept = np.isfinite(self.margin_kw) & (weight >= least_price / (2 * self.margin_kw))
        self.weight = np.where(kept, weight / 2, 0.0)

    def review(self, demand_kw: Floats, least_price: float, most_price: float, age: Floats) -> None:
        """Ours, once a round: each bus raises its own weight while its line stays overloaded.

        The two prices bound what its penalty charges at the true limit. A bus whose news has an `age` waits longer,
        since its vehicles then take shorter steps.
        """
        self._waited += 1 / (1 + age)
        if not (due := self._waited >= PATIENCE).any():
            return
        overload_kw = np.where(due, self.overload_kw(demand_kw), self._reviewed_kw)
        self._waited[due] = 0.0
        stuck = due & (overload_kw > PROGRESS * self._reviewed_kw)
        raised = np.clip(2 * self.weight, least_price / (2 * self.margin_kw), most_price / (2 * self.margin_kw))
        self.weight = np.where(stuck, raised, self.weight)
        self._reviewed_kw = overload_kw

    def proposition_weight(self, most_cost: float) -> float:
        """Proposition 3.1, for a fleet that can keep within the bounds as drawn in: that margin is Slater's epsilon."""
        return float(np.sqrt(self.tree.load_kw.size) * most_cost / self.margin_kw.min() ** 2)


def theorem_step(tree: Tree, vehicles: Ints, weight: Floats, curvature: float) -> float:
    """Just below the bound of Theorem 3.1. `curvature` is l_C, and `vehicles` counts those below each bus."""
    terms = np.where(vehicles > 0, tree.depth + 2, 0)
    most_terms = np.maximum.reduceat(terms[tree.below.indices], tree.below.indptr[:-1])
    steepest = max(vehicles[0] * curvature * terms.max(), (2 * weight * vehicles * most_terms).max())
    return 0.99 / steepest if steepest else np.inf
