"""A checked pandapower net with its profiles: the source of networks and of background power."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from grid_models.arrays import Complexes, Floats, Ints
from grid_models.background import Background
from grid_models.controls.controls import Actuator, Controls
from grid_models.controls.modes import ONLY_IF_FROZEN, ControlMode
from grid_models.errors import InputError, suggest
from grid_models.grids import checks, injections
from grid_models.grids.adjusting import Adjuster
from grid_models.grids.net_controls import net_controls
from grid_models.grids.profiles import Profiles
from grid_models.grids.saved_circuit import SAVED_CIRCUIT, circuit_of
from grid_models.grids.storage_plants import plant_profiles
from grid_models.power_flow import BalancedNetwork, Flow, Network, NetworkState, balanced
from grid_models.power_flow.network_state import AS_SAVED
from grid_models.timeline import Timeline

if TYPE_CHECKING:
    from pandapower import pandapowerNet

MOST_TOPOLOGIES_KEPT = 32
MOST_POSITIONS_KEPT = 32

_BUS_LABEL = re.compile(r"\bbus (\d+)\b")


class Grid:
    """Made by `load_grid`. `net` is the grid's own copy, to be read only: load a changed net anew."""

    unbalanced = False

    def __init__(
        self, net: "pandapowerNet", name: str, notes: Iterable[str] = (), profiles: Profiles | None = None
    ) -> None:
        checks.check_net(net, profiles, name)
        self.net = net
        self.name = name
        self.elements = injections.Elements(net, name, profiles)
        self.notes = [*notes, *checks.notes_on(net, profiles)]
        self._start_networks()
        cut_off = net.bus.index[~self._intact.supplied & net.bus["in_service"].to_numpy(bool)]
        if len(cut_off):
            self.notes.append(f"{checks.named('bus', cut_off)}: not connected to an external grid, so unsupplied.")

    def _start_networks(self) -> None:
        self._intact = self._convert(AS_SAVED)
        self._switched: dict[NetworkState, Network] = {}
        self._adjusters: dict[NetworkState, Adjuster] = {}
        self._adjusted: dict[NetworkState, Network] = {}

    def __repr__(self) -> str:
        return f"Grid({self.name!r}, {len(self.net.bus)} buses)"

    @property
    def has_profiles(self) -> bool:
        return self.elements.profiles is not None

    def by_phase(self, seed: int = 0) -> "Grid":
        """The same grid, solved phase by phase. `seed` places the households of a grid without three-phase data."""
        from grid_models.grids.phases.grid import PhaseGrid

        return PhaseGrid(self, seed)

    def as_balanced(self) -> "Grid":
        """The same grid, solved as a balanced one."""
        return self

    @cached_property
    def supplied_buses(self) -> Ints:
        """The labels of the buses that have supply on all their phases, in the order of `net.bus`."""
        count = len(self.net.bus)
        return self._intact.buses[:count][self._intact.supplied[:count]]

    def bus_named(self, name: str) -> int:
        """The label of the bus with this `name`. Upper and lower case differ only where two buses need them to."""
        wanted = name.strip()
        labels = self._bus_names.get(wanted) or self._bus_names.get(wanted.lower())
        if not labels:
            raise InputError(f"the grid has no bus named '{name[:60]}'. {suggest(wanted, self._bus_names)}")
        if len(labels) > 1:
            raise InputError(f"'{name[:60]}' is the name of {checks.named('bus', labels)}. Give one's label as bus.")
        return labels[0]

    def name_buses(self, text: str) -> str:
        """`text` with the name of each bus that it gives by label, if the labels are only ours, as for OpenDSS."""
        if SAVED_CIRCUIT not in self.net:
            return text
        return _BUS_LABEL.sub(lambda found: self._shown_buses.get(found[1], found[0]), text)

    @cached_property
    def _shown_buses(self) -> dict[str, str]:
        return {str(label): f"bus '{name}' (label {label})" for label, name in self.net.bus["name"].dropna().items()}

    @cached_property
    def _bus_names(self) -> dict[str, list[int]]:
        exact: dict[str, list[int]] = {}
        lowered: dict[str, list[int]] = {}
        for label, name in self.net.bus["name"].dropna().items():
            exact.setdefault(str(name).strip(), []).append(int(label))
            lowered.setdefault(str(name).strip().lower(), []).append(int(label))
        return lowered | exact

    def element_phases(self, table: str, labels: Sequence[int]) -> Ints:
        """The code of the phases that each element is on. In a balanced grid that is the whole bus."""
        return np.zeros(len(labels), np.int64)

    @cached_property
    def load_buses(self) -> Ints:
        """The labels of supplied buses that have a load in service, in the order of `net.bus`."""
        loaded = [bus for table in injections.LOADS for bus in checks.in_service(self.net, table)["bus"]]
        return self.supplied_buses[np.isin(self.supplied_buses, loaded)]

    @cached_property
    def controls(self) -> Controls:
        """The tap changers and switched capacitors, with their local rules."""
        if (solved := circuit_of(self.net)) is None:
            return net_controls(self.net, self._intact.electrical_node)
        from grid_models.grids.opendss_controls.balanced import BalancedFeeder

        try:
            return BalancedFeeder(self.net, solved, self._intact).controls()
        except (LookupError, TypeError, ValueError):
            controls = net_controls(self.net, self._intact.electrical_node)
            note = "The net has changed since it was read from OpenDSS, so the script's controls are not run."
            return replace(controls, notes=[*controls.notes, note])

    @property
    def is_balanced_equivalent(self) -> bool:
        """Whether it is solved as a balanced grid, although its data says how the phases differ."""
        asymmetric = any(len(checks.in_service(self.net, table)) for table in ("asymmetric_load", "asymmetric_sgen"))
        return not self.unbalanced and (asymmetric or SAVED_CIRCUIT in self.net)

    def notes_for(self, mode: ControlMode) -> list[str]:
        """The notes that hold for a run whose controls are in this mode."""
        kept = [note for note in self.notes if mode == "frozen" or not note.endswith(ONLY_IF_FROZEN)]
        return kept + self.controls.notes_for(mode, asked=mode == "planned" or not self.unbalanced)

    def network(self, lines_out: NetworkState | Iterable[int] = AS_SAVED) -> Network:
        """The network without the lines of these labels, or in a whole `NetworkState`.

        Buses, branches and ends always keep their numbers. Nodes keep theirs while the topology is the same.
        """
        state = lines_out if isinstance(lines_out, NetworkState) else NetworkState(frozenset(lines_out))
        saved = self._topology(state.topology)
        if state == state.topology:
            return saved
        network = self._adjusted.pop(state, None) or self._adjust(saved, state)
        self._adjusted[state] = network
        if len(self._adjusted) > MOST_POSITIONS_KEPT:
            del self._adjusted[next(iter(self._adjusted))]
        return network

    def _adjust(self, saved: Network, state: NetworkState) -> Network:
        """`saved`, which has the topology of `state`, at its positions."""
        if state.topology not in self._adjusters:
            if len(self._adjusters) >= MOST_TOPOLOGIES_KEPT:
                del self._adjusters[next(iter(self._adjusters))]
            self._adjusters[state.topology] = Adjuster(balanced(saved), partial(self._convert_at, state.topology))
        return self._adjusters[state.topology].network(state, self.controls.changed(state))

    def _convert_at(self, topology: NetworkState, actuator: Actuator, position: int) -> BalancedNetwork:
        from grid_models.grids.conversion import build_network, with_flipped, with_position

        net = with_position(
            with_flipped(self.net, topology.flipped_switches), actuator.element, actuator.index, position
        )
        return build_network(net, topology.lines_out, checks.honoured_options(net))

    def _topology(self, topology: NetworkState) -> Network:
        if topology == AS_SAVED:
            return self._intact
        if topology not in self._switched:
            if unknown := sorted(topology.lines_out.difference(self.net.line.index), key=str):
                raise InputError(f"{self.name}: there is no {checks.named('line', unknown)}. Use labels of net.line.")
            if len(self._switched) >= MOST_TOPOLOGIES_KEPT:
                del self._switched[next(iter(self._switched))]
            self._switched[topology] = self._convert(topology)
        return self._switched[topology]

    def background(
        self,
        timeline: Timeline,
        load_factor: Floats | None = None,
        per_load: Mapping[Any, Floats] | None = None,
        without: Mapping[str, Sequence[int]] | None = None,
    ) -> Background:
        """What the grid's own elements draw in each step. Buses that are never supplied draw nothing.

        `load_factor` (steps,) multiplies every load's saved P and Q, in place of its profile. `per_load` does so for
        single loads, by label or as `("asymmetric_load", label)`, and wins. `without` names elements to leave out, as
        in `{"sgen": [0, 3]}`.
        """
        whole = self.elements.background(timeline, load_factor, per_load, without)
        return Background(
            sparse.csr_array(sparse.diags_array(1.0 * self._intact.supplied) @ whole.weights), whole.profiles
        )

    def element_profiles(
        self, table: str, indices: Sequence[int], timeline: Timeline
    ) -> tuple[Complexes, Floats, Ints]:
        """The elements' saved kVA in the table's own sign, factors (profiles, steps) on P, and each element's row."""
        where = injections.positions(self.net, table, indices, self.name)
        rows, row = np.unique(self.elements.rows(table)[0, where], return_inverse=True)
        return injections.saved_kva(self.net, table)[where], self.elements.played(rows, timeline), row

    def plant_profiles(self, storages: Sequence[int]) -> dict[int, str]:
        """Those of these storages that hold a plant beside their battery, each with the name of the plant's profile."""
        profiles = self.elements.profiles
        return plant_profiles(self.net, profiles, storages) if isinstance(profiles, Profiles) else {}

    def describe(self) -> dict[str, Any]:
        """Counts, and a power flow of the grid as saved, without profiles. All values survive JSON."""
        net = self.net
        network = self._intact
        notes = list(self.notes)
        moment = Timeline(pd.Timestamp(0, tz="UTC"), 1, 1)
        saved_kva = self.elements.as_saved().background(moment).window(0, 1)
        if self.unbalanced:
            # As in a run, where the controls of an unbalanced grid act by default.
            controls = self.controls
            settled, flow = controls.settle(
                controls.saved, lambda at: self.network(controls.moved(AS_SAVED, at)).solve(saved_kva)
            )
            notes = self.notes_for("local")
            notes += [f"The control of {controls.actuators[at].label} hunts." for at in settled.hunting]
        else:
            flow = network.solve(saved_kva)
        if not flow.converged[0]:
            notes.append("The power flow of the grid as saved does not converge. Check the units of loads and lines.")
        load_kva = sum(injections.saved_kva(net, table).sum() for table in injections.LOADS)
        generators = ("sgen", "gen", "asymmetric_sgen")
        return {
            "name": self.name,
            "buses": len(net.bus),
            "supplied_buses": len(self.supplied_buses),
            "lines": len(net.line),
            "transformers": len(net.trafo) + len(net.trafo3w),
            "external_grids": len(net.ext_grid),
            "loads": len(net.load) + len(net.asymmetric_load),
            "generators": sum(len(net[table]) for table in generators),
            "storages": len(net.storage),
            "voltage_levels_kv": sorted(map(float, net.bus["vn_kv"].dropna().unique()), reverse=True),
            "load_kw": float(load_kva.real),
            "load_kvar": float(load_kva.imag),
            "generation_kw": float(sum(injections.saved_kva(net, table).real.sum() for table in generators)),
            "has_profiles": self.has_profiles,
            **{key: value if flow.converged[0] else None for key, value in self._figures(flow).items()},
            "notes": notes,
        }

    def _figures(self, flow: Flow) -> dict[str, Any]:
        return {
            "vm_min_pu": float(flow.vm_pu[flow.network.supplied].min()),
            "vm_max_pu": float(flow.vm_pu[flow.network.supplied].max()),
            "max_loading_percent": float(flow.loading_percent.max(initial=0)),
            "losses_kw": float(flow.losses_kw[0]),
            "import_kw": float(flow.import_kw[0]),
        }

    def to_json(self, path: str | Path) -> None:
        """Write a plain pandapower file. A SimBench grid names its code there in place of a year of profiles."""
        import pandapower

        Path(path).write_text(pandapower.to_json(self.net), encoding="utf-8")

    def _convert(self, topology: NetworkState) -> Network:
        from grid_models.grids.conversion import build_network, with_flipped

        try:
            net = with_flipped(self.net, topology.flipped_switches)
            return replace(build_network(net, topology.lines_out, checks.honoured_options(net)), state=topology)
        except InputError as error:
            raise InputError(*(f"{self.name}: {problem}" for problem in error.problems)) from None
        except Exception as error:  # pandapower refuses input with many classes, UserWarning among them.
            raise InputError(
                f"{self.name}: pandapower cannot build the grid's model ({type(error).__name__}: {error}). "
                "Look for the cause with pandapower.diagnostic."
            ) from error
