"""The paper's contractions of the shared limits."""

import numpy as np
from scipy import sparse

from controllers.methods.resource_contraction.coupling import Coupling, row_families
from controllers.methods.resource_contraction.exchange import Exchange
from grid_models.arrays import Floats


def margins(rule: str, coupling: Coupling, exchange: Exchange) -> Floats:
    """Rho for each of the coupling's rows: `uniform` is (6), `rank` Theorem 3.4, and `largest` Remark 3.5."""
    agent_groups = exchange.agent_groups
    extremes = exchange.ask_all("extremes")
    spans = []
    for k, ports in enumerate(coupling.ports):
        least, most = np.split(extremes[k], 2, axis=1)
        entries = ((most - least).ravel(), (ports.ravel(), np.repeat(np.arange(len(ports)), ports.shape[1])))
        spans.append(sparse.csr_array(entries, (coupling.matrix.shape[1], len(ports))))
    swings = sparse.csr_array(abs(coupling.matrix) @ sparse.hstack(spans))
    swings.sort_indices()
    ends = np.cumsum([len(ports) for ports in coupling.ports])
    limited = np.isfinite(coupling.lower).astype(int) + np.isfinite(coupling.upper)
    directions = [
        (sparse.diags_array((limited > 0) / coupling.scale) @ agent_group.directions).tocsc()
        for agent_group in agent_groups
    ]
    ranks: dict[bytes, int] = {}
    rho = np.zeros(len(limited))
    for row in np.flatnonzero((limited > 0) & (np.diff(swings.indptr) > 0)):
        within = slice(swings.indptr[row], swings.indptr[row + 1])
        agents = swings.indices[within]
        swing = swings.data[within]
        if rule == "uniform":
            rho[row] = limited.sum() * swing.max()
            continue
        if (key := agents.tobytes()) not in ranks:
            exchange.check_time()
            chosen = np.split(np.isin(np.arange(ends[-1]), agents), ends[:-1])
            parts = zip(agent_groups, directions, chosen, strict=True)
            ranks[key] = _rank(
                sparse.hstack([own[:, agent_group.columns(who)] for agent_group, own, who in parts], format="csr")
            )
        rho[row] = ranks[key] * swing.max() if rule == "rank" else np.sort(swing)[::-1][: ranks[key]].sum()
    return rho


def _rank(matrix: sparse.csr_array) -> int:
    matrix = matrix[np.flatnonzero(np.diff(matrix.indptr))]
    family = row_families(matrix)
    rank = 0
    for label in np.unique(family):
        part = matrix[np.flatnonzero(family == label)]
        rank += np.linalg.matrix_rank(part[:, np.unique(part.indices)].toarray())
    return int(rank)
