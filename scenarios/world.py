"""Building a study's mosaik world, and running it."""

import gc
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from functools import partial
from typing import Any

import mosaik
from mosaik.starters import PythonStarter

from grid_models.devices.kinds import KINDS
from mosaik_adapters import SIM_CONFIG, connect_loop
from mosaik_adapters.pacing.clock import ClockSimulator, Pace
from mosaik_adapters.recording.recording import Recording
from scenarios.interruption import run_interruptibly
from scenarios.study import Study
from scenarios.warm_up import warm_up

Watcher = Callable[[str, str, Any], None]
"""Sees the attribute, the id of the fleet or other entity that it is about, and the value of a message."""


def simulate(study: Study, recording: Recording, watchers: Sequence[Watcher] = ()) -> None:
    run_interruptibly(partial(_simulate, study, recording, list(watchers)))


async def _simulate(study: Study, recording: Recording, watchers: list[Watcher]) -> None:
    scenario, pace = study.scenario, study.scenario.pace()
    keys = {**scenario.time.plain(), "seed": scenario.seed}
    quiet: dict[str, Any] = {"skip_greetings": True, "configure_logging": False}
    async with AsyncExitStack() as ending:
        world = await ending.enter_async_context(mosaik.AsyncWorld(SIM_CONFIG, cache=False, **quiet))
        grid = await (await world.start("Grid", **keys)).Grid(prepared=study.plant, children=False)
        devices = await world.start("Devices", **keys) if study.fleets else None
        fleets = [
            await getattr(devices, KINDS[fleet.kind].model)(prepared=fleet, children=False) for fleet in study.fleets
        ]
        controller = await (await world.start("Controller", **keys)).Controller(prepared=study.controller)
        recorder = await (await world.start("Recorder", **keys)).Recorder(prepared=recording)
        connect_loop(
            world if pace is None else _Tapped(world, recorder, pace, watchers), grid, fleets, controller, recorder
        )
        if pace is not None:
            clock = await (await world.start(PythonStarter(ClockSimulator), "Clock")).Clock(prepared=pace)
            for entity in (controller, *fleets, grid, recorder):
                world.connect(clock, entity, "clock")
            warm_up(study)
            # A full collection among all that pandas and numba have loaded takes longer than many a period.
            gc.collect()
            gc.freeze()
            ending.callback(gc.unfreeze)
        await world.run(until=scenario.time.duration)
        if pace is not None and recording.counts["steps"] == study.plant.timeline.steps:
            await pace.reach(scenario.time.duration)


class _Tapped:
    """Connects as its world does. On their way, reports are timed, and messages are shown to the watchers."""

    def __init__(self, world: mosaik.AsyncWorld, recorder: Any, pace: Pace, watchers: Sequence[Watcher]) -> None:
        self.world, self.recorder, self.pace, self.watchers = world, recorder, pace, watchers

    def connect(self, source: Any, target: Any, attribute: str, **options: Any) -> None:
        if target is self.recorder or attribute == "set_points":
            options["transform"] = partial(self._pass, attribute, source.full_id)
        self.world.connect(source, target, attribute, **options)

    def _pass(self, attribute: str, source: str, value: Any) -> Any:
        value = self.pace.timed(value) if attribute == "report" else value
        for watcher in self.watchers:
            watcher(attribute, source, value)
        return value
