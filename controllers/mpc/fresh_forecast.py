"""What a caller knows of the coming slots better than the controller's model does."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from grid_models.arrays import Complexes, Floats
from grid_models.power_flow import NetworkState
from grid_models.power_flow.phases.terminals import Terminals


@dataclass(frozen=True)
class FreshForecast:
    """For one step. Each array covers the whole horizon, and None leaves the model's own series in force."""

    price_per_mwh: Floats | None = None
    floor_kw: Floats | None = None
    cap_kw: Floats | None = None
    """These bounds add to the announced ones: the tighter one holds."""
    load_kw: Mapping[int, Floats] = field(default_factory=dict)
    load_kvar: Mapping[int, Floats] = field(default_factory=dict)
    """The background, by position in the network's order."""
    network_state: NetworkState | None = None
    """From now on. By default it stays as it was measured."""

    def tightened(self, floor_kw: Floats, cap_kw: Floats) -> tuple[Floats, Floats]:
        """The announced bounds of a window, narrowed to these."""
        if self.floor_kw is not None:
            floor_kw = np.maximum(floor_kw, self.floor_kw[: len(floor_kw)])
        if self.cap_kw is not None:
            cap_kw = np.minimum(cap_kw, self.cap_kw[: len(cap_kw)])
        return floor_kw, cap_kw

    def overlay(self, background_kva: Complexes, terminals: Terminals | None) -> None:
        """Write the loads into `background_kva`, `(buses, slots)`. One for a phase is all that is drawn on it."""
        for part, loads in ((background_kva.real, self.load_kw), (background_kva.imag, self.load_kvar)):
            for position, values in loads.items():
                part[position] = values[: part.shape[1]]
            if loads and terminals is not None:
                given = np.fromiter(loads, np.int64)
                part[given] -= terminals.shares(given, ~np.isin(np.arange(len(part)), given)) @ part

    def first_loads(self, background_kva: Complexes) -> Complexes | None:
        """`(buses,)`: the first slot of the `overlay`, with NaN for a part that is not given. None if none is."""
        if not self.load_kw and not self.load_kvar:
            return None
        kva = np.full(len(background_kva), complex(np.nan, np.nan))
        kva.real[list(self.load_kw)] = background_kva.real[list(self.load_kw), 0]
        kva.imag[list(self.load_kvar)] = background_kva.imag[list(self.load_kvar), 0]
        return kva
