"""What can change in a network while it runs."""

from dataclasses import dataclass, replace
from typing import Self

from grid_models.state import State


@dataclass(frozen=True)
class NetworkState:
    """The default is the grid as saved."""

    lines_out: frozenset[int] = frozenset()
    """The labels of the lines that are switched out."""
    taps: tuple[float, ...] = ()
    """The positions of `Controls.tap_changers`, or nothing if all are as saved."""
    capacitor_steps: tuple[float, ...] = ()
    """The steps in service of `Controls.capacitors`, or nothing if all are as saved."""
    flipped_switches: frozenset[int] = frozenset()
    """The labels of the switches that are open though saved as closed, or the reverse."""

    @property
    def topology(self) -> Self:
        """With all positions as saved. Networks of one topology number their nodes alike, and differ only in values."""
        return replace(self, taps=(), capacitor_steps=()) if self.taps or self.capacitor_steps else self

    def plain(self) -> State:
        """As JSON values, for a checkpoint."""
        return {
            "lines_out": sorted(self.lines_out),
            "flipped_switches": sorted(self.flipped_switches),
            "taps": list(self.taps),
            "capacitor_steps": list(self.capacitor_steps),
        }

    @classmethod
    def from_plain(cls, plain: State) -> Self:
        switches = frozenset(plain["flipped_switches"])
        return cls(frozenset(plain["lines_out"]), tuple(plain["taps"]), tuple(plain["capacitor_steps"]), switches)


AS_SAVED = NetworkState()
