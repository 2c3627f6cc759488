"""Measurements beside our own power flow: what the model says of each, and one picture of the grid from both."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from grid_models.arrays import Bools, Complexes, Floats
from grid_models.grids import Grid
from grid_models.messages.measurements import GridReadings
from grid_models.messages.message import listed
from grid_models.phases import NAMES
from grid_models.power_flow import Flow
from grid_models.power_flow.phases import PhaseNetwork
from mosaik_adapters.hardware.plant.signals import PlantSignal, is_bus_power, limited_terminals


class GridMeters:
    """Arrays of values are `(signals,)`, with NaN where there is no reading. Others are by terminal."""

    def __init__(self, signals: Sequence[PlantSignal], grid: Grid) -> None:
        self.signals = signals
        self._network = network = grid.network()
        terminals = network.terminals
        self._bus = np.arange(len(network.buses)) if terminals is None else terminals.bus
        self._buses = len(network.buses if terminals is None else terminals.lookup)
        self._position = np.array([signal.position for signal in signals], np.int64)
        self._is = {
            quantity: np.array([signal.quantity == quantity for signal in signals], bool)
            for quantity in ("vm_pu", "loading_percent", "import_kw")
        }
        self.is_bus_power = np.array([is_bus_power(signal) for signal in signals], bool)
        self._powers = defaultdict[tuple[str, int], list[int]](list)
        """The signals of each quantity and bus."""
        self._shares: dict[int, tuple[Any, Complexes]] = {}
        """By signal: the terminals of its bus, and the part of their power that it reads."""
        for at, signal in enumerate(signals):
            if is_bus_power(signal):
                self._powers[signal.quantity, self._bus[signal.position]].append(at)
                there = np.flatnonzero(self._bus == self._bus[signal.position])
                self._shares[at] = (
                    there,
                    np.array([self._share(terminal, signal.phases) for terminal in there.tolist()]),
                )
        metered = np.isin(self._bus, self._bus[self._position[self._is["vm_pu"]]])
        self._spans = {terminal: limited_terminals(grid, terminal) for terminal in np.flatnonzero(metered).tolist()}

    def _share(self, terminal: int, phase: str) -> complex:
        """Power between two phases divides as their nominal voltages do."""
        network = self._network
        if not phase or not isinstance(network, PhaseNetwork):
            return 1.0
        on = NAMES[network.terminals.phases[terminal]]
        if phase not in on or len(on) != 2:
            return (phase in on) / max(len(on), 1)
        nominal = network.circuit.wiring.nominal[self._bus[terminal]]
        own, other = (nominal["abc".index(letter)] for letter in (phase, on.replace(phase, "")))
        return complex(own / (own - other))

    def _powers_read(self, power_kva: Complexes) -> Floats:
        values = np.full(len(self.signals), np.nan)
        for at, (there, shares) in self._shares.items():
            total_kva = shares @ power_kva[there]
            values[at] = total_kva.real if self.signals[at].quantity == "p_kw" else total_kva.imag
        return values

    def modelled(self, flow: Flow, power_kva: Complexes) -> Floats:
        """What the meters would read in this flow. NaN for the signals of devices."""
        values = self._powers_read(power_kva)
        for quantity, results in (("vm_pu", flow.vm_pu), ("loading_percent", flow.loading_percent)):
            values[self._is[quantity]] = results[self._position[self._is[quantity]], 0]
        values[self._is["import_kw"]] = flow.import_kw[0]
        return values

    def unexplained_kva(self, values: Floats, power_kva: Complexes) -> tuple[Complexes, Bools]:
        """What to add to the model's `power_kva` to match the readings, and `(2, terminals)` where P and Q are read."""
        excess = values - self._powers_read(power_kva)
        added = np.zeros((2, len(power_kva)))
        read = np.zeros(added.shape, bool)
        for (quantity, bus), signals in self._powers.items():
            if not np.isnan(excess[signals]).any():
                added[int(quantity == "q_kvar"), self._position[signals]] = excess[signals]
                read[int(quantity == "q_kvar"), self._bus == bus] = True
        return added[0] + 1j * added[1], read

    def measured(self, values: Floats, power_kva: Complexes, read: Bools) -> GridReadings:
        """Only what was measured. `power_kva` has been matched to the readings, as `unexplained_kva` gives it."""
        network = self._network
        vm_pu, loading = (np.full(size, np.nan) for size in (len(network.buses), len(network.branch_index)))
        for quantity, target in (("vm_pu", vm_pu), ("loading_percent", loading)):
            target[self._position[self._is[quantity]]] = values[self._is[quantity]]
        p_kw, q_kvar = np.where(read, [power_kva.real, power_kva.imag], np.nan)
        fields: dict[str, Any] = {
            "vm_pu": self._with_means(vm_pu)[: self._buses],
            "p_kw": np.bincount(self._bus, p_kw),
            "q_kvar": np.bincount(self._bus, q_kvar),
            "loading_percent": loading,
            "import_kw": next(iter(values[self._is["import_kw"]]), np.nan),
        }
        if isinstance(network, PhaseNetwork):
            bus, phase = network.bus_phases
            terminal = network.terminals.lookup[bus, 1 << phase]
            fields |= {"terminal_vm_pu": vm_pu, "terminal_p_kw": p_kw, "terminal_q_kvar": q_kvar}
            fields["phase_vm_pu"] = np.where(terminal >= 0, vm_pu[terminal], np.nan)
        return GridReadings(**fields)

    def _with_means(self, vm_pu: Floats) -> Floats:
        """A terminal that spans several limited voltages has their mean."""
        result = vm_pu.copy()
        for terminal, spanned in self._spans.items():
            result[terminal] = vm_pu[spanned].mean()
        return result

    def merged(self, model: GridReadings, measured: GridReadings) -> dict[str, Any]:
        """The fields of `model` that readings replace."""
        fields = {}
        for name in ("vm_pu", "loading_percent", "import_kw", "terminal_vm_pu", "phase_vm_pu"):
            if (values := getattr(measured, name)) is not None:
                fields[name] = np.where(np.isnan(values), getattr(model, name), values)[()]
        if "terminal_vm_pu" in fields:
            fields["terminal_vm_pu"] = self._with_means(fields["terminal_vm_pu"])
            fields["vm_pu"] = fields["terminal_vm_pu"][: self._buses]
        return fields

    def rows(self, values: Floats, modelled: Floats) -> dict[str, list[Any]]:
        """Of the table `readings`."""
        signals = [signal for signal in self.signals if signal.quantity != "counter"]
        kept = np.array([signal.quantity != "counter" for signal in self.signals], bool)
        return {
            "quantity": [signal.quantity for signal in signals],
            "bus": [signal.bus for signal in signals],
            "phases": [signal.phases or None for signal in signals],
            "element": [signal.branch and signal.branch[0] for signal in signals],
            "index": [signal.branch and signal.branch[1] for signal in signals],
            "device": [signal.device for signal in signals],
            "value": listed(values[kept]),
            "model_value": listed(modelled[kept]),
        }
