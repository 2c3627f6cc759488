"""The far side of a link: any one of a run's simulators, built from the scenario that it is sent."""

import asyncio
import gc
import tempfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import mosaik_api_v3
from mosaik_api_v3.connection import Channel

from grid_models.errors import InputError
from mosaik_adapters import ControllerSimulator, DeviceSimulator, GridSimulator, RecorderSimulator
from mosaik_adapters.addresses import Endpoint
from mosaik_adapters.recording.mirror import take_new_files
from scenarios.remote.parcel import unpack
from scenarios.study import prepare
from scenarios.warm_up import warm_up

_SIMULATORS = {
    "grid": GridSimulator,
    "devices": DeviceSimulator,
    "controller": ControllerSimulator,
    "recorder": RecorderSimulator,
}


class SimulatorHost(mosaik_api_v3.Simulator):
    """`load` reads the scenario, and not `init`, whose errors mosaik would not pass on."""

    def __init__(self, folder: Path) -> None:
        super().__init__({"type": "time-based", "models": {}})
        self.folder = folder

    def init(self, sid: str, time_resolution: float = 1.0, part: str = "", **keys: Any) -> Any:
        self.part = part
        self.simulator = _SIMULATORS[part]()
        self.meta = self.simulator.init(sid, time_resolution, **keys)
        self.meta["extra_methods"] = ["load", "collect"]
        return self.meta

    def load(self, parcel: Mapping[str, Any], facts: Mapping[str, Any]) -> None:
        study = prepare(unpack(parcel, self.folder / "inputs"))
        if study.gateway_apart:
            # A rehearsal from here would look like a newer run to the agents, and they would drop the real one's calls.
            study.controller.horizon.channel.transport = None
        parts: dict[str, list[Any]] = {
            "grid": [study.plant],
            "controller": [study.controller],
            "devices": study.devices,
        }
        self._parts = parts.get(self.part, [])
        if study.scenario.realtime.speed is not None:
            warm_up(study, with_controller=self.part == "controller")
            gc.unfreeze()
            gc.collect()
            gc.freeze()
        if self.part == "recorder":
            (self.folder / "results").mkdir()
            self._parts = [study.recording(self.folder / "results", facts)]

    def create(self, num: int, model: str, prepared: int = 0, **params: Any) -> list[Any]:  # type: ignore[override]
        """`prepared` is the number of a fleet. Other parameters could name this host's files, and are not passed on."""
        options: dict[str, Any] = {"children": False} if self.part in ("grid", "devices") else {}
        return self.simulator.create(num, model, prepared=self._parts[prepared], **options)

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        return self.simulator.step(time, inputs, max_advance)

    def get_data(self, outputs: Any) -> Any:
        return self.simulator.get_data(outputs)

    def finalize(self) -> None:
        if hasattr(self, "simulator"):
            self.simulator.finalize()

    def collect(self, last: bool) -> dict[str, Any]:
        """What a recorder has written since it was last asked."""
        recording = self._parts[0]
        if last:
            recording.close()
        return {"steps": recording.counts["steps"], **take_new_files(recording.folder)}


async def attend(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    """Serve one run until it stops or goes away."""
    with tempfile.TemporaryDirectory(prefix="gridloop-") as folder:
        serving = mosaik_api_v3.run_simulator(Channel(reader, writer), SimulatorHost(Path(folder)), api_compliant=True)
        # mosaik's channel notices a connection that is closed, but not one that is reset.
        tasks = [asyncio.create_task(serving), asyncio.create_task(writer.wait_closed())]
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            writer.close()
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)


def listen(address: Endpoint, ready: Callable[[], None]) -> None:
    """Serve every run that connects, until Ctrl-C."""

    async def serve() -> None:
        try:
            server = await asyncio.start_server(attend, *address)
        except OSError as error:
            raise InputError(f"{address}: it cannot be listened on ({error.strerror}). Choose another.") from None
        ready()
        try:
            await asyncio.Event().wait()
        finally:
            server.close()

    with suppress(KeyboardInterrupt):
        asyncio.run(serve())
