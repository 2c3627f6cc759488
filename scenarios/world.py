"""Building a study's mosaik world, and running it."""

import gc
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import AsyncExitStack, nullcontext
from datetime import datetime, timedelta
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import mosaik
from mosaik.starters import PythonStarter

from controllers.mpc.groups.gateway import Gateway
from grid_models.devices.kinds import KINDS
from mosaik_adapters import SIM_CONFIG, connect_loop
from mosaik_adapters.hardware.bench import Bench
from mosaik_adapters.hardware.plant.simulators import OutletSimulator, OutsideGridSimulator
from mosaik_adapters.hardware.simulator import HardwareSimulator
from mosaik_adapters.pacing.clock import ClockSimulator, Pace
from mosaik_adapters.recording.recording import Recording
from mosaik_adapters.simulator import NOT_PLANNED, Simulator
from scenarios.interruption import run_interruptibly
from scenarios.remote.link import SimulatorLink
from scenarios.remote.parcel import pack
from scenarios.resuming.checkpoints import Checkpoints
from scenarios.study import Study
from scenarios.warm_up import warm_up

Watcher = Callable[[str, str, Any], None]
"""Sees the attribute, the id of the entity that sent it, and the value of a message."""


def simulate(
    study: Study,
    recording: Recording,
    watchers: Sequence[Watcher],
    bench: Bench | None,
    checkpoints: Checkpoints | None,
) -> None:
    run_interruptibly(partial(_simulate, study, recording, list(watchers), bench, checkpoints))


async def _simulate(
    study: Study, recording: Recording, watchers: list[Watcher], bench: Bench | None, checkpoints: Checkpoints | None
) -> None:
    scenario = study.scenario
    pace = study.scenario.pace()
    quiet: dict[str, Any] = {"skip_greetings": True, "configure_logging": False}
    # A link has its own limits, for its two requests at the start.
    config: Any = {"start_timeout": 3 * scenario.simulators.start_timeout}
    async with AsyncExitStack() as ending:
        world = mosaik.AsyncWorld(SIM_CONFIG, config, cache=False, **quiet)
        ending.push_async_callback(world.shutdown)
        gateway = Gateway(study.controller.horizon.channel.transport) if study.gateway_apart else None
        if pace is not None:
            warm_up(study, with_controller=gateway is not None or scenario.simulators.place("controller") is None)
        launcher = _Launcher(world, study, recording, ending)
        outside = bench and bench.outside
        if outside is not None:
            await launcher.start_here("grid", OutsideGridSimulator, outside, study.plant, pace)
        grid = await launcher.create("grid", "Grid", study.plant, children=False)
        groups = []
        with world.group() if gateway else nullcontext():
            controller = await launcher.create("controller", "Controller", study.controller)
            if gateway is not None:
                simulator = await world.start("Group", "Group-0", **launcher.keys)
                groups.append(await simulator.Group(prepared=gateway, step=scenario.control.step))
        fleets = await launcher.fleets(bench.bridges if bench else {}, pace)
        recorder = await launcher.create("recorder", "Recorder", recording)
        if scenario.simulators.place("recorder") is None:
            # Before mosaik does, whose shutdown would stop half-way at a full disk.
            ending.callback(recording.close)
        if bench is not None:
            ending.callback(bench.close)
            watchers.append(partial(_show_flow, bench))
        if pace is not None:
            watchers.append(partial(_note_wall_start, pace, recording))
        wiring: Any = world if pace is None else _Tapped(world, recorder, pace, watchers)
        if checkpoints is not None:
            wiring = checkpoints
            checkpoints.world = world
        connect_loop(wiring, grid, fleets, controller, recorder, dict.fromkeys(groups, fleets))
        if pace is not None:
            clock = await (await world.start(PythonStarter(ClockSimulator), "Clock")).Clock(prepared=pace)
            if bench is not None and outside is not None:
                outlet = await (await launcher.start_here("outlet", OutletSimulator, outside, study.plant)).Outlet()
                world.connect(controller, outlet, "set_points")
                world.connect(outlet, grid, ("sent", "clock"))
                for fleet in (fleet for number, fleet in enumerate(fleets) if number not in bench.bridges):
                    world.connect(fleet, outlet, "power")
                world.connect(clock, outlet, "clock")
            for entity in (controller, *fleets, grid, recorder):
                world.connect(clock, entity, "clock")
            # A full collection among all that pandas and numba have loaded takes longer than many a period.
            gc.collect()
            gc.freeze()
            ending.callback(gc.unfreeze)
        await world.run(until=scenario.time.duration)
        if pace is not None and recording.counts["steps"] == study.plant.timeline.steps:
            await pace.reach(scenario.time.duration)


def _show_flow(bench: Bench, attribute: str, source: str, value: Any) -> None:
    for bridge in bench.bridges.values() if attribute == "measurements" else ():
        bridge.see(value)


def _note_wall_start(pace: Pace, recording: Recording, attribute: str, source: str, value: Any) -> None:
    """So that the results can be laid beside a lab's own logs."""
    if pace.origin is not None and "wall_start" not in recording.facts:
        started = datetime.now(recording.timeline.start.tz) - timedelta(seconds=time.monotonic() - pace.origin)
        recording.facts["wall_start"] = started.isoformat(timespec="milliseconds")


class _Launcher:
    """Starts each simulator where the scenario wants it. `ending` gets what must be closed afterwards."""

    def __init__(self, world: mosaik.AsyncWorld, study: Study, recording: Recording, ending: AsyncExitStack) -> None:
        self.world = world
        self.study = study
        self.recording = recording
        self.ending = ending
        self.places = study.scenario.simulators
        self.keys = {**study.scenario.time.plain(), "seed": study.scenario.seed}
        self._started: dict[str, Any] = {}

    @cached_property
    def _parcel(self) -> dict[str, Any]:
        with tempfile.TemporaryDirectory(prefix="gridloop-") as scratch:
            return pack(self.study, Path(scratch))

    async def start_here(self, part: str, simulator: type[Simulator], *arguments: Any) -> Any:
        """Start a part in this process, by a simulator that takes `arguments`."""
        starter = PythonStarter(simulator, args=arguments)
        self._started[part] = await self.world.start(starter, f"{part.capitalize()}-0", **self.keys)
        return self._started[part]

    async def create(self, part: str, model: str, prepared: Any, number: int = 0, **options: Any) -> Any:
        """A simulator elsewhere has prepared its own parts, and is told only the `number` of the one that is meant."""
        place = self.places.place(part)
        if part not in self._started:
            starter: Any = part.capitalize()
            if place is not None:
                starter = SimulatorLink(part, place, self.places, self._parcel, self.recording)
                self.ending.push_async_callback(starter.close)
            self._started[part] = await self.world.start(starter, f"{part.capitalize()}-0", **self.keys)
        return await getattr(self._started[part], model)(prepared=prepared if place is None else number, **options)

    async def fleets(self, bridges: Mapping[int, Any], pace: Pace | None) -> list[Any]:
        """Those with hardware stay in this process, which can leave it safe whatever becomes of the others."""
        entities = []
        if bridges:
            linked = await self.start_here("hardware", HardwareSimulator, pace)
        for number, fleet in enumerate(self.study.devices):
            model = KINDS[fleet.kind].model
            if number in bridges:
                entities.append(await getattr(linked, model)(prepared=bridges[number], children=False))
            else:
                entities.append(await self.create("devices", model, fleet, number, children=False))
        return entities


class _Tapped:
    """Connects as its world does. On their way, reports are timed, and messages are shown to the watchers."""

    def __init__(self, world: mosaik.AsyncWorld, recorder: Any, pace: Pace, watchers: Sequence[Watcher]) -> None:
        self.world = world
        self.recorder = recorder
        self.pace = pace
        self.watchers = watchers

    def connect(self, source: Any, target: Any, attribute: str, **options: Any) -> None:
        if target is self.recorder or attribute == "set_points":
            options["transform"] = partial(self._pass, attribute, source.full_id)
        self.world.connect(source, target, attribute, **options)

    def _pass(self, attribute: str, source: str, value: Any) -> Any:
        value = self.pace.timed(value) if attribute == "report" else value
        for watcher in self.watchers if value != NOT_PLANNED else ():
            watcher(attribute, source, value)
        return value
