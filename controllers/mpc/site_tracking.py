"""What the controller keeps of the sites from step to step: their peaks so far, and their meters' prices."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass

import numpy as np

from controllers.communication.members import some_names
from controllers.fleets.fleet import Fleet, Window
from controllers.formulation.grid_forecast import GridForecast
from controllers.formulation.limits.warm_start import shifted
from controllers.formulation.problem import Problem, total_power_bounds
from controllers.formulation.sites.forecast import SiteForecast
from controllers.mpc.intra_step import from_mean, own_loads_by_interval
from controllers.mpc.model import ControllerModel
from grid_models.arrays import Complexes, Floats, Ints
from grid_models.sites.sites import Sites
from grid_models.state import State

NOTICEABLE_KW = 0.01


def number_nodes(
    terminals: Mapping[str, Ints], sites: Mapping[str, Ints], count: int
) -> tuple[dict[str, Ints], Ints, Ints]:
    """Give each pair of a terminal and a site one node. Both are by fleet, for each of its devices.

    `sites` may be empty, and the grid has `count` terminals. Returns the devices' nodes by fleet, and each node's
    terminal and site.
    """
    if not sites:
        in_use = np.zeros(count, bool)
        for positions in terminals.values():
            in_use[positions] = True
        node = np.cumsum(in_use) - 1
        return {key: node[at] for key, at in terminals.items()}, np.flatnonzero(in_use), np.full(in_use.sum(), -1)
    span = max(int(site.max()) for site in sites.values()) + 2
    pairs = {key: terminals[key] * span + sites[key] + 1 for key in terminals}
    used = np.unique(np.concatenate(list(pairs.values())))
    return {key: np.searchsorted(used, pair) for key, pair in pairs.items()}, used // span, used % span - 1


@dataclass(frozen=True)
class _Interval:
    """The first slot of the last plan, until its measurements have come."""

    step: int
    period: Ints
    net_kw: Floats
    """`(sites,)`: the billing period, and what passes the meter."""
    background_kw: Floats
    """`(terminals,)`, as forecast."""
    node_bus: Ints
    node_site: Ints
    node_kw: Floats


class SiteTracker:
    """Makes each step's `SiteForecast`.

    The controller reads no site's meter. It takes what it planned there, and adds the site's share of what the readings
    at its terminals show beyond the plan.
    """

    def __init__(self, model: ControllerModel, sites: Sites) -> None:
        self.model = model
        self.sites = sites
        self._own_detail = own_loads_by_interval(model, sites)
        self._peak_kw = np.zeros(len(sites))
        self._period = np.zeros(len(sites), np.int64)
        """The billing period of each peak."""
        self._prices = np.zeros((len(sites), 1))
        self._prices_step = 0
        self._last: _Interval | None = None

    def learn(self, step: int, power_kw: Floats, device_kw: Floats) -> None:
        """Add the last interval to the peaks, from each terminal's measured kW, or NaN, and its devices' kW."""
        last = self._last
        if last is None or last.step == step:
            return
        self._last = None
        net_kw = last.net_kw
        if last.step == step - 1:
            measured_kw = net_kw + self._surprise_kw(last, power_kw, device_kw)
            # Readings cover only the grid's last interval of a longer slot, which need not be its highest.
            net_kw = np.maximum(net_kw, measured_kw) if self.model.lag_s else measured_kw
        self._peak_kw = np.maximum(np.where(last.period == self._period, self._peak_kw, 0.0), net_kw)
        self._period = last.period

    def _surprise_kw(self, last: _Interval, power_kw: Floats, device_kw: Floats) -> Floats:
        """`(sites,)`: how much more than planned they have drawn."""
        own = self.sites.own
        load_error_kw = np.nan_to_num(power_kw - device_kw - last.background_kw, nan=0.0, posinf=0.0, neginf=0.0)
        surprise_kw = np.zeros(len(self.sites))
        np.add.at(surprise_kw, own.site, own.share * load_error_kw[own.terminal])
        device_error_kw = device_kw - np.bincount(last.node_bus, last.node_kw, len(device_kw))
        size_kw = np.abs(last.node_kw) + 1e-9
        share = size_kw / np.bincount(last.node_bus, size_kw)[last.node_bus]
        inside = last.node_site >= 0
        np.add.at(surprise_kw, last.node_site[inside], (share * device_error_kw[last.node_bus])[inside])
        return surprise_kw

    def forecast(
        self,
        step: int,
        window: Window,
        node_site: Ints,
        fleets: Iterable[Fleet],
        background_kva: Complexes,
        price_per_mwh: Floats,
        sun_kw: Floats | None,
    ) -> SiteForecast:
        """`background_kva` and `price_per_mwh` are the grid's forecasts, and `sun_kw` any `sun_deviations`."""
        sites = self.sites
        slots = window.slots
        error_kva = background_kva - self.model.background.window(window.start_s, slots)
        import_per_mwh, export_per_mwh = sites.prices(window.start_s, price_per_mwh[:slots])
        period = sites.periods(window.start_s, slots)
        generation_kw = np.zeros((len(sites) + 1, slots))
        if generators := [fleet for fleet in fleets if fleet.curtails]:
            np.subtract.at(
                generation_kw, node_site, total_power_bounds(generators, len(node_site))[0][: len(node_site)]
            )
        return SiteForecast(
            names=sites.names,
            node_site=node_site,
            own_kw=sites.own_kw(window.start_s, slots, error_kva),
            generation_kw=generation_kw[:-1],
            import_per_mwh=import_per_mwh,
            export_per_mwh=export_per_mwh,
            max_import_kw=np.repeat(sites.max_import_kw[:, None], slots, axis=1),
            max_export_kw=np.repeat(sites.max_export_kw[:, None], slots, axis=1),
            demand_charge_per_kw=sites.demand_charge_per_kw,
            peak_kw=np.where(period[:, 0] == self._period, self._peak_kw, 0.0),
            period=period - period[:, :1],
            meter_prices=np.ascontiguousarray(shifted(self._prices, slots, max(step - self._prices_step, 0))),
            swing_kw=None if sun_kw is None else self._swing_kw(step, node_site, sun_kw),
        )

    def _swing_kw(self, step: int, node_site: Ints, sun_kw: Floats) -> Floats:
        """More sun than the mean counts on neither side, since `site_headroom` caps it at what the limit allows."""
        assert self._own_detail is not None
        own = self.sites.own
        own_kw = np.zeros((len(self.sites) + 1, sun_kw.shape[1] - 1))
        np.add.at(own_kw, own.site, from_mean(self.model, step, self._own_detail, own.kva).real)
        import_kw = own_kw.copy()
        np.subtract.at(import_kw, node_site, sun_kw[:, :-1].clip(None, 0.0))
        return np.stack([import_kw, -own_kw]).max(axis=2, initial=0.0)[:, :-1]

    def keep(
        self, step: int, grid_forecast: GridForecast, problem: Problem | None, node_kw: Floats, notices: dict[str, str]
    ) -> None:
        """Remember a step in whose first slot the nodes draw `node_kw`, and say where that breaks a site's limit."""
        if (sites := grid_forecast.sites) is None:
            return
        net_kw = sites.net_kw(node_kw[:, None])[:, 0]
        background_kw = grid_forecast.background_kva[:, 0].real
        period = self.sites.periods(grid_forecast.window.start_s, 1)[:, 0]
        self._last = _Interval(step, period, net_kw, background_kw, grid_forecast.node_bus, sites.node_site, node_kw)
        self._prices = np.zeros_like(sites.meter_prices)
        self._prices_step = step
        if problem is not None and (meters := problem.objective.meters) is not None:
            self._prices[meters.site] = np.nan_to_num(meters.prices, posinf=0.0, neginf=0.0)
        excess_kw = (np.array([net_kw, -net_kw]) - sites.limit_kw()[:, :, 0]).max(axis=0)
        if (over := excess_kw > NOTICEABLE_KW).any():
            notices["site-limit-planned"] = (
                f"The plan leaves {some_names(sites.names, over)} past the limit of the connection, "
                f"by up to {excess_kw.max():.2f} kW."
            )

    def state(self) -> State:
        return {
            "peak_kw": self._peak_kw,
            "period": self._period,
            "prices": self._prices,
            "prices_step": self._prices_step,
            "last": None if self._last is None else asdict(self._last),
        }

    def restore(self, state: State) -> None:
        self._peak_kw = state["peak_kw"]
        self._period = state["period"]
        self._prices = state["prices"]
        self._prices_step = state["prices_step"]
        self._last = None if state["last"] is None else _Interval(**state["last"])
