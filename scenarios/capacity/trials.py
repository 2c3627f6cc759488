"""Whether one run of a hosting study holds, and if not, which limit it breaks."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from grid_models.operating_limits import OperatingLimits
from scenarios.report.verdict import shortfalls, worst_notice

MAX_CURTAILED_PERCENT = 3.0
"""Our assumption of what an owner accepts. Without such a bound, a controlled plant of any size holds."""
AT_LIMIT = 0.98
"""The use from which a limit is named as the cause of a shortfall."""
_BOUNDS = {"cap": "power cap", "floor": "power floor", "site-limit": "site limit"}
"""By the code of its notice."""
ERROR = "error"
"""In place of a limit, for a run that did not finish."""


@dataclass(frozen=True)
class HostingTrial:
    """One run. `limit` names what it breaks most, and is empty if it holds."""

    value: float
    limit: str = ""
    detail: str = ""
    use: Mapping[str, float] = field(default_factory=dict)
    """By limit, the share of it that was used: above 1 it is broken. A voltage's counts from mid-band."""

    @property
    def holds(self) -> bool:
        return not self.limit


def curtailed_percent(summary: Mapping[str, Any]) -> float | None:
    """Of the energy that PV and wind could have fed in."""
    curtailed_kwh = summary.get("curtailed_kwh") or 0.0
    available_kwh = curtailed_kwh + (summary.get("pv_kwh") or 0.0) + (summary.get("wind_kwh") or 0.0)
    return 100 * curtailed_kwh / available_kwh if available_kwh > 0 else None


def judge(value: float, summary: Mapping[str, Any], max_curtailed_percent: float | None) -> HostingTrial:
    """The grid's limits come first, then announced bounds, then users' needs."""
    use = _grid_use(summary)
    notices = summary["notices"]
    broken = []
    if summary["violation_steps"] > summary["diverged_steps"]:
        broken.append((max(use, key=use.__getitem__), _notice(notices["violation"])))
    if summary["diverged_steps"]:
        broken.append(("voltage collapse", _notice(notices["diverged"])))
    broken += [(name, _notice(notices[code])) for code, name in _BOUNDS.items() if code in notices]
    reached = [name for name, share in use.items() if share >= AT_LIMIT]
    cause = f" The grid reached its limit against {' and '.join(reached)}." if reached else ""
    if missed := shortfalls(summary):
        broken.append(("unserved", f"{'; '.join(missed)}.{cause}"))
    if max_curtailed_percent is not None and (percent := curtailed_percent(summary)) is not None:
        if max_curtailed_percent:
            use["curtailment"] = percent / max_curtailed_percent
        if percent > max_curtailed_percent + 1e-3:
            cause = cause or " The grid reached no limit: look at negative prices, sites' export limits and margins."
            text = f"{percent:.2f} % was curtailed, of {max_curtailed_percent:g} % allowed.{cause}"
            broken.append(("curtailment", text))
    limit, detail = broken[0] if broken else ("", "")
    return HostingTrial(value, limit, detail, use)


def _notice(notice: Mapping[str, Any]) -> str:
    text = worst_notice(notice).replace("A limit is broken: ", "")
    return text[0].upper() + text[1:]


def _grid_use(summary: Mapping[str, Any]) -> dict[str, float]:
    if summary["vm_min_pu"] is None:
        return {}
    limits = OperatingLimits(**summary["limits"])
    middle = (limits.vm_min_pu + limits.vm_max_pu) / 2
    use = {
        "undervoltage": (middle - summary["vm_min_pu"]) / (middle - limits.vm_min_pu),
        "overvoltage": (summary["vm_max_pu"] - middle) / (limits.vm_max_pu - middle),
        "overload": summary["max_loading_percent"] / limits.max_loading_percent,
    }
    if limits.max_unbalance_percent and summary.get("max_unbalance_percent") is not None:
        use["unbalance"] = summary["max_unbalance_percent"] / limits.max_unbalance_percent
    return use
