"""The grid's voltages and loadings at a bounded number of moments, for the map."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from grid_models.arrays import Bools, Floats, Ints
from grid_models.errors import first_few
from grid_models.operating_limits import LOADING_TOLERANCE_PERCENT, VM_TOLERANCE_PU, OperatingLimits
from scenarios.report.congestion import congestion_listing, dearest_buses
from scenarios.report.devices import devices_by_bus
from scenarios.report.digest import Digest, numbers
from scenarios.report.page import Section
from scenarios.report.topology import DrawnTopology
from scenarios.results import Results, batches

MOST_VALUES = 400_000
MOST_FRAMES = 2000
MOST_EVEN_FRAMES = 400
MOST_LABELLED = 30
"""Up to this many buses, their names and devices are written on the map from the start."""
DEAD = "#000000"
FEWEST_FRAMES = 8
UNKNOWN = "#dde1e6"
_VOLTAGE = "#a50f15 #e8590c #f58a33 #f9b25c #e3c58f #b9bec4 #a9bccb #86b6d8 #5c9fd0 #3680bd #1b5a9e #54278f"
_PRICE = "#1b5a9e #3680bd #5c9fd0 #86b6d8 #b9bec4 #f9b25c #f58a33 #e8590c #a50f15"
_LOADING = "#b9c6d2 #93b7d3 #69a6cf #4aa3b5 #4fae91 #86ba5f #c4bf3f #eeb02f #f58a33 #e8590c #a50f15"


@dataclass(frozen=True)
class Scale:
    """A value's colour is `colours[np.searchsorted(edges, value)]`. The outermost colours mark a broken limit."""

    label: str
    edges: list[float]
    colours: list[str]
    ticks: dict[int, str]
    """Labels, by the number of the edge."""


@dataclass(frozen=True)
class Panel:
    run: str
    on_buses: bool
    scale: Scale
    values: Floats
    """(frames, buses) in per unit, or (frames, branches) in percent."""
    dead: Bools
    """(frames, buses): those without supply. None is in a step that has no solution."""
    phases: Mapping[str, Floats] = field(default_factory=dict)
    """Of an unbalanced grid's voltages: each phase's to earth. `values` then has each bus's worst."""
    causes: list[str] | None = None
    """Only if the values are congestion prices, per MWh: the limit that causes the greatest in each frame."""

    @property
    def title(self) -> str:
        quantity = "Congestion price" if self.causes is not None else "Voltage" if self.on_buses else "Loading"
        return f"{quantity}: {self.run}" if self.run else quantity


@dataclass(frozen=True)
class Feeder:
    topology: DrawnTopology
    moments: list[str]
    worst: int
    panels: list[Panel]
    steps: Ints
    """The number of each frame's step, which is its place on the slider."""
    violated: Bools
    lines_out: list[list[int]]
    """For each frame, the positions in the topology's branches of the lines that events have switched out."""
    devices: list[list[str]]
    """The names of those at each bus."""

    @property
    def has_phases(self) -> bool:
        return any(panel.phases for panel in self.panels)

    def caption(self, bus: int) -> list[str]:
        """The lines that are written beside the bus at this position."""
        label = self.topology.buses[bus]
        there = self.devices[bus]
        return [
            self.topology.names["bus", label] or f"bus {label}",
            *filter(None, [first_few(there, 2 if len(there) == 2 else 1)]),
        ]


def feeder_section(digests: Mapping[str, Digest], topology: DrawnTopology | None) -> Section:
    """The runs share a grid and a clock. Each frame is a real step."""
    if not any(digest.grid["vm_min_pu"].known for digest in digests.values()):
        return Section("Grid")
    if topology is None:
        return Section("Grid", ["The grid is not drawn, because network.json is missing or damaged."])
    longest = max(digests.values(), key=lambda digest: digest.end_s)
    clock = longest.clock
    size = sum((1 + len(d.phases)) * len(topology.buses) + len(topology.branches) for d in digests.values())
    stress = np.max([digest.stress for digest in digests.values()], axis=0)
    violated = np.any([digest.violated for digest in digests.values()], axis=0)
    steps = choose_steps(stress, violated, int(np.clip(MOST_VALUES // size, FEWEST_FRAMES, MOST_FRAMES)))
    times_s = clock.start.timestamp() + steps * float(clock.interval_s)
    voltage, loading = _scales(longest.band)
    voltages = []
    loadings = []
    prices = []
    dearest = {name: found for name, digest in digests.items() if len(found := dearest_buses(digest))}
    for name, digest in digests.items():
        vm_pu = _voltages(digest, topology, times_s)
        dead = np.isnan(vm_pu) & np.isfinite(vm_pu).any(axis=1, keepdims=True)
        voltages.append(Panel(name, True, voltage, vm_pu, dead, _phase_voltages(digest, topology, times_s)))
        loadings.append(Panel(name, False, loading, _loadings(digest.results, topology, times_s), dead))
        if name in dearest:
            prices.append(_price_panel(name, digest, topology, times_s, dead, dearest))
    out = _snapshots(longest.results, "outages", ["element", "index"], "index", topology.branches, times_s)
    devices = devices_by_bus(longest)
    feeder = Feeder(
        topology,
        moments=[clock.text(time_s) for time_s in times_s],
        worst=int(stress[steps].argmax()),
        panels=voltages + loadings + prices,
        steps=steps,
        violated=violated[steps],
        lines_out=[np.flatnonzero(np.isfinite(row)).tolist() for row in out],
        devices=[devices.get(bus, []) for bus in topology.buses],
    )
    texts = []
    if len(steps) < clock.steps:
        shown = violated[steps].sum()
        which = "all" if shown == violated.sum() else f"the worst {shown:,} of the"
        broken = f", and {which} {violated.sum():,} that break a limit" if violated.any() else ""
        texts = [f"The slider stops at {len(steps):,} of the {clock.steps:,} steps: evenly spaced ones{broken}."]
    listings = [congestion_listing(name, digests[name], found) for name, found in dearest.items()]
    return Section("Grid", texts, listings=listings, feeder=feeder)


def _price_panel(
    run: str, digest: Digest, topology: DrawnTopology, times_s: Floats, dead: Bools, dearest: Mapping[str, pd.DataFrame]
) -> Panel:
    """`dearest` has the `dearest_buses` of every run with prices. They share a scale, whose steps are fourfold."""
    greatest = max(abs(found["price_per_mwh"].iloc[0]) for found in dearest.values())
    sizes = [float(f"{greatest / 4**power:.1g}") for power in range(4, 0, -1)]
    edges = [*(-size for size in reversed(sizes)), *sizes]
    scale = Scale("Congestion price (per MWh)", edges, _PRICE.split(), {k: f"{edge:g}" for k, edge in enumerate(edges)})
    # A step of the controller may span several of the grid's intervals.
    parts = batches(digest.results, "congestion", ["time"])
    planned_s = np.unique(np.concatenate([np.unique(numbers(batch, "time")) for batch in parts]))
    period_s = max(np.diff(planned_s).min() if len(planned_s) > 1 else 0, digest.clock.interval_s)
    latest_s = planned_s[np.maximum(np.searchsorted(planned_s, times_s, "right") - 1, 0)]
    shown_s, frame = np.unique(np.where(abs(times_s - latest_s) < period_s, latest_s, times_s), return_inverse=True)
    buses = [(bus,) for bus in topology.buses]
    values = _snapshots(digest.results, "congestion", ["bus"], "price_per_mwh", buses, shown_s)[frame]
    cause = dearest[run].drop_duplicates("time_s").set_index("time_s")["limit"]
    return Panel(run, True, scale, values, dead, causes=[cause.get(time_s, "") for time_s in shown_s[frame]])


def choose_steps(stress: Floats, violated: Bools, most: int) -> Ints:
    """At most `most` steps: the most stressed, the `violated` ones as far as they fit, and evenly spaced ones.

    Where the violated steps are too many, each stretch of them gives its most stressed.
    """
    count = len(stress)
    if count <= min(most, MOST_EVEN_FRAMES):
        return np.arange(count)
    broken = np.flatnonzero(violated)
    if len(broken) > (room := most - 1 - max(2, most // 5)):
        broken = np.array([group[stress[group].argmax()] for group in np.array_split(broken, room)])
    stride = math.ceil((count - 1) / (min(MOST_EVEN_FRAMES, most - 1 - len(broken)) - 1))
    return np.unique(np.r_[np.arange(0, count, stride), count - 1, broken, stress.argmax()])


def _scales(band: OperatingLimits) -> tuple[Scale, Scale]:
    vm_pu = np.linspace(band.vm_min_pu, band.vm_max_pu, 11)
    percent = np.linspace(0, band.max_loading_percent, 11)[1:]
    vm_ticks = {edge: f"{vm_pu[edge]:.4g}" for edge in range(0, 11, 2)}
    percent_ticks = {edge: f"{percent[edge]:.4g}" for edge in range(1, 10, 2)}
    vm_pu[[0, -1]] += -VM_TOLERANCE_PU, VM_TOLERANCE_PU
    percent[-1] += LOADING_TOLERANCE_PERCENT
    return (
        Scale("Voltage (pu)", vm_pu.tolist(), _VOLTAGE.split(), vm_ticks),
        Scale("Loading (%)", percent.tolist(), _LOADING.split(), percent_ticks),
    )


def _voltages(digest: Digest, topology: DrawnTopology, times_s: Floats) -> Floats:
    """In an unbalanced grid, the voltage of each bus that is furthest from the middle of the band."""
    buses = [(bus,) for bus in topology.buses]
    if not digest.phases:
        return _snapshots(digest.results, "buses", ["bus"], "vm_pu", buses, times_s)
    low, high = (
        _snapshots(digest.results, "buses", ["bus"], key, buses, times_s) for key in ("vm_min_pu", "vm_max_pu")
    )
    return np.where(low + high < digest.band.vm_min_pu + digest.band.vm_max_pu, low, high)


def _phase_voltages(digest: Digest, topology: DrawnTopology, times_s: Floats) -> dict[str, Floats]:
    if not (phases := sorted(digest.phases)):
        return {}
    items = [(bus, phase) for phase in phases for bus in topology.buses]
    vm_pu = _snapshots(digest.results, "phases", ["bus", "phase"], "vm_pu", items, times_s)
    return dict(zip(phases, np.hsplit(vm_pu, len(phases)), strict=True))


def _loadings(results: Results, topology: DrawnTopology, times_s: Floats) -> Floats:
    return _snapshots(results, "branches", ["element", "index"], "loading_percent", topology.branches, times_s)


def _snapshots(results: Results, table: str, keys: list[str], column: str, items: list, times_s: Floats) -> Floats:
    """(times, items) of a long table's column."""
    if not items:
        return np.empty((len(times_s), 0))
    listed = pd.MultiIndex.from_tuples(items)
    distinct = listed.unique()
    values = np.full((len(times_s), len(distinct)), np.nan)
    for batch in batches(results, table, ["time", *keys, column]):
        time_s = numbers(batch, "time")
        frame = np.minimum(np.searchsorted(times_s, time_s), len(times_s) - 1)
        if len(rows := np.flatnonzero(times_s[frame] == time_s)):
            wanted = batch.take(rows)
            item = distinct.get_indexer(pd.MultiIndex.from_frame(wanted.select(keys).to_pandas()))
            values[frame[rows][item >= 0], item[item >= 0]] = numbers(wanted, column)[item >= 0]
    return values[:, distinct.get_indexer(listed)]
