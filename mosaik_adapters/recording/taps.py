"""The positions of tap changers and capacitors in each interval, and what their moves add up to."""

from typing import Any

import numpy as np

from grid_models.controls.controls import Controls
from grid_models.errors import first_few
from grid_models.messages.measurements import GridResults
from grid_models.state import State
from grid_models.tables.grid import GridTable

TAP_COLUMNS = ("element", "index", "name", "position")


class TapLog:
    """Moves count from the saved positions, a step each."""

    def __init__(self, controls: Controls, table: GridTable) -> None:
        self.controls = controls
        self.mode = table.control_mode
        self.kept = controls.reported(self.mode)
        """Whether the run has a table of positions."""
        self._move_cost = table.tap_move_cost
        self._positions = controls.saved
        self._moves = 0.0
        self._hunting_steps = 0

    def add(self, seen: GridResults) -> tuple[dict[str, Any], dict[str, float], dict[str, str]]:
        """An interval's columns of the table, its costs, and its notices."""
        actuators = self.controls.actuators
        positions = self.controls.read(seen.taps, seen.capacitor_steps, self._positions, "the grid")
        moves = float(np.abs(np.subtract(positions, self._positions)).sum())
        self._positions = positions
        self._moves += moves
        columns = {key: [getattr(actuator, key) for actuator in actuators] for key in TAP_COLUMNS[:-1]}
        costs = {"switching_cost": moves * self._move_cost} if self.mode == "planned" else {}
        notices = {}
        if seen.hunting:
            self._hunting_steps += 1
            notices["hunting"] = (
                f"The control of {first_few([actuators[at].label for at in seen.hunting])} hunts: it never comes to "
                "rest, and is left at one of its positions. Widen its band to more than one step."
            )
        return columns | {"position": list(positions)}, costs, notices

    def figures(self) -> dict[str, Any]:
        """For the summary."""
        figures: dict[str, Any] = {"controls": self.mode, "regulators": len(self.controls.automatic)}
        if self.mode != "frozen":
            moves = round(self._moves, 6)
            figures["tap_moves"] = int(moves) if moves.is_integer() else moves
            figures["hunting_steps"] = self._hunting_steps
        return figures

    def state(self) -> State:
        return {"positions": list(self._positions), "moves": self._moves, "hunting_steps": self._hunting_steps}

    def restore(self, state: State) -> None:
        self._positions = tuple(state["positions"])
        self._moves = state["moves"]
        self._hunting_steps = state["hunting_steps"]
