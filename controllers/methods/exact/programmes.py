"""The linear programmes that span all blocks: the relaxation, and (51) for one combination of patterns.

The thesis solves them by ADMM, which only nears an answer. A combination may be cut off only once its cost is proven,
or that it has no solution, and an answer must meet the shared rows. So we end with Dantzig and Wolfe's decomposition,
in which the coordinator mixes the blocks' offers, and which gives all three in finitely many rounds.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from controllers.methods.exact.agent import BlockOffer
from controllers.methods.exact.calls import Calls
from controllers.methods.exact.rows import Rows
from controllers.methods.resource_contraction.exchange import Interrupted
from controllers.milp.block import Milp
from controllers.milp.highs import HighsModel
from grid_models.arrays import Floats
from grid_models.errors import InputError, RunError

Labels = Sequence[int | None]
"""A pattern for each block, or None for its relaxed set."""
MISS = 5e-7
"""What the shared rows may be missed by in sum, which is within the check of an answer."""
_UNPROVEN = "a linear programme whose rounding errors allow no proof"


def tolerance(cost: float) -> float:
    """Costs that differ by less are the same to HiGHS."""
    return 1e-6 + 1e-9 * abs(cost) if math.isfinite(cost) else 0.0


@dataclass
class ProgrammeSolution:
    prices: Floats
    """Those that gave the bound."""
    bound: float = -math.inf
    cost: float = math.inf
    """Infinite if there is no solution, or if the bound passed the cut-off first."""
    weights: list[dict[int, float]] = field(default_factory=list)
    """Of each block's offers, by number."""


class Programmes:
    """Offers are remembered by block and pattern, since many combinations share a pattern."""

    def __init__(self, calls: Calls, rows: Rows, admm_rounds: int) -> None:
        self._calls = calls
        self._rows = rows
        self._admm_rounds = admm_rounds
        self._offers: dict[tuple[int, int | None], dict[bytes, BlockOffer]] = defaultdict(dict)
        self.impossible: set[tuple[int, int | None]] = set()
        """Each `(block, label)` at which the block's own set is empty."""

    def solve(
        self, labels: Labels, prices: Floats, cutoff: float = math.inf, report: Callable[[float], None] | None = None
    ) -> ProgrammeSolution:
        """Start from `prices`, give up once the bound reaches `cutoff`, and `report` each better bound."""
        found = ProgrammeSolution(prices)

        def probe(prices: Floats) -> list[tuple[int, BlockOffer]]:
            bound, new = self._ask(labels, prices, 1.0)
            if bound > found.bound:
                found.bound = bound
                found.prices = prices
                if report:
                    report(bound)
            return new

        probe(prices)
        if found.bound < cutoff and self._admm_rounds and len(prices):
            probe(self._admm(labels, prices))
        if found.bound >= cutoff:
            return found
        if not all(any(not offer.ray for offer in self._offers[key].values()) for key in enumerate(labels)):
            self._ask(labels, np.zeros_like(prices), 0.0)
        master = _Master(self._rows, len(labels))
        master.add([(key[0], offer) for key in enumerate(labels) for offer in self._offers[key].values()])
        if not self._meet_rows(master, labels):
            return ProgrammeSolution(prices, math.inf)
        while found.bound < cutoff:
            cost, prices = master.solve()
            if cost - found.bound > tolerance(cost):
                # The master's prices swing widely. Half-way to the best so far, they bring better offers.
                new = probe((prices + found.prices) / 2) if found.bound > -math.inf else []
                if not any(master.gains(*item) for item in new):
                    new += probe(prices)
                if any(master.gains(*item) for item in new):
                    master.add(new)
                    continue
                if cost - found.bound > 10 * tolerance(cost):
                    raise Interrupted(_UNPROVEN)
            return ProgrammeSolution(found.prices, cost, cost, master.weights())
        return found

    def _meet_rows(self, master: "_Master", labels: Labels) -> bool:
        """Gather offers until a mix of them meets the shared rows, or prices prove that none can."""
        while (step := master.solve())[0] > MISS:
            least, new = self._ask(labels, step[1], 0.0)
            if least > MISS or (least > 0 and not new):
                return False
            if not new:
                raise Interrupted(_UNPROVEN)
            master.add(new)
        master.price_offers()
        return True

    def _ask(self, labels: Labels, prices: Floats, weight: float) -> tuple[float, list[tuple[int, BlockOffer]]]:
        """The Lagrangian bound at these prices, and the offers that are new."""
        offers = self._calls.each("offer", [(label, prices, weight) for label in labels])
        if empty := [key for key, offer in zip(enumerate(labels), offers, strict=True) if offer is None]:
            self.impossible.update(empty)
            return math.inf, []
        bound = sum(-math.inf if o.ray else weight * o.cost + prices @ o.contribution for o in offers)
        return float(bound - prices @ self._rows.priced(prices)), self._remember(labels, offers)

    def _remember(self, labels: Labels, offers: Sequence[BlockOffer]) -> list[tuple[int, BlockOffer]]:
        new = []
        for key, offer in zip(enumerate(labels), offers, strict=True):
            mark = (np.round(np.append(offer.contribution, [offer.cost, offer.ray]), 9) + 0.0).tobytes()
            if self._offers[key].setdefault(mark, offer) is offer:
                new.append((key[0], offer))
        return new

    def _admm(self, labels: Labels, prices: Floats) -> Floats:
        """The prices from Algorithm 3, run on contributions in place of all variables. Its iterates become offers."""
        rows = self._rows
        blocks = len(labels)
        latest = [next(reversed(self._offers[key].values())) for key in enumerate(labels)]
        targets = np.array([offer.contribution for offer in latest])
        money = max(sum(abs(offer.cost) for offer in latest), float(np.abs(prices) @ rows.scale), 1.0)
        penalty = money / len(prices) / rows.scale**2
        self._calls.each("penalise", [(label, penalty) for label in labels])
        for _ in range(self._admm_rounds):
            offers = self._calls.each("approach", [(prices, target) for target in targets])
            if any(offer is None for offer in offers):
                break
            self._remember(labels, offers)
            wanted = np.array([offer.contribution for offer in offers]) + prices / penalty
            excess = (wanted.sum(axis=0) - np.clip(wanted.sum(axis=0), rows.lower, rows.upper)) / blocks
            moved = np.abs(wanted - excess - targets).max(axis=0) + np.abs(excess - prices / penalty)
            targets = wanted - excess
            prices = penalty * excess
            if (moved < 1e-5 * rows.scale).all():
                break
        return prices


class _Master:
    """Weights on offers that sum to 1 for each block. It minimises the rows' misses until `price_offers`."""

    def __init__(self, rows: Rows, blocks: int) -> None:
        self._rows = rows
        self._blocks = blocks
        count = len(rows.lower)
        self._misses = np.arange(2 * count)
        each = np.ones(2 * count)
        ones = np.ones(blocks)
        misses = sparse.csr_array(
            (np.repeat([1.0, -1.0], count), (np.tile(np.arange(count), 2), self._misses)), (count + blocks, 2 * count)
        )
        limits = np.append(rows.lower, ones), np.append(rows.upper, ones)
        self._model = HighsModel(Milp(each, 0 * each, np.inf * each, each < 0, misses, *limits))
        self._model.highs.setOptionValue("presolve", "off")
        self._offers: list[tuple[int, BlockOffer]] = []
        self._weight = 0.0

    def add(self, offers: Sequence[tuple[int, BlockOffer]]) -> None:
        costs = np.array([self._weight * offer.cost for _, offer in offers])
        self._model.add_columns(costs, 0.0, np.inf, entries=sparse.csr_array([self._column(*item) for item in offers]))
        self._offers += offers

    def price_offers(self) -> None:
        self._weight = 1.0
        self._model.set_bounds(self._misses, 0.0, np.maximum(self._x[self._misses], 0.0))
        self._model.set_cost(np.append(np.zeros(len(self._misses)), [offer.cost for _, offer in self._offers]))

    def solve(self) -> tuple[float, Floats]:
        """The objective, and the prices of the shared rows."""
        answer = self._model.solve()
        if answer.status == "unbounded":
            raise InputError("The cost has no lower limit, if the problem has a solution at all. Bound its variables.")
        if answer.x is None:
            raise RunError("HiGHS could not mix the blocks' offers. Check the scale of the numbers.")
        self._x, self._duals, self._cost = answer.x, self._model.row_prices(), answer.objective
        return answer.objective, self._rows.allowed(self._duals[: -self._blocks])

    def gains(self, block: int, offer: BlockOffer) -> bool:
        """Whether an offer would lower the cost."""
        least = 0.0 if offer.ray else tolerance(self._cost) / self._blocks
        return bool(offer.cost + self._duals @ self._column(block, offer) < -least)

    def weights(self) -> list[dict[int, float]]:
        mixes: list[dict[int, float]] = [{} for _ in range(self._blocks)]
        for (block, offer), weight in zip(self._offers, self._x[len(self._misses) :].tolist(), strict=True):
            if weight:
                mixes[block][offer.number] = weight
        return mixes

    def _column(self, block: int, offer: BlockOffer) -> Floats:
        return np.append(offer.contribution, (np.arange(self._blocks) == block) & (not offer.ray))
