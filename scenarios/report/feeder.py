"""The grid's voltages and loadings at a bounded number of moments, for the map."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from grid_models.arrays import Floats
from grid_models.operating_limits import LOADING_TOLERANCE_PERCENT, VM_TOLERANCE_PU, OperatingLimits
from scenarios.report.digest import Digest, numbers
from scenarios.report.page import Section
from scenarios.report.topology import Topology, read_topology
from scenarios.results import Results, batches

MOST_VALUES = 400_000
MOST_FRAMES = 400
FEWEST_FRAMES = 8
UNKNOWN = "#dde1e6"
_VOLTAGE = "#a50f15 #e8590c #f58a33 #f9b25c #e3c58f #b9bec4 #a9bccb #86b6d8 #5c9fd0 #3680bd #1b5a9e #54278f"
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

    @property
    def title(self) -> str:
        quantity = "Voltage" if self.on_buses else "Loading"
        return f"{quantity}: {self.run}" if self.run else quantity


@dataclass(frozen=True)
class Feeder:
    topology: Topology
    moments: list[str]
    worst: int
    panels: list[Panel]


def feeder_section(digests: Mapping[str, Digest]) -> Section:
    """The runs share a grid and a clock. Each frame is a real step: the most stressed of those it stands for."""
    first = next(iter(digests.values()))
    if not any(digest.grid["vm_min_pu"].known for digest in digests.values()):
        return Section("Grid")
    try:
        topology = read_topology(first.results.folder / "network.json")
    except (OSError, ValueError, LookupError, TypeError):
        return Section("Grid", ["The grid is not drawn, because network.json is missing or damaged."])
    size = len(digests) * (len(topology.buses) + len(topology.branches))
    frames = min(first.clock.spans, int(np.clip(MOST_VALUES // size, FEWEST_FRAMES, MOST_FRAMES)))
    stress = np.array([digest.stress for digest in digests.values()])
    stress_s = np.array([d.stress_s for d in digests.values()])[stress.argmax(axis=0), np.arange(stress.shape[1])]
    stress = stress.max(axis=0)
    chosen = np.array([group[stress[group].argmax()] for group in np.array_split(np.arange(len(stress)), frames)])
    chosen = chosen[np.isfinite(stress_s[chosen])]
    times_s = stress_s[chosen]
    voltage, loading = _scales(first.band)
    panels = [Panel(name, True, voltage, _voltages(d.results, topology, times_s)) for name, d in digests.items()]
    panels += [Panel(name, False, loading, _loadings(d.results, topology, times_s)) for name, d in digests.items()]
    texts = []
    if len(chosen) < first.clock.steps:
        texts = [f"The slider has {len(chosen)} of the {first.clock.steps:,} steps: the most stressed of each stretch."]
    moments = [first.clock.text(time_s) for time_s in times_s]
    return Section("Grid", texts, feeder=Feeder(topology, moments, int(stress[chosen].argmax()), panels))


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


def _voltages(results: Results, topology: Topology, times_s: Floats) -> Floats:
    return _snapshots(results, "buses", ["bus"], "vm_pu", [(bus,) for bus in topology.buses], times_s)


def _loadings(results: Results, topology: Topology, times_s: Floats) -> Floats:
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
