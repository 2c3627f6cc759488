"""The widest envelopes of one interval, by cutting planes from AC power flows at each limit's worst corner.

A limit's *headroom* is its distance from the flow with no active power at any site. Its *use* is the part of that which
a corner takes.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from controllers.formulation.envelopes.corners import Corners
from controllers.formulation.envelopes.cuts import Cuts
from controllers.formulation.envelopes.responses import SIDE_BY_SIDE, Responses
from controllers.formulation.envelopes.worst import Peak, WorstCorners
from controllers.formulation.limits.ac import COUNTED_AS_VIOLATION, TOLERANCE
from controllers.formulation.limits.sensitivities import CURRENT, LinearRows, limited, phasors
from grid_models.arrays import Complexes, Floats, Ints
from grid_models.power_flow import Flow, Network

AIM = 0.985
ALLOWED = 0.993
"""The use that the cuts aim at, and the most that is accepted. The rest is for a worst corner that was just missed."""
WORTH_A_FLOW = 0.6
"""The use by the linear model from which a limit's corners get an AC flow."""
WORTH_A_CUT = 0.85
"""The use by AC flow from which a limit's worst corner is sought by its exact slopes, which also give a cut."""
LINEAR_ERROR = 1.5
"""The cuts of the linear model are kept, loosened by this factor, for the limits that have no exact one."""
SETTLED = 0.01
MOST_LINEAR_ROUNDS = 30
MOST_ROUNDS = 10
MOST_CLIMBS = 6
NEARLY_WORST = 0.8
TRIED_BESIDE = 3
MOST_OUTLETS_TRIED = 100
"""Up to so many outlets, every change of one site is tried on the `TRIED_BESIDE` worst corners."""
MOST_SHRINKINGS = 12
LINEAR_CUTS_AT_ONCE = 12
FLOW_TOLERANCE = 1e-8

_TILTS = np.exp(1j * np.radians([0.0, -5.0, 5.0]))
_TURNS = np.exp(2j * np.pi * np.arange(16) / 16)
_DIRECTIONS = (-_TILTS, _TILTS, _TURNS, _TURNS)
"""By kind of limit. A phasor's size is greatest at the corner that is worst along one of them."""


@dataclass(frozen=True)
class Inspection:
    """What the AC flows say of some widths: the greatest use of any limit, the worst corners, and their cuts."""

    use: float
    corners: Ints
    cuts: Cuts


class EnvelopeSearch:
    """`background_kva` and `fixed_kva`, `(terminals,)`, hold all but the sites' active power; the second is constant.

    `ceilings` are those of `limit_ceilings`, by kind. One that is broken with no active power at any site is moved to
    just beyond that value, so that the sites may relieve it but add nothing.
    """

    def __init__(
        self,
        network: Network,
        background_kva: Complexes,
        fixed_kva: Complexes,
        ceilings: Sequence[Floats],
        corners: Corners,
        responses: Responses,
    ) -> None:
        self.network = network
        self.corners = corners
        self._background_kva = background_kva
        self._fixed_kva = fixed_kva
        self._responses = responses
        self._spread = corners.spread[:, responses.terminals].astype(np.float32)
        self._kinds = range(len(ceilings))
        self.idle = self.flow(np.zeros((len(corners.site), 1), complex))
        self._idle = [limited(self.idle, kind)[:, 0] for kind in self._kinds]
        rooms = [ceiling - idle for ceiling, idle in zip(ceilings, self._idle, strict=True)]
        self.broken = any((room < -COUNTED_AS_VIOLATION * TOLERANCE[kind]).any() for kind, room in enumerate(rooms))
        self._headroom = [np.maximum(room, TOLERANCE[kind]) for kind, room in enumerate(rooms)]
        self.cuts = Cuts.plain(np.zeros((0, 2, len(corners.site_kw))), np.zeros(0))

    def flow(self, outlet_kva: Complexes, network: Network | None = None) -> Flow:
        """With the powers `(outlets, cases)`."""
        kva = self._fixed_kva[:, None] + self.corners.spread.T @ outlet_kva
        background_kva = np.broadcast_to(self._background_kva[:, None], kva.shape)
        return (network or self.network).solve(background_kva, kva, None, FLOW_TOLERANCE)

    def uses(self, flow: Flow, kind: int) -> Floats:
        """`(elements, cases)`. It is 0 where there is no supply, or no solution."""
        use = (limited(flow, kind) - self._idle[kind][:, None]) / self._headroom[kind][:, None]
        return np.fmax(use, 0.0, out=use)

    def greatest_use(self, flow: Flow) -> float:
        if not flow.converged.all():
            return np.inf
        return max(self.uses(flow, kind).max(initial=0.0) for kind in self._kinds)

    def widest(self, share: Callable[[Cuts], Floats]) -> tuple[Floats, Ints]:
        """The widths, and the corners that were worst. `share` gives the widths that some cuts allow."""
        widths = share(self.cuts)
        for _ in range(MOST_LINEAR_ROUNDS):
            count = len(self.cuts.room)
            for kind in self._kinds:
                self.cuts += self._linear_cuts(kind, widths)
            if len(self.cuts.room) == count:
                break
            widths = share(self.cuts)
        self.cuts = self.cuts.loosened(LINEAR_ERROR)
        found = self._inspect(widths, self.corners.alike)
        for _ in range(MOST_ROUNDS):
            self.cuts += found.cuts
            better = share(self.cuts)
            if found.use <= ALLOWED and (better.sum(axis=1) <= (1 + SETTLED) * widths.sum(axis=1) + 1e-6).all():
                break
            widths = better
            found = self._inspect(widths, found.corners)
        for count in range(MOST_SHRINKINGS):
            if found.use <= ALLOWED:
                return widths, found.corners
            widths = widths * max(AIM / found.use, 0.5) ** (1 + count / 2)
            found = self._inspect(widths, found.corners)
        self.broken = True
        return 0 * widths, found.corners

    def _linear_slopes(self, kind: int, elements: Ints | slice, directions: Complexes) -> Floats:
        """`(rows, 2, outlets)`, along a direction for each element."""
        slopes = (self._responses.slopes[kind][elements] * directions.conj().astype(np.complex64)[:, None, None]).real
        slopes = self._at_outlets(slopes)
        return slopes if slopes.shape[1] == 2 else np.broadcast_to(slopes, (len(slopes), 2, slopes.shape[2]))

    def _at_outlets(self, slopes: Floats) -> Floats:
        """From slopes `(rows, components, terminals of the responses)`."""
        spread = self._spread
        if (np.diff(spread.indptr) == 1).all():
            return slopes[:, :, spread.indices] * spread.data
        return (slopes.reshape(-1, spread.shape[1]) @ spread.T).reshape(*slopes.shape[:2], spread.shape[0])

    def _linear_offsets(self, kind: int, elements: Ints, directions: Complexes) -> Floats:
        """By how much the idle flow's part along each direction falls short of its size."""
        if kind < CURRENT:
            return np.zeros(len(elements))
        return (phasors(self.idle, kind)[elements, 0] * directions.conj()).real - self._idle[kind][elements]

    def _linear_peaks(
        self, kind: int, widths: Floats, least: float, every_turn: bool = False
    ) -> tuple[Ints, Complexes]:
        """The elements and directions in which the linear model's use peaks above `least`, the worst first.

        With `every_turn`, a phasor also gets the directions that come near its worst.
        """
        headroom = self._headroom[kind]
        directions = _DIRECTIONS[kind]
        if kind < CURRENT:
            use = self.corners.greatest(self._linear_slopes(kind, slice(None), directions[:1]), widths) / headroom
            elements = self._responses.peaks(kind, np.fmax(use, 0.0), least)
            return np.repeat(elements, len(directions)), np.tile(directions, len(elements))
        corners = self.corners
        reach_kw = widths.max(axis=0)[corners.site]
        circling_kw = abs(corners.own_kw) + abs(corners.site_kw)[corners.site]
        reach = np.zeros(self._responses.sizes[kind].shape[1:], np.float32)
        for part, kw in zip(reach, (reach_kw + circling_kw, corners.kvar_per_kw * reach_kw), strict=False):
            part += kw @ self._spread
        suspects = np.flatnonzero(np.tensordot(self._responses.sizes[kind], reach) > least * headroom)
        uses = np.zeros((len(headroom), len(directions)))
        for turn, direction in enumerate(directions[:, None] if len(suspects) else ()):
            rise = corners.greatest(self._linear_slopes(kind, suspects, direction), widths)
            uses[suspects, turn] = (rise + self._linear_offsets(kind, suspects, direction)) / headroom[suspects]
        elements = self._responses.peaks(kind, uses.max(axis=1), least)
        uses = uses[elements]
        chosen = (uses >= np.roll(uses, 1, axis=1)) & (uses >= np.roll(uses, -1, axis=1))
        if every_turn:
            chosen |= uses >= NEARLY_WORST * uses.max(axis=1, keepdims=True)
        row, column = np.nonzero(chosen & (uses > least))
        return elements[row], directions[column]

    def _linear_cuts(self, kind: int, widths: Floats) -> Cuts:
        elements, directions = self._linear_peaks(kind, widths, 1.05)
        kept = np.flatnonzero((kind >= CURRENT) | (directions.imag == 0))
        elements = elements[kept[:LINEAR_CUTS_AT_ONCE]]
        directions = directions[kept[:LINEAR_CUTS_AT_ONCE]]
        slopes = self._linear_slopes(kind, elements, directions)
        rise = self.corners.greatest(slopes, widths) + self._linear_offsets(kind, elements, directions)
        return self._cuts(kind, elements, directions, slopes, self.corners.worst(slopes, widths), widths, rise)

    def _cuts(
        self, kind: int, elements: Ints, directions: Complexes, slopes: Floats, at: Ints, widths: Floats, rise: Floats
    ) -> Cuts:
        """The tangents of limits that lie `rise` above the idle flow `at` their corners."""
        growth = self.corners.by_width(slopes, at)
        grown = np.tensordot(growth, widths)
        aim = AIM * self._headroom[kind][elements]
        # Far beyond a concave limit, the tangent would shut out even the narrowest envelopes. A chord does not.
        room = np.maximum(aim - rise + grown, grown * np.minimum(aim / np.maximum(rise, 1e-300), 1.0) / 2)
        return Cuts(growth, room, np.full(len(elements), kind), elements, directions)

    def _inspect(self, widths: Floats, known: Ints) -> Inspection:
        """From the linear model's corners and the `known` ones, climb to where no exact slope points elsewhere."""
        candidates = [known, self.corners.alike]
        for kind in self._kinds:
            slopes = self._linear_slopes(kind, *self._linear_peaks(kind, widths, WORTH_A_FLOW, every_turn=True))
            candidates.append(self.corners.worst(slopes, widths))
        worst = WorstCorners([len(idle) for idle in self._idle])
        fresh = worst.untried(np.vstack(candidates))
        tangents: dict[Peak, tuple[Cuts, Ints]] = {}
        for _ in range(MOST_CLIMBS + 1):
            if not len(fresh):
                break
            for batch in np.array_split(fresh, -(-len(fresh) // SIDE_BY_SIDE)):
                flow = self.flow(self.corners.powers(batch, widths))
                if not flow.converged.all():
                    return self._collapsed(batch[~flow.converged], widths)
                worst.add(batch, flow, [self.uses(flow, kind) for kind in self._kinds])
            peaks = [
                worst.peak(kind, element)
                for kind in self._kinds
                for element in self._responses.peaks(kind, worst.use[kind], WORTH_A_CUT)
            ]
            tangents |= self._tangents([peak for peak in peaks if peak not in tangents], worst, widths)
            fresh = worst.untried([tangents[peak][1] for peak in peaks])
            if not len(fresh) and worst.greatest <= ALLOWED and len(self.corners.site) <= MOST_OUTLETS_TRIED:
                # A phasor's size can also grow by a change that its slopes speak against.
                highest = sorted(peaks, key=lambda peak: -worst.use[peak.kind][peak.element])
                starts = list({worst.corner(peak).tobytes(): worst.corner(peak) for peak in highest}.values())
                fresh = worst.untried(
                    corner for start in starts[:TRIED_BESIDE] for corner in self.corners.beside(start)
                )
        cuts = Cuts.joined([Cuts.plain(self.cuts.slopes[:0], np.zeros(0)), *(tangents[peak][0] for peak in peaks)])
        corners = np.array([worst.corner(peak) for peak in peaks], np.int64).reshape(-1, widths.shape[1])
        return Inspection(worst.greatest, np.unique(corners, axis=0), cuts)

    def _tangents(
        self, peaks: Sequence[Peak], worst: WorstCorners, widths: Floats
    ) -> Iterator[tuple[Peak, tuple[Cuts, Ints]]]:
        """Each peak's cut, and the corner that its exact slopes point to."""
        for batch, case in dict.fromkeys((peak.batch, peak.case) for peak in peaks):
            flow = worst.flows[batch]
            here = [peak for peak in peaks if (peak.batch, peak.case) == (batch, case)]
            kind, element = np.array([(peak.kind, peak.element) for peak in here]).T
            direction = np.ones(len(here), complex)
            for row in np.flatnonzero(kind >= CURRENT).tolist():
                direction[row] = np.sign(phasors(flow, kind[row])[element[row], case])
            rows = LinearRows.none(len(self.network.buses)).extended(kind, element, direction)
            rows.linearise(np.arange(len(rows)), case, self.network, flow)
            slopes = self._at_outlets(rows.slope[:, :, self._responses.terminals])
            pointed = self.corners.worst(slopes, widths)
            for row, peak in enumerate(here):
                one = slice(row, row + 1)
                rise = worst.use[peak.kind][element[one]] * self._headroom[peak.kind][element[one]]
                at = worst.corner(peak)[None]
                cut = self._cuts(peak.kind, element[one], direction[one], slopes[one], at, widths, rise)
                yield peak, (cut, pointed[row])

    def _collapsed(self, corners: Ints, widths: Floats) -> Inspection:
        """Where the power flow has no solution, the sites' total at that corner must fall."""
        exporting = corners >> 1 & 1
        slopes = np.stack([1.0 - exporting, exporting], axis=1)
        return Inspection(np.inf, corners, Cuts.plain(slopes, 0.8 * np.tensordot(slopes, widths)))
