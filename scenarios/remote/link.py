"""The near side of a link: mosaik's `cmd` and `connect`, with the time-outs and errors that they lack."""

import asyncio
import inspect
import shlex
import sys
from collections.abc import Awaitable, Mapping
from contextlib import suppress
from typing import Any

from mosaik.exceptions import SimulationError
from mosaik.proxies import BaseProxy
from mosaik.starters import CmdStarter, ConnectStarter, Starter
from mosaik_api_v3.connection import RemoteException

from grid_models.errors import RunError
from mosaik_adapters.addresses import LOOPBACK
from mosaik_adapters.recording.mirror import put_new_files
from mosaik_adapters.recording.recording import Recording
from scenarios.remote.settings import PlaceTable, SimulatorsTable

# -P keeps the working directory, which may be a downloaded scenario's, off the import path.
COMMAND = shlex.quote(sys.executable).replace("%", "%%") + " -P -m scenarios.remote %(addr)s"
PARTING_S = 2.0


class SimulatorLink(BaseProxy, Starter):
    """Starts one simulator, and then stands between it and mosaik. Whatever goes wrong there ends the run here."""

    api_version = None

    def __init__(
        self, part: str, place: PlaceTable, limits: SimulatorsTable, parcel: Mapping[str, Any], recording: Recording
    ) -> None:
        self.part = part
        self.place = place
        self.limits = limits
        self.parcel = parcel
        self.recording = recording
        self.name = f"The {part} " + (f"at {place.connect}" if place.connect else "process")
        self._proxy: Any = None
        self._mirroring = False

    @classmethod
    def from_starter_config(cls, starter_config: Any) -> None:
        return None

    async def start(self, sim_id: str, mosaik_remote: Any, mosaik_config: Any) -> BaseProxy:
        address = self.place.connect
        starter = CmdStarter(COMMAND, auto_terminate=False, posix=True)
        starter.bind_addr = (LOOPBACK, 0)
        starter.connect_timeout = self.limits.start_timeout
        try:
            starting = (ConnectStarter(*address) if address else starter).start(sim_id, mosaik_remote, mosaik_config)
            self._proxy = await asyncio.wait_for(starting, self.limits.start_timeout)
        except Exception as error:
            if address is None:
                raise RunError(f"{self.name} did not start ({type(error).__name__}: {error}).") from error
            raise RunError(f"{self.name} cannot be reached. Start `gridloop simulator` there first.") from error
        return self

    @property
    def meta(self) -> Any:
        return self._proxy.meta

    async def init(self, sid: str, **keys: Any) -> list[int]:  # type: ignore[override]
        version = await self._answer(self._proxy.init(sid, part=self.part, **keys), "start_timeout")
        await self._answer(self._proxy.send(["load", [self.parcel, self.recording.facts], {}]), "start_timeout")
        self._mirroring = self.part == "recorder"
        return version

    async def send(self, request: Any) -> Any:
        answer = await self._answer(self._proxy.send(request))
        if self._mirroring and request[0] == "step":
            await self._mirror(last=False)
        return answer

    async def _mirror(self, last: bool) -> None:
        news = await self._answer(self._proxy.send(["collect", [last], {}]))
        recording = self.recording
        put_new_files(recording.folder, news)
        recording.counts["steps"] = news["steps"]
        if recording.on_step is not None:
            recording.on_step(news["steps"])

    async def _answer(self, asking: Awaitable[Any], limit: str = "timeout") -> Any:
        # An answer that is given up on leaves a gap in a recorder's files, so nothing later may be copied.
        mirroring = self._mirroring
        self._mirroring = False
        # mosaik's channel tells nobody when a connection is reset, or closes between two requests.
        answer = asyncio.ensure_future(asking)
        receiving = self._proxy._channel._receiver_task
        try:
            limit_s = getattr(self.limits, limit)
            done, _ = await asyncio.wait([answer, receiving], timeout=limit_s, return_when=asyncio.FIRST_COMPLETED)
            if not done:
                raise RunError(
                    f"{self.name} gave no answer in {limit_s} s. If it needs more, raise simulators.{limit}."
                )
            if answer not in done:
                await asyncio.wait([answer], timeout=0.1)
            result = answer.result()
        except RemoteException as error:
            raise RunError(f"{self.name} failed ({error.remote_type}: {error.remote_msg}).") from error
        except (OSError, SimulationError, asyncio.InvalidStateError) as error:
            raise RunError(f"{self.name} has ended, or its connection was lost.") from error
        finally:
            answer.cancel()
        self._mirroring = mirroring
        return result

    async def stop(self) -> None:
        """mosaik calls it while other simulators may be failing to stop, so the work is left to `close`."""

    async def close(self) -> None:
        if self._proxy is None:
            return
        try:
            if self._mirroring:
                await self._mirror(last=True)
        finally:
            with suppress(Exception):
                await asyncio.wait_for(self._proxy.stop(), PARTING_S)
            if (receiving := self._proxy._channel._receiver_task).done() and not receiving.cancelled():
                receiving.exception()
            if self._proxy._process:
                await _end(self._proxy._process[0])


async def _end(process: Any) -> None:
    """mosaik 3.6 holds a `subprocess.Popen`, and 3.7 an asyncio process."""
    asynchronous = inspect.iscoroutinefunction(process.wait)
    ended = asyncio.ensure_future(process.wait() if asynchronous else asyncio.to_thread(process.wait))
    try:
        await asyncio.wait([ended], timeout=PARTING_S)
    finally:
        with suppress(ProcessLookupError):
            process.kill()
    await ended
