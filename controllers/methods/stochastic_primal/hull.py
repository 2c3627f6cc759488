"""Problem (20) over the convex hull of an agent's set, by the dual cutting planes that the paper suggests."""

import numpy as np
from scipy import sparse

from controllers.methods.stochastic_primal.agent import PrimalAgent
from controllers.methods.stochastic_primal.curves import Curve, CurveColumns
from controllers.milp.block import Milp
from controllers.milp.highs import HighsModel
from grid_models.arrays import Floats
from grid_models.errors import InputError

POINTS_PER_AMOUNT = 6
"""Beyond this many, the older half of the points that are not in use is dropped."""


class Hull:
    """The hull as mixtures of the points found so far. They are kept, so later solves need few new ones."""

    def __init__(self, agent: PrimalAgent, kinks: int) -> None:
        amounts = agent.matrix.shape[0]
        self.agent = agent
        none = np.zeros(0)
        sides = np.append(np.zeros(amounts), 1.0)
        self.model = HighsModel(Milp(none, none, none, none > 0, sparse.csr_array((amounts + 1, 0)), sides, sides))
        self.pieces = CurveColumns(self.model, np.arange(amounts), kinks)
        self._empty = True

    def slope(self, curve: Curve, most_points: int) -> Floats:
        """The curve's slope at the optimum: exact, unless that needs more than `most_points` new points."""
        x, slope = self.agent.relaxed(curve)
        # The relaxation contains the hull, so an optimum of it that lies in the set is the hull's, with its slope.
        if self.agent.made_whole(x) is not None:
            return slope
        if self._empty:
            self._add(self.agent.respond(curve))
        self.pieces.set(curve)
        for left in range(most_points, -1, -1):
            weights = self.model.solve().x
            prices = self.model.row_prices()
            if not left:
                break
            point, least = self.agent.cheapest(prices[:-1])
            if least == -np.inf:
                raise InputError(
                    f"stochastic-primal: block '{self.agent.name}' has no bounded hull. Bound its variables."
                )
            if least + prices[-1] > -1e-7 * max(abs(least), 1.0):
                break
            self._add(point)
        assert weights is not None
        if len(weights) - len(self.pieces.columns) > POINTS_PER_AMOUNT * len(prices):
            unused = np.flatnonzero(weights == 0)
            unused = unused[unused >= len(self.pieces.columns)]
            self.model.delete(unused[:0], unused[: len(unused) // 2])
        return prices[:-1]

    def _add(self, point: Floats) -> None:
        entries = sparse.csr_array(np.append(self.agent.matrix @ point, 1.0)[None, :])
        self.model.add_columns(np.array([self.agent.cost(point)]), 0.0, np.inf, entries=entries)
        self._empty = False
