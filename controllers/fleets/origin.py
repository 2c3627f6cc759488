"""What a fleet was built from, so that some of its devices can be built again as a fleet of their own."""

from dataclasses import dataclass, field, replace

import numpy as np

from controllers.fleets.fleet import Fleet, Window
from controllers.fleets.registry import fleet_class
from grid_models.arrays import Floats, Ints
from grid_models.messages.states.fleet import FleetState, Signal


@dataclass(frozen=True)
class Origin:
    state: FleetState
    window: Window
    forecasts: dict[str, Floats] = field(default_factory=dict)
    """Of the state's signals, by name. Each is made once, since a forecast learns and draws noise when it is asked."""

    def fleet(self, node: Ints) -> Fleet:
        """The agents of all the devices. `node` is each one's node."""
        fleet = fleet_class(self.state.agent).from_state(self.state, node, replace(self.window, foresee=self._foresee))
        fleet.origin = replace(self, window=replace(self.window, foresee=None))
        return fleet

    def select(self, devices: Ints) -> "Origin":
        """Of the devices at these positions alone, with the same forecasts."""
        return replace(self, state=self.state.select(devices))

    def _foresee(self, name: str, signal: Signal) -> Floats:
        if name not in self.forecasts:
            assert self.window.foresee is not None
            self.forecasts[name] = self.window.foresee(name, signal)
        return self.forecasts[name]


def single_devices(fleet: Fleet) -> list[Fleet]:
    """A fleet for each device, which stands at node 0."""
    assert fleet.origin is not None
    return [fleet.origin.select(np.array([row])).fleet(np.zeros(1, np.int64)) for row in range(len(fleet))]
