"""What the controller expects of the grid over one window, for the methods that need more than rows and prices."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo

from controllers.fleets.fleet import Window
from controllers.formulation.sites.forecast import SiteForecast
from grid_models.arrays import Complexes, Floats, Ints
from grid_models.operating_limits import OperatingLimits
from grid_models.power_flow import Network


@dataclass(frozen=True)
class GridForecast:
    """Arrays over buses are in the order of `network.buses`."""

    window: Window
    network: Network
    operating_limits: OperatingLimits
    node_bus: Ints
    """`(nodes,)`: the position of the bus that each of the problem's nodes stands for. With `sites`, a bus has a
    node for each site that has devices there."""
    background_kva: Complexes
    """`(buses, slots)`: the forecast of all that is not controlled."""
    price_per_mwh: Floats
    floor_kw: Floats
    cap_kw: Floats
    """`(slots,)`: the bounds on the sum of all controlled devices, infinite where there is none."""
    vm_pu: Floats
    va_degree: Floats
    """`(buses,)`, as measured in the last interval; NaN where not."""
    power_kva: Complexes | None = None
    """`(buses,)`: consumed in the last interval, by the controlled devices too; NaN where not measured."""
    zone: tzinfo | None = None
    intra_step_kva: Complexes | None = None
    """`(buses, cases)`: how far loads and sun will stray from their means within the first slot, if that is known."""
    loading_percent: Floats | None = None
    """`(branches,)`, as measured in the last interval; NaN where not."""
    tap_margins: Sequence[Floats] | None = None
    """`network` has the tap positions of the first slot. By this much each slot's limits are tightened for its own:
    `(elements, slots)` for each kind of limit, in its unit."""
    sites: SiteForecast | None = None
    """Only for a method that plans for sites."""
    curtail_at_negative_price: bool = False
    """Whether generators outside all sites may do so."""

    @property
    def base_kw(self) -> Floats:
        """`(slots,)`: the sum of all that is not controlled."""
        return self.network.supplied @ self.background_kva.real
