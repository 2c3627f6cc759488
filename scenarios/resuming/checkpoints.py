"""The file in a results folder from which an interrupted run goes on."""

import json
import logging
import time
import zipfile
import zlib
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from controllers.mpc.model import ControllerModel
from grid_models.background import Background
from grid_models.devices.devices import StudyContext
from grid_models.errors import InputError
from grid_models.grids import Grid
from grid_models.operating_limits import OperatingLimits
from grid_models.plant import Plant
from grid_models.power_flow import Network
from grid_models.sessions import Sessions
from grid_models.tables.table import Table
from grid_models.timeline import Timeline
from mosaik_adapters.recording.folder import CHECKPOINT, write_summary
from mosaik_adapters.recording.recording import Recording
from scenarios.resuming.snapshots import OWN_PACKAGES, Snapshots, UnsavableError
from scenarios.study import Study

log = logging.getLogger("gridloop")

EVERY_S = 10.0
LEAST_WAIT = 50
"""In units of the time that writing one takes."""
_CONSTANT = (
    Background,
    OperatingLimits,
    Grid,
    ControllerModel,
    Network,
    Path,
    Plant,
    Sessions,
    StudyContext,
    Table,
    Timeline,
)
_DAMAGED = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)


@cache
def _code() -> int:
    """A checksum of the source. A checkpoint mirrors private classes, so no other source can read it."""
    root = Path(__file__).parents[2]
    files = (file for package in OWN_PACKAGES for file in sorted((root / package).rglob("*.py")))
    return zlib.crc32(b"".join(file.read_bytes() for file in files))


class Checkpoints:
    """Made before the first step. It wires its `world`, to see the messages that cross from one step to the next."""

    def __init__(self, study: Study, recording: Recording) -> None:
        self.recording = recording
        self.file = recording.folder / CHECKPOINT
        self.world: Any = None
        self._on_step, recording.on_step = recording.on_step, self._after
        networks = [study.plant.grid.network(lines) for lines in study.plant.topologies()]
        self._snapshots = Snapshots([networks, study.controller, study.devices, recording], _CONSTANT)
        self._step_s = study.plant.timeline.step_s
        self._control_s = study.controller.model.timeline.step_s
        self._messages: dict[str, Any] = {}
        self._due = time.monotonic() + EVERY_S
        self.start_s = 0

    @staticmethod
    def possible(study: Study) -> bool:
        """Whether all of the state is in this process, and stands still when an interval has been recorded."""
        scenario = study.scenario
        here = all(scenario.simulators.place(part) is None for part in ("grid", "devices", "controller", "recorder"))
        return here and scenario.pace() is None and (scenario.control.step or np.inf) >= scenario.time.step

    @staticmethod
    def found(folder: Path) -> bool:
        """Whether there is one that this code can read. A damaged one counts, so that the user hears of it."""
        try:
            with np.load(folder / CHECKPOINT, allow_pickle=False) as arrays:
                return bool(arrays["code"] == _code())
        except _DAMAGED:
            return (folder / CHECKPOINT).exists()

    def connect(self, source: Any, target: Any, attribute: str, **options: Any) -> None:
        if options.get("time_shifted"):
            key = f"{source.full_id}.{attribute}"
            options["transform"] = partial(self._keep, key)
            if self.start_s:
                options["initial_data"] = {attribute: self._messages[key]}
        for entity in (source, target) if self.start_s else ():
            self.world.set_initial_event(entity.sid, self.start_s)
        self.world.connect(source, target, attribute, **options)

    def _keep(self, key: str, message: Any) -> Any:
        self._messages[key] = message
        return message

    def _after(self, steps: int) -> None:
        if self._on_step is not None:
            self._on_step(steps)
        now_s = steps * self._step_s
        if steps == self.recording.timeline.steps:
            self.file.unlink(missing_ok=True)
        elif time.monotonic() >= self._due and not now_s % self._control_s:
            self._write(now_s)

    def _write(self, now_s: int) -> None:
        self.recording.flush()
        began = time.monotonic()
        try:
            document, arrays = self._snapshots.take((now_s, self._messages))
        except UnsavableError as error:
            log.info("No checkpoints are written, since the state holds a %s.", error)
            self._due = np.inf
            return
        draft = self.file.with_name(f".{self.file.name}")
        with draft.open("wb") as file:
            state = np.frombuffer(json.dumps(document).encode(), np.uint8)
            np.savez(file, code=_code(), state=state, **arrays)  # type: ignore[arg-type]
        draft.replace(self.file)
        self._due = began + max(EVERY_S, (time.monotonic() - began) * LEAST_WAIT)

    def restore(self, summary: dict[str, Any]) -> None:
        """Go back to the file's step, in the state and in the tables. `summary` is the interrupted run's."""
        try:
            with np.load(self.file, allow_pickle=False) as arrays:
                self.start_s, self._messages = self._snapshots.restore(json.loads(arrays["state"].tobytes()), arrays)
        except _DAMAGED as error:
            write_summary(self.recording.folder, summary)
            raise InputError(f"{self.file}: it is damaged. Delete it, and the run starts again.") from error
        self.recording.rewind(summary["tables"])
