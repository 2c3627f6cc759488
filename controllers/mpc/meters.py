"""The meters between the grid and the controller: which readings get through, how noisy, and how late."""

import copy
import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from controllers.mpc.estimation import Measurement, Observation
from grid_models.arrays import Bools
from grid_models.power_flow import Network, NetworkState
from grid_models.state import State
from grid_models.tables.metering import MeteringTable

_NOISE_STREAM = 0x6E6F6973
_READINGS = ("vm_pu", "va_degree", "power_kva", "loading_percent", "expected")
_POWERS = ("device_kva", "forecast_kva", "profile_kva", "modelled_kva")


class Meters:
    """Simulated like the `Channel`, on the way in. Positions of switches and taps pass at once and as they are.

    `terminals` and `branches` say where there is a meter, and `network` gives the grid in a state.
    """

    def __init__(
        self,
        table: MeteringTable,
        terminals: Bools,
        branches: Bools,
        step_s: int,
        seed: int,
        network: Callable[[NetworkState], Network],
    ) -> None:
        self.table = table
        self.delay_steps = math.ceil(table.delay / step_s)
        self._terminals = terminals
        self._branches = branches
        self._seed = seed
        self._network = network
        self._on_the_way: deque[tuple[int, Observation]] = deque()

    def anew(self, step_s: int) -> "Meters":
        """The same meters, read every `step_s`, with no reading on its way."""
        twin = copy.copy(self)
        twin.delay_steps = math.ceil(self.table.delay / step_s)
        twin._on_the_way = deque()
        return twin

    def deliver(self, step: int, seen: Observation) -> list[Observation]:
        """Read the interval before `step`, and give the readings that have arrived by now, the oldest first."""
        metered = replace(seen, measurement=self._read(step, seen.network, seen.measurement))
        self._on_the_way.append((step + self.delay_steps, metered))
        arrived = []
        while self._on_the_way and self._on_the_way[0][0] <= step:
            arrived.append(self._on_the_way.popleft()[1])
        return arrived

    def _read(self, step: int, network: Network, true: Measurement) -> Measurement:
        rng = np.random.default_rng([self._seed, _NOISE_STREAM, step])
        voltage, active, reactive = rng.standard_normal((3, len(self._terminals)))
        voltage_noise = self.table.voltage_noise
        power_noise = self.table.power_noise
        power_kva = np.full(len(self._terminals), complex(np.nan, np.nan))
        np.copyto(power_kva.real, true.power_kva.real * (1 + power_noise * active), where=self._terminals)
        np.copyto(power_kva.imag, true.power_kva.imag * (1 + power_noise * reactive), where=self._terminals)
        loading = np.abs(true.loading_percent * (1 + power_noise * rng.standard_normal(len(self._branches))))
        gauged = self._terminals & ~_means_of_others(network, np.isfinite(true.vm_pu))
        return Measurement(
            vm_pu=np.where(gauged, true.vm_pu * (1 + voltage_noise * voltage), np.nan),
            va_degree=np.full(len(gauged), np.nan),
            power_kva=power_kva,
            loading_percent=np.where(self._branches, loading, np.nan),
            expected=true.expected & np.array([gauged, self._terminals, self._terminals]),
        )

    def state(self) -> State:
        return {
            "on_the_way": [
                {
                    "due": due,
                    "start_s": seen.start_s,
                    "network": seen.network.state.plain(),
                    **{name: getattr(seen.measurement, name) for name in _READINGS},
                    **{name: getattr(seen, name) for name in _POWERS},
                }
                for due, seen in self._on_the_way
            ]
        }

    def restore(self, state: State) -> None:
        for saved in state["on_the_way"]:
            seen = Observation(
                start_s=saved["start_s"],
                network=self._network(NetworkState.from_plain(saved["network"])),
                measurement=Measurement(**{name: saved[name] for name in _READINGS}),
                **{name: saved[name] for name in _POWERS},
            )
            self._on_the_way.append((saved["due"], seen))


def _means_of_others(network: Network, read: Bools) -> Bools:
    """The terminals of an unbalanced grid that span several voltages, where those are `read` one by one."""
    if (terminals := network.terminals) is None:
        return np.zeros(len(read), bool)
    single = np.diff(terminals.gauges.weights.indptr) == 1
    return ~single & np.isin(terminals.bus, terminals.bus[single & read])
