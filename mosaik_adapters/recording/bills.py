"""What each site's meter read, and what the site has to pay."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from grid_models.arrays import Floats
from grid_models.messages.record import FleetRecord
from grid_models.sites.membership import NO_SITE
from grid_models.sites.sites import Sites
from grid_models.state import State
from grid_models.tables.events import Event
from mosaik_adapters.recording.compliance import TOLERANCE_KW

SITE_COLUMNS = ("site", "import_kw", "export_kw")
GENERATING_KINDS = ("pv", "wind", "generator")

_CHARGES = ("energy_cost", "fee_cost", "demand_cost")
_SUMS = (*_CHARGES, "export_revenue", "import_kwh", "export_kwh", "generation_kwh", "consumption_kwh", "excess_kwh")
_PEAKS = ("peak_import_kw", "peak_export_kw", "period_peak_kw")


@dataclass(frozen=True)
class Billed:
    """One interval."""

    rows: dict[str, Any]
    """Of the table `sites`."""
    totals: dict[str, float]
    notices: dict[str, str]
    excess_kw: float
    """The most by which a site is beyond its limit."""


class Billing:
    """Each meter nets all behind it over an interval of `hours`, and over its phases.

    The load of one of the `events` belongs to the site that has its whole bus.
    """

    def __init__(self, sites: Sites, hours: float, events: Sequence[Event] = ()) -> None:
        self.sites = sites
        self._extra_loads = [event for event in events if event.table.bus in sites.members.by_bus]
        self.hours = hours
        self._names = np.array(sites.names, object)
        self._so_far = {key: np.zeros(len(sites)) for key in (*_SUMS, *_PEAKS)}
        self._period = np.zeros(len(sites), np.int64)
        self._limited = bool(np.isfinite([sites.max_import_kw, sites.max_export_kw]).any())

    def add(
        self, time_s: float, price_per_mwh: float, records: Sequence[FleetRecord], cut_off: Sequence[int]
    ) -> Billed:
        """Take in the interval from `time_s`, in which the buses `cut_off` had no supply."""
        sites = self.sites
        so_far = self._so_far
        (generated_kw, consumed_kw, stored_kw), outside_kw = self._powers(time_s, records, cut_off)
        net_kw = consumed_kw + stored_kw - generated_kw
        import_kw = np.maximum(net_kw, 0.0)
        export_kw = np.maximum(-net_kw, 0.0)
        paid, earned = (prices[:, 0] for prices in sites.prices(time_s, np.array([price_per_mwh])))
        excess_kw = np.maximum(import_kw - sites.max_import_kw, export_kw - sites.max_export_kw)
        excess_kw[excess_kw <= TOLERANCE_KW] = 0.0
        mwh_per_kw = self.hours / 1e3
        added = {
            "energy_cost": import_kw * mwh_per_kw * price_per_mwh,
            "fee_cost": import_kw * mwh_per_kw * (paid - price_per_mwh),
            "demand_cost": self._raised_peak_kw(time_s, import_kw) * sites.demand_charge_per_kw,
            "export_revenue": export_kw * mwh_per_kw * earned,
            "import_kwh": import_kw * self.hours,
            "export_kwh": export_kw * self.hours,
            "generation_kwh": generated_kw * self.hours,
            "consumption_kwh": consumed_kw * self.hours,
            "excess_kwh": excess_kw * self.hours,
        }
        for key, values in added.items():
            so_far[key] += values
        np.maximum(so_far["peak_import_kw"], import_kw, out=so_far["peak_import_kw"])
        np.maximum(so_far["peak_export_kw"], export_kw, out=so_far["peak_export_kw"])
        totals = {
            "bills_cost": float(_total(added).sum()),
            "outside_sites_cost": outside_kw * mwh_per_kw * price_per_mwh,
        }
        if self._limited:
            totals["site_limit_steps"] = int(excess_kw.any())
            totals["site_limit_kwh"] = float(added["excess_kwh"].sum())
        rows = {"site": self._names, "import_kw": import_kw, "export_kw": export_kw}
        return Billed(rows, totals, self._notices(net_kw, excess_kw), float(excess_kw.max()))

    def _powers(self, time_s: float, records: Sequence[FleetRecord], cut_off: Sequence[int]) -> tuple[Floats, float]:
        """`(3, sites)`: what is generated, consumed and put into batteries. And what the devices of no site draw."""
        sites = self.sites
        own = sites.own
        own_kw = own.kva.window(time_s, 1)[:, 0].real * ~np.isin(own.bus, cut_off)
        kw = np.zeros((3, len(sites)))
        np.add.at(kw, (np.where(own.generates, 0, np.where(own.stores, 2, 1)), own.site), own_kw)
        for event in self._extra_loads:
            if (bus := event.table.bus) is not None and bus not in cut_off:
                share = event.share(time_s, round(3600 * self.hours))
                kw[1, sites.members.by_bus[bus]] += share * (event.table.p_kw or 0.0)
        outside_kw = 0.0
        for record in records:
            columns = record.columns
            buses: Any = columns.get("bus") or [None] * len(columns["device"])
            site = sites.site_of(columns["device"], buses)
            p_kw = np.array(columns["p_kw"], float)
            inside = site != NO_SITE
            row = 0 if record.kind in GENERATING_KINDS else 2 if record.kind == "battery" else 1
            kw[row] += np.bincount(site[inside], p_kw[inside], len(sites))
            outside_kw += float(p_kw[~inside].sum())
        kw[0] = 0.0 - kw[0]
        return kw, outside_kw

    def _raised_peak_kw(self, time_s: float, import_kw: Floats) -> Floats:
        """A demand charge falls due in the intervals that raise the peak of their billing period."""
        period = self.sites.periods(time_s, 1)[:, 0]
        before_kw = np.where(period == self._period, self._so_far["period_peak_kw"], 0.0)
        self._period = period
        self._so_far["period_peak_kw"] = np.maximum(before_kw, import_kw)
        return self._so_far["period_peak_kw"] - before_kw

    def _notices(self, net_kw: Floats, excess_kw: Floats) -> dict[str, str]:
        if not excess_kw.any():
            return {}
        worst = excess_kw.argmax()
        kw = abs(net_kw[worst])
        way = "imports" if net_kw[worst] > 0 else "exports"
        return {
            "site-limit": f"{np.count_nonzero(excess_kw)} site(s) are beyond their limits. {self._names[worst]} {way} "
            f"{kw:.2f} kW, against {kw - excess_kw[worst]:g} kW."
        }

    def bills(self) -> dict[str, Any]:
        """The columns of the table `bills`, up to now."""
        so_far = self._so_far
        return {
            "site": self._names,
            "bus": [int(buses[0]) if len(buses) else None for buses in self.sites.buses],
            "total": _total(so_far),
            **{key: values for key, values in so_far.items() if key != "period_peak_kw"},
            "self_consumption_percent": _kept_percent(so_far["generation_kwh"], so_far["export_kwh"]),
            "self_sufficiency_percent": _kept_percent(so_far["consumption_kwh"], so_far["import_kwh"]),
            "billing_period": ["month" if monthly else "run" for monthly in self.sites.billed_monthly],
        }

    def figures(self) -> dict[str, float | None]:
        """For the summary, over all sites."""
        so_far = self._so_far
        figures: dict[str, float | None] = {"sites": len(self.sites)}
        figures |= {f"site_{key}": float(so_far[key].sum()) for key in ("import_kwh", "export_kwh", "demand_cost")}
        for key, whole, crossing in (
            ("self_consumption_percent", "generation_kwh", "export_kwh"),
            ("self_sufficiency_percent", "consumption_kwh", "import_kwh"),
        ):
            kwh = np.maximum(so_far[whole], 0.0)
            kept_kwh = np.maximum(kwh - so_far[crossing], 0.0).sum()
            figures[key] = float(100 * kept_kwh / kwh.sum()) if kwh.any() else None
        return figures

    def state(self) -> State:
        return {key: values.copy() for key, values in {**self._so_far, "period": self._period}.items()}

    def restore(self, state: State) -> None:
        self._so_far = {key: np.array(state[key]) for key in self._so_far}
        self._period = np.array(state["period"])


def _total(parts: dict[str, Floats]) -> Floats:
    return np.sum([parts[key] for key in _CHARGES], axis=0) - parts["export_revenue"]


def _kept_percent(whole_kwh: Floats, crossing_kwh: Floats) -> Floats:
    """The share of `whole_kwh` that did not cross the meter. NaN where there was none."""
    return 100 * np.maximum(whole_kwh - crossing_kwh, 0.0) / np.where(whole_kwh > 0, whole_kwh, np.nan)
