"""OpenDSS's RegControl and CapControl, as they act in its static control mode."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from grid_models.arrays import Complexes, Floats
from grid_models.controls.rules import Rule
from grid_models.power_flow import Flow

PhaseChoice = int | Literal["max", "min", "avg"]
"""A phase counted from 0, or how to combine all of them."""
FIRST_SHARE = 0.7
"""A regulator makes this share of the steps that it needs at once, and then looks again."""


class Probe(ABC):
    @abstractmethod
    def read(self, flow: Any) -> tuple[Complexes, Complexes]:
        """The volts of a terminal's conductors, and the amperes into them, as `(conductors, slots)`."""


@dataclass(frozen=True)
class TerminalProbe(Probe):
    """On the three-phase model."""

    element: str
    terminal: int

    def read(self, flow: Any) -> tuple[Complexes, Complexes]:
        return flow.terminal(self.element, self.terminal)


@dataclass(frozen=True)
class BusProbe(Probe):
    """Some nodes of a bus on the three-phase model. `rows` holds their places there, and -1 for the earth."""

    bus: str
    rows: Sequence[int]

    def read(self, flow: Any) -> tuple[Complexes, Complexes]:
        volts = flow.bus_volts(self.bus)
        volts = np.vstack([volts, np.zeros(volts.shape[1])])[list(self.rows)]
        return volts, np.zeros_like(volts)


@dataclass(frozen=True)
class BalancedProbe(Probe):
    """On the balanced model. The conductors have `volts` at 1 pu of a bus, and `amps` at 1 % of a branch end."""

    bus: int
    volts: Complexes
    end: int | None = None
    amps: Complexes | None = None

    def read(self, flow: Any) -> tuple[Complexes, Complexes]:
        volts = np.outer(self.volts, flow.vm_pu[self.bus])
        return volts, np.zeros_like(volts) if self.amps is None else np.outer(self.amps, flow.current[self.end])


@dataclass(frozen=True, kw_only=True)
class Compensator:
    """What one regulator senses, in volts on the secondary of its voltage transformer."""

    winding: Probe
    remote: Probe | None
    """The regulated bus, if that is another than the winding's own."""
    phases: int
    delta: bool
    phase: PhaseChoice
    pt_ratio: float
    remote_pt_ratio: float
    ct_amps: float
    drops: tuple[complex, complex]
    drop_sizes: tuple[float, float]
    """Line-drop compensation at `ct_amps`, forward and in reverse: R + jX, or else Z if the first of these is not 0."""

    def sense(self, flow: Flow) -> Floats:
        """`(4, slots)`: the compensated voltage forward and in reverse, the winding's own, and the kW forward."""
        volts, amps = self.winding.read(flow)
        own = self._across(volts, to_neutral=True) / self.pt_ratio
        sensed = own
        if self.remote is not None:
            sensed = self._across(self.remote.read(flow)[0], to_neutral=False) / self.remote_pt_ratio
        slots = np.arange(sensed.shape[1])
        phase: Any = self.phase
        if not isinstance(phase, int):
            phase = np.abs(sensed).argmin(axis=0) if phase == "min" else np.abs(sensed).argmax(axis=0)
        voltage = sensed[phase, slots]
        current = amps[phase, slots] / self.ct_amps * (self.remote is None)
        if self.drop_sizes[0]:
            compensated = [np.abs(voltage) - np.abs(current) * size for size in self.drop_sizes]
        else:
            compensated = [np.abs(voltage + drop * current) for drop in self.drops]
        forward_kw = -(volts * amps.conj()).real.sum(axis=0) / 1e3
        signals = np.array([*compensated, np.abs(voltage if self.remote is None else own[0]), forward_kw])
        return np.where(signals[2] > 1e-3, signals, np.nan)

    def _across(self, volts: Complexes, to_neutral: bool) -> Complexes:
        live = volts[: self.phases]
        if self.delta and self.phases > 1:
            return live - np.roll(live, -1, axis=0)
        return live - volts[self.phases] if self.delta or to_neutral else live


@dataclass(frozen=True, kw_only=True)
class Regulator(Rule):
    """A RegControl. In a balanced equivalent, those of a whole bank, which act on the mean of what they sense."""

    compensators: Sequence[Compensator]
    set_volts: tuple[float, float]
    band_volts: tuple[float, float]
    """Forward and in reverse."""
    limit_volts: float
    volts_per_step: float
    """Negative if the taps are on another winding than the one that is regulated."""
    most_steps: int
    neutral: float
    step_pu: float
    """The position at which the ratio is 1, and what a step adds to the ratio."""
    reversal: Literal["none", "reverse", "cogen", "neutral"]
    reverse_kw: float
    """The power flowing backwards from which `reversal` applies."""

    def sense(self, flow: Flow) -> Floats:
        return np.mean([compensator.sense(flow) for compensator in self.compensators], axis=0)

    def wanted(self, signals: Sequence[float], position: float) -> float:
        forward_volts, reverse_volts, own_volts, forward_kw = signals
        if math.isnan(forward_volts + forward_kw) or not self.most_steps:
            return position
        backwards = self.reversal != "none" and forward_kw < -self.reverse_kw
        if backwards and self.reversal == "neutral":
            return float(round(self.neutral))
        sensed = reverse_volts if backwards else forward_volts
        per_step = self.volts_per_step
        if backwards and self.reversal == "reverse":
            sensed /= 1 + (position - self.neutral) * self.step_pu
            per_step = -abs(per_step)
        boost = self.set_volts[backwards] - sensed
        if own_volts > self.limit_volts > 0:
            boost = self.limit_volts - own_volts
        elif abs(boost) <= self.band_volts[backwards] / 2:
            return position
        if not (needed := round(boost / per_step)):
            return position
        return position + math.copysign(min(max(int(FIRST_SHARE * abs(needed)), 1), self.most_steps), needed)


@dataclass(frozen=True, kw_only=True)
class CapacitorControl(Rule):
    """A CapControl of the type current, voltage, kvar or power factor."""

    kind: str
    probe: Probe
    override_probe: Probe | None
    """Where the voltage that overrides the other types is sensed, if it does."""
    phases: int
    delta: bool
    pt_phase: PhaseChoice
    ct_phase: PhaseChoice
    pt_ratio: float
    ct_ratio: float
    on: float
    off: float
    """A power factor runs from 0 to 2, and is leading above 1."""
    least_kvar: float
    """Below it, a poor power factor switches nothing on."""
    override_volts: tuple[float, float]
    off_delay: float

    def sense(self, flow: Flow) -> Floats:
        """`(3, slots)`: the quantity of its type, the kvar, and the overriding voltage."""
        volts, amps = self.probe.read(flow)
        kva = (volts * amps.conj()).sum(axis=0) / 1e3
        own = self._volts(volts)
        if self.kind == "current":
            quantity = _chosen(np.abs(amps[: self.phases]), self.ct_phase) / self.ct_ratio
        elif self.kind == "powerfactor":
            factor = np.abs(np.cos(np.angle(kva)))
            quantity = np.where(kva.imag < 0, 2 - factor, factor)
        else:
            quantity = own if self.kind == "voltage" else kva.imag
        override = own if self.override_probe is None else self._volts(self.override_probe.read(flow)[0])
        return np.where(own > 1e-3, np.array([quantity, kva.imag, override]), np.nan)

    def _volts(self, volts: Complexes) -> Floats:
        live = volts[: self.phases]
        across = live - np.roll(live, -1, axis=0) if self.delta and isinstance(self.pt_phase, int) else live
        return _chosen(np.abs(across), self.pt_phase) / self.pt_ratio

    def wanted(self, signals: Sequence[float], position: float) -> float:
        quantity, kvar, volts = signals
        if self.override_probe is not None and (
            volts > self.override_volts[1] if position else volts < self.override_volts[0]
        ):
            return position + (-1 if position else 1)
        if self.kind in ("voltage", "powerfactor"):
            more = quantity < self.on and (self.kind == "voltage" or kvar > self.least_kvar)
            fewer = quantity > self.off
        else:
            more = quantity > self.on
            fewer = quantity < self.off
        return position - 1 if fewer and position else position + more

    def delay_of(self, move: float) -> float:
        return self.delay if move > 0 else self.off_delay


def _chosen(sizes: Floats, phase: PhaseChoice) -> Floats:
    if isinstance(phase, int):
        return sizes[min(phase, len(sizes) - 1)]
    return sizes.max(axis=0) if phase == "max" else sizes.min(axis=0) if phase == "min" else sizes.mean(axis=0)
