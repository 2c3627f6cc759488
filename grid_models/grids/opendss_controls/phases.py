"""The controls of an OpenDSS feeder on its three-phase model."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from grid_models.controls.controls import Actuator
from grid_models.controls.opendss_rules import (
    BusProbe,
    Probe,
    TerminalProbe,
)
from grid_models.grids.files.opendss.phases import Element
from grid_models.grids.opendss_controls.feeder import ControlledFeeder, Taps

if TYPE_CHECKING:
    pass


class PhaseFeeder(ControlledFeeder):
    """Each regulator moves the taps of its own transformer."""

    def tap_changer(self, transformer: Element, taps: Taps) -> Actuator:
        table, label = self.branches[f"transformer.{transformer['name']}"]
        return Actuator(
            element=table,
            index=label,
            name=transformer["name"],
            saved=float(taps.position),
            least=min(-taps.most, taps.position),
            most=max(taps.most, taps.position),
        )

    def terminal_probe(self, element: Element, terminal: int, needs_current: bool) -> Probe:
        return TerminalProbe(f"{element['kind']}.{element['name']}", terminal + 1)

    def bus_probe(self, bus: str, nodes: Sequence[int]) -> Probe:
        present = sorted(self.solved["buses"][bus]["nodes"])
        return BusProbe(bus, [present.index(node) if node in present else -1 for node in nodes])

    @cached_property
    def _taps(self) -> dict[str, Taps]:
        return {transformer["name"]: taps for _, transformer, taps in self.regulated()}

    def settings(self, positions: dict[Actuator, float]) -> tuple[dict[Any, float], dict[Any, float]]:
        """The taps and the steps that `PhaseNetwork.adjusted` takes."""
        ratios: dict[Any, float] = {}
        steps: dict[Any, float] = {}
        for actuator, position in positions.items():
            if actuator.element == "shunt":
                steps["capacitor", actuator.name] = int(position)
            else:
                own = self._taps[actuator.name]
                ratios["transformer", actuator.name, own.winding + 1] = own.middle_pu + position * own.step_pu
        return ratios, steps
