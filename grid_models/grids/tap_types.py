"""pandapower 3 ignores the position of a tap changer that has no `tap_changer_type`."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from grid_models.grids.checks import in_service, named

if TYPE_CHECKING:
    from pandapower import pandapowerNet

TAP_CHANGER_TYPES = ("Ratio", "Symmetrical", "Ideal")
_TRANSFORMERS = ("trafo", "trafo3w")


def apply_simbench_taps(net: "pandapowerNet") -> list[str]:
    """Give SimBench's tap changers the type that its converter leaves out. Returns notes on the ratios that change."""
    notes = []
    for table in _TRANSFORMERS:
        rows = net.get(table)
        # Only SimBench writes this column, and it survives saving.
        if not isinstance(rows, pd.DataFrame) or "autoTap" not in rows:
            continue
        if len(moved := _ignored(in_service(net, table), "tap")):
            notes.append(
                f"{named(table, moved)}: SimBench's tap_pos is applied. A plain runpp of this net ignores it, "
                "since tap_changer_type is empty."
            )
        given = rows.reindex(columns=["tap_changer_type"])["tap_changer_type"].astype(object)
        rows["tap_changer_type"] = given.mask(without_type(rows, "tap"), "Ratio")
    return notes


def notes_on_ignored_taps(net: "pandapowerNet") -> list[str]:
    """Name the transformers that are saved off their neutral position, to no effect."""
    return [
        f"{named(table, labels)}: {tap}_pos is ignored, as by runpp, since {tap}_changer_type is empty or unknown. "
        f"Set it to 'Ratio' to apply the tap."
        for table in _TRANSFORMERS
        for tap in ("tap", "tap2")
        if len(labels := _ignored(in_service(net, table), tap))
    ]


def without_type(rows: pd.DataFrame, tap: str) -> pd.Series:
    """Which transformers have neither a type nor a table that gives their tap changer an effect."""
    given = rows.reindex(columns=[f"{tap}_changer_type", f"{tap}_dependency_table"])
    return ~given.iloc[:, 0].isin(TAP_CHANGER_TYPES) & ~given.iloc[:, 1].isin([True])


def _ignored(rows: pd.DataFrame, tap: str) -> pd.Index:
    position, neutral = (
        pd.to_numeric(rows[column], errors="coerce").to_numpy(float, na_value=np.nan) if column in rows else np.nan
        for column in (f"{tap}_pos", f"{tap}_neutral")
    )
    return rows.index[without_type(rows, tap).to_numpy(bool) & (np.abs(position - neutral) > 0)]
