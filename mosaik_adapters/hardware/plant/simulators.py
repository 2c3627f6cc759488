"""An outside plant in mosaik: one simulator sends at the start of an interval, and one reads at its end."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from grid_models.arrays import Complexes
from grid_models.controls.controls import Positions
from grid_models.messages.measurements import GridResults, OutsideReport
from grid_models.messages.power import FleetPower
from grid_models.plant import Plant
from mosaik_adapters.grid import GridSimulator
from mosaik_adapters.hardware.plant.readings import GridMeters
from mosaik_adapters.hardware.simulator import end_of_readings
from mosaik_adapters.pacing.clock import Pace
from mosaik_adapters.simulator import Inputs, Simulator, model, received

if TYPE_CHECKING:
    from mosaik_adapters.hardware.plant.outside import OutsidePlant


class OutletSimulator(Simulator):
    """Passes on the `power` of the simulated fleets. It takes `set_points` only so as to wait for the controller."""

    def __init__(self, outside: "OutsidePlant", plant: Plant) -> None:
        super().__init__({"Outlet": model([], ["power", "set_points"], ["sent"])})
        self.outside = outside
        self.plant = plant

    def create(self, num: int, model: str, **_: Any) -> list[Any]:  # type: ignore[override]
        return [{"eid": "Outlet", "type": model}]

    def advance(self, step: int, inputs: Inputs) -> None:
        device_kva = np.zeros(len(self.plant.network.buses), complex)
        for sender, message in received(inputs, "Outlet", "power").items():
            self.plant.buses.add_powers(FleetPower.parse(message, sender), device_kva)
        self.outside.begin(device_kva)

    def output(self, entity: str, attribute: str) -> None:
        """`sent` has no value. It makes the grid wait."""


class OutsideGridSimulator(GridSimulator):
    """Reports what was measured. Our own power flow, at the measured powers, fills in the rest for the results."""

    def __init__(self, outside: "OutsidePlant", plant: Plant, pace: Pace) -> None:
        super().__init__()
        self.outside = outside
        self.pace = pace
        self.meters = GridMeters(outside.layout.readings, plant.grid)

    def step(self, time: int, inputs: Any, max_advance: int) -> Iterator[Any]:  # type: ignore[override]
        yield self.pace.reach(end_of_readings(time, self.ticks, self.pace))
        return super().step(time, inputs, max_advance)  # type: ignore[return-value]

    def _results(self, step: int, device_kva: Complexes, ordered: Positions | None) -> GridResults:
        interval = self.outside.end()
        plant = self.plant
        before = plant.settled
        flow, power_kva = plant.solve(step, device_kva)
        modelled = self.meters.modelled(flow, power_kva)
        added_kva, read = self.meters.unexplained_kva(interval.values, power_kva)
        if added_kva.any():
            plant.settled = before
            flow, power_kva = plant.solve(step, device_kva + added_kva)
            modelled = np.where(self.meters.is_bus_power, modelled, self.meters.modelled(flow, power_kva))
        ours = self._described(step, flow, power_kva)
        measured = self.meters.measured(interval.values, power_kva, read)
        report = OutsideReport(
            readings=self.meters.rows(interval.values, modelled), counts=interval.counts, notices=interval.notices
        )
        outside = {"measured": measured, "stale": interval.stale, "outside": report}
        return ours.model_copy(update=self.meters.merged(ours, measured) | outside)
