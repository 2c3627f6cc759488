"""Where to draw each bus."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from grid_models.arrays import Floats, Ints

MOST_ROWS = 40
"""A tree with more ends than this is drawn around its root."""
MOST_RELAXED = 400


def place(given: Floats, edges: Ints, roots: Ints) -> tuple[Floats, bool]:
    """Positions (buses, 2), and whether they are to scale.

    `given` (buses, 2) has NaN where a bus has no coordinates. `edges` (edges, 2) and `roots` hold bus positions.
    """
    count = len(given)
    known = np.isfinite(given).all(axis=1)
    graph = sparse.csr_matrix((np.ones(len(edges)), (edges[:, 0], edges[:, 1])), (count, count))
    graph = (graph + graph.T).sign()
    if known.mean() >= 0.5 and len(np.unique(given[known], axis=0)) > max(2, count / 10):
        return _landscape(_completed(given, graph))
    islands, island = csgraph.connected_components(graph, directed=False)
    if islands == 1 and graph.nnz / 2 > 1.2 * count:
        return _mesh(graph), True
    heads = dict(zip(island, range(count), strict=True)) | dict(zip(island[roots[::-1]], roots[::-1], strict=True))
    return _tree(graph, list(heads.values()))


def _landscape(points: Floats) -> tuple[Floats, bool]:
    """A map that is much taller than wide is turned on its side, and a sliver is stretched, to fill the page."""
    width, height = np.ptp(points, axis=0)
    if height > 1.5 * width:
        points, width, height = points @ [[0, 1], [-1, 0]], height, width
    return points, bool(width < 2.5 * height)


def _completed(given: Floats, graph: sparse.csr_matrix) -> Floats:
    """A bus without coordinates is drawn on the nearest one that has some."""
    points = given.copy()
    known = np.flatnonzero(np.isfinite(given).all(axis=1))
    x, y = points[known].T
    if np.abs(x).max() <= 180 and np.abs(y).max() <= 80 and max(np.ptp(x), np.ptp(y)) < min(2, abs(y.mean()) / 10):
        points[:, 0] *= np.cos(np.radians(y.mean()))  # A small patch far from the origin: longitude and latitude.
    nearest = csgraph.dijkstra(graph, indices=known, unweighted=True, min_only=True, return_predecessors=True)[2]
    return np.where(nearest[:, None] >= 0, points[np.maximum(nearest, 0)], points[known].min(axis=0))


def _tree(graph: sparse.csr_matrix, heads: list[int]) -> tuple[Floats, bool]:
    """A spanning forest, by distance from the supply. Each subtree has as many rows as it has ends."""
    count = graph.shape[0]
    depth, parent, _ = csgraph.dijkstra(graph, indices=heads, unweighted=True, min_only=True, return_predecessors=True)
    parent = np.where(parent < 0, count, parent)
    order = np.argsort(depth, kind="stable")
    ends = np.zeros(count + 1)
    reach = np.append(depth, 0)
    for bus in order[::-1]:
        ends[bus] = max(ends[bus], 1)
        ends[parent[bus]] += ends[bus]
        reach[parent[bus]] = max(reach[parent[bus]], reach[bus])
    first = np.zeros(count + 1)
    taken = np.zeros(count + 1)
    # The longest branch comes first, so that the trunk is a straight line.
    for bus in np.lexsort((-reach[:count], depth)):
        first[bus] = first[parent[bus]] + taken[parent[bus]]
        taken[parent[bus]] += ends[bus]
    if ends[count] <= MOST_ROWS:
        return np.column_stack([depth, -first[:count]]), False
    angle = 2 * np.pi * (first + ends / 2)[:count] / ends[count]
    radius = (depth + (len(heads) > 1)) ** 0.7
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle)]), True


def _mesh(graph: sparse.csr_matrix) -> Floats:
    """Classical scaling of the hops to some pivots, then stress majorisation where the grid is small."""
    count = graph.shape[0]
    pivots = np.linspace(0, count - 1, count if count <= MOST_RELAXED else 40).astype(int)
    hops = csgraph.dijkstra(graph, indices=pivots, unweighted=True).T
    centred = hops**2 - (hops**2).mean(axis=0)
    left, values, _ = np.linalg.svd(centred - centred.mean(axis=1, keepdims=True), full_matrices=False)
    points = left[:, :2] * np.sqrt(values[:2] / 2)
    if count > MOST_RELAXED:
        return points
    spots = points @ [1, 1j] + np.random.default_rng(0).normal(0, 0.01, (count, 2)) @ [1, 1j]
    weight = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    for _ in range(40):
        apart = spots[:, None] - spots
        spots = (weight * (spots + hops * apart / np.maximum(np.abs(apart), 1e-9))).sum(axis=1) / weight.sum(axis=1)
    return np.column_stack([spots.real, spots.imag])
