"""A rehearsal on copies of a study's parts, so that nothing is imported or compiled once the clock runs."""

import copy
import tempfile
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from controllers.mpc.controller import RecedingHorizon
from controllers.mpc.model import ControllerModel
from grid_models.messages.measurements import GridResults
from grid_models.messages.record import FleetRecord
from grid_models.operating_limits import OperatingLimits
from mosaik_adapters.api.controller import GridController
from mosaik_adapters.controller import ControllerSimulator
from mosaik_adapters.devices import FleetEntity
from mosaik_adapters.grid import GridSimulator
from scenarios.precompile import finish_compiling
from scenarios.study import Study

MOST_SEARCH_S = 10.0
"""Processor time for finding a step at which each fleet has a device to plan for."""
PATIENCE_S = 10.0
"""After this long in one rehearsed step, compiling aside, a method is taken to hang."""
PLANNING_S = 0.5


def warm_up(study: Study, with_controller: bool = True) -> None:
    """Rehearse the steps at which fleets first appear. The study's own parts stay as they were."""
    plant = copy.copy(study.plant)
    scenario = study.scenario
    if with_controller:
        finish_compiling(scenario)
    for lines in plant.topologies():
        plant.grid.network(lines)
        study.controller.grid.network(lines)
    # A load that has no solution takes the power flow through all of its solvers.
    plant.solve(0, np.full(len(plant.network.buses), 1e9, complex))
    grid = GridSimulator()
    grid.init("Grid", seed=scenario.seed, **scenario.time.plain())
    grid.create(1, "Grid", prepared=plant, children=False)
    fleets = [FleetEntity(copy.deepcopy(fleet), str(number)) for number, fleet in enumerate(study.devices)]
    unseen = set(fleets)
    give_up = np.inf
    with tempfile.TemporaryDirectory(prefix="gridloop-") as folder:
        recording = study.recording(Path(folder), {})
        for step in range(plant.timeline.steps):
            present = {fleet for fleet in unseen if fleet.state_message()["name"]}
            rehearsed = bool(present) or not step
            if rehearsed:
                grid.advance(step, {})
                states = {fleet.id: fleet.state_message() for fleet in fleets}
                inputs = {"state": states, "measurements": {"Grid": grid.output("Grid", "measurements")}}
                with_controller = with_controller and _rehearse_controller(study, step, inputs)
            for fleet in fleets:
                fleet.advance(step, [], [], [])
            if rehearsed:
                results = GridResults.parse(grid.output("Grid", "measurements"), "Grid")
                recording.add_interval(step, results, [FleetRecord.parse(fleet.record, fleet.id) for fleet in fleets])
                recording.flush()
                give_up = time.process_time() + MOST_SEARCH_S
            unseen -= present
            if not unseen or time.process_time() > give_up:
                break


def _rehearse_controller(study: Study, step: int, inputs: dict[str, Any]) -> bool:
    """Plan with the real limits, with limits that must bind, and with no time. False if the method hangs."""
    model = study.controller.horizon.model
    step = step * study.scenario.time.step // model.step_s
    if (transport := study.controller.horizon.channel.transport) is not None:
        # Groups in other processes join and load their kernels now. The transport stays open for the run.
        controller = _controller(study, model)
        controller.horizon.channel.transport = transport
        with suppress(Exception):
            controller.plan(step, {"Controller": inputs}, np.inf)
    for variant in (model, replace(model, operating_limits=OperatingLimits(0.9999, 1.0001, 1.0))):
        controller = _controller(study, variant)
        # The first plan may spend its time on compiling, and stop before its last kernels.
        for later, planning_s in enumerate((PLANNING_S, PLANNING_S, 0.0)):
            if (now := step + later) * model.step_s >= model.duration_s:
                now = step
                controller = _controller(study, variant)
            controller.horizon.watchdog.allow(PATIENCE_S, patient=True)
            # These steps are made up. A fault that the real ones have too is theirs to report.
            with suppress(Exception):
                controller.plan(now, {"Controller": inputs}, time.monotonic() + planning_s)
            if controller.horizon.watchdog.gave_up:
                return False
        controller.finalize()
    return True


def _controller(study: Study, model: ControllerModel) -> ControllerSimulator:
    scenario = study.scenario
    controller = ControllerSimulator()
    controller.init("Controller", seed=scenario.seed, **scenario.time.plain())
    meters = study.controller.horizon.meters
    horizon = RecedingHorizon(
        model,
        scenario.control,
        scenario.communication.channel(study.plant.network.buses, scenario.time, model.seed),
        meters and meters.anew(model.step_s),
    )
    controller.create(1, "Controller", prepared=GridController.around(study.controller.grid, horizon))
    return controller
