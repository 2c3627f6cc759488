"""The sites' tariffs as an objective."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from controllers.formulation.objectives import Objective
from controllers.formulation.sites.connections import ConnectionLimits
from controllers.formulation.sites.forecast import SiteForecast
from controllers.formulation.sites.meters import SiteMeters
from grid_models.arrays import Floats


def planning_prices(sites: SiteForecast) -> tuple[Floats, Floats]:
    """The import and export prices per MWh that a plan counts with.

    Where export pays more than import costs, the bill is not convex. Such a slot gets one price for both directions:
    that of the direction in which the site's own load and its generation would turn the meter.
    """
    inverted = sites.export_per_mwh > sites.import_per_mwh
    one_price = np.where(sites.own_kw < sites.generation_kw, sites.export_per_mwh, sites.import_per_mwh)
    return np.where(inverted, one_price, sites.import_per_mwh), np.where(inverted, one_price, sites.export_per_mwh)


def with_sites(energy: Objective, sites: SiteForecast, hours: float) -> Objective:
    """The linear objective `energy` with the sites' limits and, if it counts money, with their bills."""
    node = np.flatnonzero(sites.node_site >= 0)
    if not len(node):
        return energy
    site, meter = np.unique(sites.node_site[node], return_inverse=True)
    import_price, export_price = (energy.money * hours / 1e3 * price[site] for price in planning_prices(sites))
    own_kw = sites.own_kw[site]
    meters = SiteMeters(
        site=site,
        gather=sp.csr_array((np.ones(len(node)), (meter, node)), (len(site), len(energy.price))),
        own_kw=own_kw,
        own_cost=float(np.vdot(import_price, own_kw)),
        spread=import_price - export_price,
        demand_charge=energy.money * sites.demand_charge_per_kw[site],
        peak_kw=sites.peak_kw[site],
        period=sites.period[site],
        limits=ConnectionLimits(sites.limit_kw()[:, site], own_kw),
        prices=sites.meter_prices[site],
    )
    if not energy.money:
        return replace(energy, meters=meters)
    price = energy.price.copy()
    price[node] = import_price[meter]
    sale_price = np.full((len(sites.node_site), price.shape[1]), np.nan)
    if energy.sale_price is not None:
        sale_price[:] = energy.sale_price
    sale_price[node] = export_price[meter]
    return replace(energy, price=price, meters=meters, sale_price=sale_price)
