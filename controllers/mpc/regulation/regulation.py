"""What the control loop knows of the positions from step to step, and how it plans with them."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from controllers.formulation.grid_forecast import GridForecast
from controllers.formulation.limits.tightening import ConstraintTightening
from controllers.formulation.limits.warm_start import shifted
from controllers.mpc.estimation import Measurement
from controllers.mpc.model import ControllerModel
from controllers.mpc.regulation.attempt import Attempt, Planner
from controllers.mpc.regulation.courses import MoveBudget
from controllers.mpc.regulation.doubt import SignalDoubt
from controllers.mpc.regulation.foresight import Foresight
from controllers.mpc.regulation.planning import PositionSearch
from controllers.mpc.regulation.tapped_grid import TappedGrid
from grid_models.arrays import Complexes, Floats, Ints
from grid_models.controls.controls import Positions
from grid_models.power_flow import Network
from grid_models.state import State


class Regulation:
    """`checks_limits` says whether the method does. One that does not leaves the regulators to their local rules."""

    def __init__(self, model: ControllerModel, checks_limits: bool) -> None:
        self.model = model
        self.controls = model.controls
        mode = model.control_mode
        self.orders = mode == "planned" and checks_limits and bool(self.controls.actuators)
        """Whether the controller chooses the positions."""
        self.local = mode != "frozen" and not self.orders and bool(self.controls.rules)
        """Whether local rules move them."""
        self._foresees = self.local and checks_limits
        self._measured = self.controls.saved
        self.positions: Positions = self.controls.saved
        """Those ordered or expected for the interval that is running."""
        self._step: int | None = None
        self._used = np.zeros(len(self.positions))
        """The steps that each actuator has made on `_day`, before `_step`."""
        self._day = 0
        self._course: Floats | None = None
        self._course_step = 0
        self._doubt = SignalDoubt(model.step_s)

    def state(self) -> State:
        return {
            "measured": list(self._measured),
            "positions": list(self.positions),
            "step": self._step,
            "used": self._used,
            "doubt": self._doubt.state(),
            "day": self._day,
            "course": self._course,
            "course_step": self._course_step,
        }

    def restore(self, state: State) -> None:
        self._measured = tuple(state["measured"])
        self.positions = tuple(state["positions"])
        self._step = state["step"]
        self._used = state["used"]
        self._doubt.restore(state["doubt"])
        self._day = state["day"]
        self._course = state["course"]
        self._course_step = state["course_step"]

    def measure(self, step: int, measurement: Measurement) -> Network:
        """The network of the last interval. A position that was not measured is taken to be the one expected."""
        topology = measurement.network_state
        if not self.controls.actuators:
            return self.model.network(topology)
        expected = self._measured if step == self._step else self.positions
        if measurement.told_state is not None:
            expected = self.controls.positions(measurement.told_state)
        measured = expected
        if self.model.measures_positions:
            measured = self.controls.read(measurement.taps, measurement.capacitor_steps, expected, "measurements")
        if self.orders and self._step is not None and step != self._step:
            self._used = self._used + np.abs(np.subtract(measured, self._measured))
        self._step = step
        self._measured = self.positions = measured
        return self.model.network(self.controls.moved(topology, measured))

    def plan(
        self,
        planner: Planner,
        grid_forecast: GridForecast,
        expected_kva: Callable[[], Complexes],
        tightening: Callable[[], ConstraintTightening],
        deadline: float,
    ) -> Attempt:
        """The devices' plan. `expected_kva` gives a first guess at their powers, `(buses, slots)`."""
        # The user may have told of a move since the last measurement.
        self._measured = self.positions = self.controls.positions(grid_forecast.network.state)
        if not (self.orders or (self._foresees and len(grid_forecast.node_bus))):
            return planner(grid_forecast, None)
        moving = self.controls.plannable if self.orders else self.controls.automatic
        grid = TappedGrid(self.model.network, self.controls, moving, grid_forecast, tightening())
        if not self.orders:
            return Foresight(grid, self._doubt.learn(grid)).plan(planner, expected_kva(), deadline)
        step = self._step or 0
        course = np.tile(grid.start, (grid.slots, 1))
        if self._course is not None:
            course[:, moving] = shifted(self._course.T, grid.slots, max(step - self._course_step, 0)).T[:, moving]
        days = _local_days(grid_forecast)
        if days[0] != self._day:
            self._day = int(days[0])
            self._used = np.zeros_like(self._used)
        budget = MoveBudget(self.model.max_tap_moves_per_day, self._used, np.diff(days, prepend=days[0]) > 0)
        search = PositionSearch(grid, self.controls.groups(moving), budget, self.model.tap_move_cost)
        best = search.plan(planner, course, expected_kva(), deadline)
        self._course = best.course
        self._course_step = step
        self.positions = tuple(best.course[0].tolist())
        return best.attempt

    def orders_by_label(self) -> tuple[dict[int | str, float], dict[int | str, float]]:
        """The positions of the tap changers and of the capacitors that the controller moves."""
        orders: tuple[dict[int | str, float], dict[int | str, float]] = ({}, {})
        for at in self.controls.plannable if self.orders else ():
            actuator = self.controls.actuators[at]
            is_shunt = actuator.element == "shunt"
            alike = self.controls.capacitors if is_shunt else self.controls.tap_changers
            shared = sum(other.index == actuator.index for other in alike) > 1
            orders[is_shunt][actuator.name if shared else actuator.index] = self.positions[at]
        return orders

    def networks(self, grid_forecast: GridForecast, device_kva: Complexes) -> tuple[Network, Network]:
        """The coming interval's network with the devices' powers `(buses,)`, and with idle devices."""
        if not self.local:
            return grid_forecast.network, grid_forecast.network

        def network(positions: Positions) -> Network:
            return self.model.network(self.controls.moved(grid_forecast.network.state, positions))

        def rest(kva: Complexes) -> Positions:
            powers = grid_forecast.background_kva[:, :1], kva[:, None]
            return self.controls.settle(self._measured, lambda at: network(at).solve(*powers))[0].positions

        if self._foresees:
            self._doubt.expect(grid_forecast, device_kva)
        self.positions = rest(device_kva)
        return network(self.positions), network(rest(0 * device_kva) if device_kva.any() else self.positions)


def _local_days(grid_forecast: GridForecast) -> Ints:
    """The number of each slot's day."""
    window = grid_forecast.window
    times = pd.to_datetime(window.start_s + window.step_s * np.arange(window.slots), unit="s", utc=True)
    return times.tz_convert(grid_forecast.zone).tz_localize(None).to_numpy().astype("datetime64[D]").astype(np.int64)
