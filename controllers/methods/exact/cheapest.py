"""The cheapest way to take one option from each of several lists, with some combinations forbidden."""

import heapq
import math
from collections.abc import Container, Mapping, Sequence

Combination = tuple[int, ...]


def cheapest(options: Sequence[Mapping[int, float]], forbidden: Container[Combination]) -> tuple[float, Combination]:
    """Each list maps its options to their costs. The cost is infinite if nothing is left.

    This is the 0-1 programme (78). Combinations are visited by rising cost, so at most one more than are forbidden.
    """
    ranked = [sorted((item for item in costs.items() if item[1] < math.inf), key=lambda o: o[1]) for costs in options]
    if not all(ranked):
        return math.inf, ()
    heap = [(sum(costs[0][1] for costs in ranked), 0, (0,) * len(ranked))]
    while heap:
        total, first, ranks = heapq.heappop(heap)
        if (chosen := tuple(costs[rank][0] for costs, rank in zip(ranked, ranks, strict=True))) not in forbidden:
            return total, chosen
        # Moving only lists from the last moved one on reaches every combination exactly once.
        for k in range(first, len(ranks)):
            if (rank := ranks[k] + 1) < len(ranked[k]):
                dearer = total + ranked[k][rank][1] - ranked[k][rank - 1][1]
                heapq.heappush(heap, (dearer, k, (*ranks[:k], rank, *ranks[k + 1 :])))
    return math.inf, ()
