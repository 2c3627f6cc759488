"""Estimated against true voltages."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby

import numpy as np

from grid_models.arrays import Floats
from scenarios.report.digest import Columns, Digest, numbers
from scenarios.report.spans import Envelope


def against_truth(digest: Digest) -> Columns:
    """Over all buses, by span: the `true` and `estimated` voltages, the `error`, and its stated `deviation`."""
    table: Columns = defaultdict(lambda: Envelope(digest.clock.spans))
    truths = _intervals(digest, "buses", ["vm_pu"])
    for time_s, (estimated, deviation) in _intervals(digest, "estimates", ["vm_pu", "deviation_pu"]):
        true = next((values[0] for true_s, values in truths if true_s >= time_s), None)
        if true is None or len(true) != len(estimated):
            break
        span = digest.clock.span_of(np.array([time_s]))
        table["time"].add(span, np.array([time_s]))
        columns = {"true": true, "estimated": estimated, "error": np.abs(estimated - true), "deviation": deviation}
        for name, values in columns.items():
            table[name].add(span.repeat(len(values)), values)
    return table


def _intervals(digest: Digest, table: str, columns: list[str]) -> Iterator[tuple[float, Floats]]:
    """Each interval's time, and its `(columns, buses)`."""

    def pieces() -> Iterator[Floats]:
        for batch, _ in digest.finished(table, ["time", *columns]):
            values = np.array([numbers(batch, name) for name in ("time", *columns)])
            yield from np.split(values, np.flatnonzero(np.diff(values[0])) + 1, axis=1)

    for time_s, parts in groupby(pieces(), key=lambda piece: float(piece[0, 0])):
        yield time_s, np.hstack(list(parts))[1:]
