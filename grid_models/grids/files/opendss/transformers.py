"""Each bank of transformers between the same buses as one balanced transformer, at the taps that OpenDSS found."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from grid_models.grids.files.opendss.phases import SQRT3, Bus, Element


@dataclass
class Bank:
    """`buses` fall in voltage, and `ratings_pu` and `mva` follow them. Impedances are per unit on 1 MVA."""

    names: list[str]
    buses: list[Bus]
    ratings_pu: list[float]
    mva: list[float]
    impedances_pu: dict[tuple[int, int], complex]
    iron_mw: float
    magnetising_mvar: float
    phases: int
    between_phases: bool
    closed: bool

    @property
    def off_nominal(self) -> float:
        return max(self.ratings_pu) / min(self.ratings_pu) - 1

    def shift_degree(self, side: int) -> float:
        """The vector group shows in the solved angles. Behind fewer than three phases no mesh depends on it."""
        high = self.buses[0]
        low = self.buses[side]
        if any(len(bus.live_pu) < 3 for bus in (high, low)):
            return 0.0
        if not self.closed or min(abs(high.positive_sequence_pu), abs(low.positive_sequence_pu)) < 0.3:
            return 0.0
        return 30.0 * round(np.angle(high.positive_sequence_pu / low.positive_sequence_pu, deg=True) / 30)


def balanced_unit(element: Element, buses: dict[str, Bus]) -> Bank:
    windings: dict[str, list[int]] = {}
    for winding, name in enumerate(element["buses"]):
        windings.setdefault(name, []).append(winding)
    names = sorted(windings, key=lambda name: (-buses[name].kv, windings[name]))
    mva = element["kvas"][0] / 1e3
    resistance = element["%rs"]
    pairs = zip(combinations(range(len(resistance)), 2), element["xscarray"], strict=False)
    between = {(a, b): complex(resistance[a] + resistance[b], x) / 100 / mva for (a, b), x in pairs}

    def short_circuit(first: list[int], second: list[int]) -> complex:
        """Windings on the same bus, such as the halves of a centre-tapped one, share the current equally."""
        share = {w: 1 / len(first) for w in first} | {w: -1 / len(second) for w in second}
        return -sum(z * share.get(a, 0) * share.get(b, 0) for (a, b), z in between.items())

    def span(winding: int) -> float:
        """The ideal voltage across a winding, in units of the phase voltage. Several phases are rated line to line."""
        if element["phases"] > 1:
            return SQRT3
        top, bottom = buses[element["buses"][winding]].pattern(element["nodes"][winding][:2])
        return float(abs(top - bottom)) or 1.0

    def rating_pu(winding: int) -> float:
        phase_kv = buses[element["buses"][winding]].kv / SQRT3
        return float(element["kvs"][winding] * element["taps"][winding] / (span(winding) * phase_kv))

    sides = [windings[name] for name in names]
    return Bank(
        names=[element["name"]],
        buses=[buses[name] for name in names],
        ratings_pu=[float(np.mean([rating_pu(winding) for winding in side])) for side in sides],
        mva=[min(element["kvas"][side[0]] / 1e3 * len(side), max(element["kvas"]) / 1e3) for side in sides],
        impedances_pu={(a, b): short_circuit(sides[a], sides[b]) for a, b in combinations(range(len(sides)), 2)},
        iron_mw=element["%noloadloss"][0] / 100 * mva,
        magnetising_mvar=element["%imag"][0] / 100 * mva,
        phases=element["phases"],
        between_phases=element["phases"] == 1 and any(np.isclose(span(side[0]), SQRT3) for side in sides),
        closed=all(element["closed"][: element["phases"]]),
    )


def merged(units: list[Bank], bypassed_phases: int) -> Bank:
    """Single-phase units as one. Left in parallel at different taps, they would drive a current round in a circle.

    `bypassed_phases` go past the bank through a jumper, at a ratio of one.
    """
    first = units[0]
    count = len(units)
    order = [[unit.buses.index(bus) for bus in first.buses] for unit in units]
    ratings = np.array([np.take(unit.ratings_pu, at) for unit, at in zip(units, order, strict=True)])
    mva = np.array([np.take(unit.mva, at) for unit, at in zip(units, order, strict=True)])
    ratios = ratings / ratings[:, :1]
    capacity = burden = 1.0
    if count == 2 and all(unit.between_phases for unit in units):
        capacity = SQRT3 / 2
        burden = 4 / 3  # Each unit of an open delta carries 1/sqrt(3) of the power, not half.
    elif bypassed_phases and not first.between_phases:
        ratios = np.vstack([ratios, np.ones((bypassed_phases, len(first.buses)))])
        capacity = (count + bypassed_phases) / count
        burden = capacity**-2

    def in_parallel(a: int, b: int) -> complex:
        own = [unit.impedances_pu[min(at[a], at[b]), max(at[a], at[b])] for unit, at in zip(units, order, strict=True)]
        return burden / sum(1 / z for z in own) if all(own) else 0j

    return Bank(
        names=[name for unit in units for name in unit.names],
        buses=first.buses,
        ratings_pu=(ratios.mean(axis=0) * ratings[:, 0].mean()).tolist(),
        mva=(capacity * mva.sum(axis=0)).tolist(),
        impedances_pu={pair: in_parallel(*pair) for pair in first.impedances_pu},
        iron_mw=sum(unit.iron_mw for unit in units),
        magnetising_mvar=sum(unit.magnetising_mvar for unit in units),
        phases=min(count + bypassed_phases, 3),
        between_phases=first.between_phases,
        closed=first.closed,
    )
