"""The rows of the table `congestion`."""

from typing import Any

import numpy as np

from controllers.mpc.report import Congestion
from grid_models.labels import Labels


def congestion_rows(congestion: Congestion, buses: Labels, by_phase: bool) -> dict[str, Any]:
    """A row for every bus. The message lists only those with a price."""
    prices = ["price_per_mwh", *(f"{phase}_per_mwh" for phase in "abc" if by_phase)]
    columns: dict[str, Any] = {name: np.zeros(len(buses.labels)) for name in prices} | {"limit": None}
    if (known := np.isin(congestion.bus, buses.labels)).any():
        at = buses.positions(congestion.bus[known])
        for name in prices:
            # A controller that plans on the balanced equivalent has one price for all phases.
            given = getattr(congestion, name)
            columns[name][at] = (congestion.price_per_mwh if given is None else given)[known]
        columns["limit"] = np.full(len(buses.labels), None)
        columns["limit"][at] = np.array(congestion.limit, object)[known]
    return {"bus": buses.labels, **columns}
