"""The simulated grid: its own loads, the events, and an AC power flow of each interval."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from grid_models.arrays import Complexes, Ints
from grid_models.background import Background
from grid_models.controls.controls import Positions, Settled
from grid_models.controls.modes import ControlMode
from grid_models.labels import Labels
from grid_models.power_flow import Flow, NetworkState
from grid_models.rolling import Paged
from grid_models.state import State
from grid_models.tables.events import Event
from grid_models.timeline import Timeline

if TYPE_CHECKING:
    from grid_models.grids import Grid


class Plant:
    def __init__(
        self,
        grid: "Grid",
        timeline: Timeline,
        background: Paged[Background],
        events: Sequence[Event],
        mode: ControlMode = "frozen",
    ) -> None:
        self.grid = grid
        self.timeline = timeline
        self.background = background
        self.network = grid.network()
        self.mode = mode
        self.settled = Settled(grid.controls.saved)
        """Where the last interval left the tap changers and capacitors."""
        self.buses = Labels.of(self.network)
        self.extra_loads = [event for event in events if event.table.kind == "load"]
        self._outages = [event for event in events if event.table.kind == "line_out"]
        self._start_s = timeline.start.timestamp()

    def lines_out(self, step: int) -> frozenset[int]:
        """The lines that are switched out for any part of an interval."""
        return frozenset(event.table.line or 0 for event in self._outages if self._share(event, step) > 0)

    def topologies(self) -> list[frozenset[int]]:
        """Each `lines_out` of the run, once."""
        return list(dict.fromkeys(map(self.lines_out, range(self.timeline.steps if self._outages else 1))))

    def cut_off(self, step: int) -> Ints:
        """The labels of the buses that outages leave without supply."""
        lost = self.network.supplied & ~self.grid.network(self.lines_out(step)).supplied
        return self.buses.labels[lost[: len(self.buses.labels)]]

    def solve(self, step: int, device_kva: Complexes, ordered: Positions | None = None) -> tuple[Flow, Complexes]:
        """The flow of one interval and the power at each terminal, for the devices' powers `(terminals,)`.

        Unless the controls are frozen, they take the `ordered` positions, or else settle by their local rules.
        """
        steady_kva = device_kva.copy()
        for event in self.extra_loads:
            power = complex(event.table.p_kw or 0.0, event.table.q_kvar or 0.0)
            steady_kva[self.buses.positions([event.table.bus])] += self._share(event, step) * power
        background_kva = self.background.at(step)[:, None]
        controls = self.grid.controls
        topology = NetworkState(self.lines_out(step))

        def flow_at(positions: Positions) -> Flow:
            return self.grid.network(controls.moved(topology, positions)).solve(background_kva, steady_kva[:, None])

        if self.mode == "frozen":
            flow = self.grid.network(topology).solve(background_kva, steady_kva[:, None])
        elif ordered is not None:
            self.settled = Settled(ordered)
            flow = flow_at(ordered)
        else:
            self.settled, flow = controls.settle(self.settled.positions, flow_at)
        return flow, np.where(flow.network.supplied, background_kva[:, 0] + steady_kva, 0.0)

    def state(self) -> State:
        return {"positions": list(self.settled.positions)}

    def restore(self, state: State) -> None:
        self.settled = Settled(tuple(state["positions"]))

    def _share(self, event: Event, step: int) -> float:
        return float(event.share(self._start_s + step * self.timeline.step_s, self.timeline.step_s))
