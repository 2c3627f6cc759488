"""The limits that set congestion prices."""

import numpy as np
import pandas as pd

from scenarios.report.digest import Digest, numbers
from scenarios.report.page import Listing

MOST_LIMITS = 50


def dearest_buses(digest: Digest) -> pd.DataFrame:
    """For each step and each limit that causes a price in it, the `bus` whose `price_per_mwh` is furthest from zero."""
    columns = ["bus", "price_per_mwh", "limit"]
    parts = []
    for batch, _ in digest.finished("congestion", ["time", *columns]):
        if len(priced := batch.filter(numbers(batch, "price_per_mwh") != 0)):
            parts.append(_dearest(priced.select(columns).to_pandas().assign(time_s=numbers(priced, "time"))))
    return _dearest(pd.concat(parts)) if parts else pd.DataFrame(columns=["time_s", *columns])


def _dearest(prices: pd.DataFrame) -> pd.DataFrame:
    return prices.sort_values("price_per_mwh", key=np.abs, ascending=False).drop_duplicates(["time_s", "limit"])


def congestion_listing(run: str, digest: Digest, dearest: pd.DataFrame) -> Listing:
    """`dearest` is from `dearest_buses`."""
    steps = dearest["limit"].value_counts()
    rows = [
        [
            row.limit,
            f"{steps[row.limit]:,}",
            f"{row.price_per_mwh:,.2f}",
            f"bus {row.bus}",
            digest.clock.text(row.time_s),
        ]
        for row in dearest.drop_duplicates("limit").head(MOST_LIMITS).itertuples()
    ]
    return Listing(
        f"Limits that cause congestion prices{f': {run}' if run else ''}",
        ["Limit", "Steps", "Greatest price (per MWh)", "Where", "When"],
        rows,
        last_labels=2,
        rest=f"The other {len(steps) - len(rows):,} are in congestion.parquet." if len(steps) > len(rows) else "",
    )
