"""The last resort where agents are so large that fitting them into the rows is a packing puzzle.

It adapts the constraint weighting of P. Morris, "The Breakout Method for Escaping from Local Minima", AAAI 1993:
descend on a weighted sum of violations, and at a local minimum add one to each violated constraint's weight. Ours are
that a violation counts by its size, that moves of equal penalty are accepted, and that agents find moves from prices.
"""

import numpy as np

from controllers.methods.resource_contraction.recovery import PrimalPoint
from grid_models.arrays import Floats

MOST_OFFERS = 30
"""That are weighed in one round."""
LUMP = 0.2
"""Any excess counts this many of the row's largest agent more, since it takes a whole move to remove it."""


def break_out(point: PrimalPoint, surcharge: float, rounds: int, rng: np.random.Generator) -> None:
    """Move agents while that lowers the weighted excess, and weigh up the broken rows when none does.

    A price common to all cannot say that a slot has slack for a small agent and not for a large one. So each is quoted
    the excess that its own full use of a port would cause. Unlike a repair, a move may break one row to mend another.
    """
    coupling = point.coupling
    exchange = point.exchange
    weights = np.ones(len(point.totals))
    sizes = {k: np.maximum(np.split(reply, 2, axis=1)[1], 1e-9) for k, reply in exchange.ask_all("extremes").items()}
    columns = {k: coupling.by_port[:, ports.ravel()] for k, ports in enumerate(coupling.ports)}
    lump = LUMP * np.max([abs(columns[k] * size.ravel()).max(axis=1).toarray() for k, size in sizes.items()], axis=0)

    def penalty(totals: Floats, rows: np.ndarray | slice = slice(None)) -> Floats:
        off = np.maximum(totals - coupling.upper[rows], coupling.lower[rows] - totals)
        return np.where(off > coupling.tolerance[rows], weights[rows] * (off + lump[rows]), 0.0)

    for _ in range(rounds):
        if point.feasible:
            return
        requests = {}
        for k, size in sizes.items():
            use = point.replies[k][:, :-1]
            entries = columns[k].tocoo()
            without = point.totals[entries.row] - entries.data * use.ravel()[entries.col]
            before, after = (penalty(without + entries.data * x, entries.row) for x in (0, size.ravel()[entries.col]))
            quote, broken = (
                np.bincount(entries.col, x, size.size).reshape(size.shape) for x in (after - before, before)
            )
            # The noise keeps agents moving among equals, which opens up slack for others.
            prices = surcharge * (quote / size + rng.uniform(0, 0.01, size.shape))
            requests[k] = np.hstack([prices, np.where(broken > 0, -np.inf, np.minimum(use, 0)), size + np.inf])
        offers = exchange.ask("respond_within", requests)
        totals = point.totals
        accepted = {k: np.zeros(len(size), bool) for k, size in sizes.items()}
        agents = [(k, i) for k, size in sizes.items() for i in range(len(size))]
        first = penalty(totals).sum()
        for k, i in rng.permutation(agents)[:MOST_OFFERS]:
            step = np.zeros(coupling.matrix.shape[1])
            step[coupling.ports[k][i]] = (offers[k][i] - point.replies[k][i])[:-1]
            moved = totals + coupling.matrix @ step
            if np.isfinite(offers[k][i, -1]) and penalty(moved).sum() <= penalty(totals).sum():
                accepted[k][i] = True
                totals = moved
        point.take(offers, accepted)
        if penalty(totals).sum() >= first:
            weights[point.excess != 0] += 1
