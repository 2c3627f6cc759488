"""An interval's extremes, where they lie, and whether they break the operating limits."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from grid_models.messages.measurements import GridResults
from grid_models.operating_limits import OperatingLimits
from grid_models.power_flow import Network
from mosaik_adapters.recording.phases import PhaseLog

_COLUMNS = ("violated", "vm_min_pu", "vm_max_pu", "max_loading_percent", "vm_min_bus", "vm_max_bus", "worst_element")
_PHASE_COLUMNS = ("vm_min_phases", "vm_max_phases", "max_unbalance_percent", "unbalance_bus")


@dataclass(frozen=True)
class Judgement:
    columns: dict[str, Any]
    """Of the table `grid`. What is not known is None."""
    notices: dict[str, str]
    stress: float | None = None
    """The largest share of a limit that is used, if one is broken."""


def judge(seen: GridResults, network: Network, limits: OperatingLimits, phases: PhaseLog | None) -> Judgement:
    """An interval whose power flow has no solution counts as a violation."""
    columns: dict[str, Any] = dict.fromkeys(_COLUMNS if phases is None else _COLUMNS + _PHASE_COLUMNS)
    if not seen.converged:
        notice = "The power flow has no solution: the load is beyond what the grid can carry."
        return Judgement(columns | {"violated": True}, {"diverged": notice})
    vm_pu = seen.vm_pu if phases is None else phases.limited_vm_pu(seen)
    loading = np.where(np.isnan(seen.loading_percent), 0.0, seen.loading_percent)
    low = int(np.nanargmin(vm_pu))
    high = int(np.nanargmax(vm_pu))
    extremes = float(vm_pu[low]), float(vm_pu[high]), float(loading.max(initial=0.0))
    columns |= zip(("vm_min_pu", "vm_max_pu", "max_loading_percent"), extremes, strict=True)
    columns |= {"vm_min_bus": int(network.buses[low]), "vm_max_bus": int(network.buses[high])}
    if len(loading):
        columns["worst_element"] = f"{network.branch_kind[loading.argmax()]} {network.branch_index[loading.argmax()]}"
    on_low = on_high = ""
    if phases is not None:
        columns |= {"vm_min_phases": phases.phases_at(low), "vm_max_phases": phases.phases_at(high)}
        on_low, on_high = (f" on {columns[key]}" for key in ("vm_min_phases", "vm_max_phases"))
    texts = (
        f"bus {columns['vm_min_bus']} is down to {extremes[0]:.4f} pu{on_low}",
        f"bus {columns['vm_max_bus']} is up to {extremes[1]:.4f} pu{on_high}",
        f"{columns['worst_element']} is loaded to {extremes[2]:.1f} %",
    )
    broken = [text for text, applies in zip(texts, limits.broken(*extremes), strict=True) if applies]
    stress = float(limits.stress(*extremes)) if broken else 0.0
    unbalance = seen.unbalance_percent
    if phases is not None and unbalance is not None and not np.isnan(unbalance).all():
        percent = float(np.nanmax(unbalance))
        columns |= {"max_unbalance_percent": percent, "unbalance_bus": int(network.buses[np.nanargmax(unbalance)])}
        if limits.max_unbalance_percent is not None and limits.too_unbalanced(percent):
            broken.append(f"bus {columns['unbalance_bus']} has a voltage unbalance of {percent:.2f} %")
            stress = max(stress, percent / limits.max_unbalance_percent)
    columns["violated"] = bool(broken)
    if not broken:
        return Judgement(columns, {})
    return Judgement(columns, {"violation": f"A limit is broken: {'; '.join(broken)}."}, stress)
