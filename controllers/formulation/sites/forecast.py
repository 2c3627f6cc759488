"""What the controller expects at the sites' meters over one window."""

from dataclasses import dataclass

import numpy as np

from grid_models.arrays import Floats, Ints


@dataclass(frozen=True)
class SiteForecast:
    """Arrays are `(sites, slots)` unless they say otherwise. A site may have no device, and so no node."""

    names: list[str]
    node_site: Ints
    """`(nodes,)`: the site of each node's devices, or -1."""
    own_kw: Floats
    """What passes the meter without the controlled devices."""
    generation_kw: Floats
    """What the site's controlled generators have available."""
    import_per_mwh: Floats
    export_per_mwh: Floats
    max_import_kw: Floats
    max_export_kw: Floats
    """Infinite where there is no limit."""
    demand_charge_per_kw: Floats
    peak_kw: Floats
    """`(sites,)`: the charge on the highest import of a billing period, and that import so far in the present one."""
    period: Ints
    """Each slot's billing period, counted from the present one."""
    meter_prices: Floats
    """`SiteMeters.prices` of the last plan, moved on to this window."""
    swing_kw: Floats | None = None
    """`(2, sites)`: by how much import, and export, exceed their mean in the worst interval of the first slot."""

    def limit_kw(self) -> Floats:
        """`(2, sites, slots)`: the most that a slot's mean import, and export, may be if each interval is to hold.

        Later slots keep the first one's swing, but only as far as the own load leaves room for it.
        """
        limit_kw = np.stack([self.max_import_kw, self.max_export_kw])
        if self.swing_kw is None:
            return limit_kw
        least_kw = np.minimum(limit_kw, [self.own_kw, -self.own_kw])
        least_kw[:, :, 0] = -np.inf
        return np.maximum(limit_kw - self.swing_kw[:, :, None], least_kw)

    def net_kw(self, node_kw: Floats) -> Floats:
        """What passes the meters in the first slots, if the nodes draw `node_kw`, `(nodes, slots or fewer)`."""
        net_kw = self.own_kw[:, : node_kw.shape[1]].copy()
        inside = self.node_site >= 0
        np.add.at(net_kw, self.node_site[inside], node_kw[inside])
        return net_kw
