"""Building a study's mosaik world, and running it."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import mosaik

from grid_models.devices.kinds import KINDS
from mosaik_adapters import SIM_CONFIG, connect_loop
from mosaik_adapters.recording.recording import Recording
from scenarios.study import Study


def simulate(study: Study, recording: Recording) -> None:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        # Jupyter has an event loop running, and mosaik needs one of its own.
        with ThreadPoolExecutor(1) as worker:
            return worker.submit(_simulate, study, recording).result()
    return _simulate(study, recording)


def _simulate(study: Study, recording: Recording) -> None:
    scenario = study.scenario
    clock = {**scenario.time.plain(), "seed": scenario.seed}
    quiet: dict[str, Any] = {"skip_greetings": True, "configure_logging": False}
    with mosaik.World(SIM_CONFIG, cache=False, asyncio_loop=asyncio.new_event_loop(), **quiet) as world:
        grid = world.start("Grid", **clock).Grid(prepared=study.plant, children=False)
        devices = world.start("Devices", **clock) if study.fleets else None
        fleets = [getattr(devices, KINDS[fleet.kind].model)(prepared=fleet, children=False) for fleet in study.fleets]
        controller = world.start("Controller", **clock).Controller(prepared=study.controller)
        recorder = world.start("Recorder", **clock).Recorder(prepared=recording)
        connect_loop(world, grid, fleets, controller, recorder)
        world.run(until=scenario.time.duration, print_progress=False)
