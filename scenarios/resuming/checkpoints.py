"""The file in a results folder from which an interrupted run goes on."""

import logging
import time
import zipfile
import zlib
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from grid_models.errors import InputError
from grid_models.state import Stateful
from mosaik_adapters.recording.folder import CHECKPOINT, write_summary
from mosaik_adapters.recording.recording import Recording
from scenarios.resuming.codec import decode, encode
from scenarios.study import Study

log = logging.getLogger("gridloop")

EVERY_S = 10.0
LEAST_WAIT = 50
"""In units of the time that writing one takes."""
_SAVING_PACKAGES = ("controllers", "grid_models", "mosaik_adapters")
_DAMAGED = (OSError, ValueError, LookupError, TypeError, AttributeError, EOFError, RecursionError, zipfile.BadZipFile)


@cache
def _code() -> int:
    """A checksum of the source. What each part saves is private to it, so no other source can be trusted to read it."""
    root = Path(__file__).parents[2]
    files = (file for package in _SAVING_PACKAGES for file in sorted((root / package).rglob("*.py")))
    return zlib.crc32(b"".join(file.read_bytes() for file in files))


def why_no_checkpoints(study: Study) -> str | None:
    """None if all of the state is in this process, can be saved, and stands still once an interval is recorded."""
    scenario = study.scenario
    if scenario.pace() is not None:
        return "it runs on the wall clock"
    for part in ("grid", "devices", "controller", "recorder"):
        if scenario.simulators.place(part) is not None:
            return f"simulators.{part} runs in another process"
    if (scenario.control.step or np.inf) < scenario.time.step:
        return "control.step is shorter than time.step"
    if scenario.communication.network is not None:
        return "the state of communication.network is unknown"
    if (reason := study.controller.horizon.method.why_not_resumable()) is not None:
        return f"the state of the method {scenario.control.method} is unknown ({reason})"
    for fleet in study.devices:
        if not fleet.resumable:
            return f"the {fleet.kind} devices have an attribute that cannot be saved"
    return None


def announce_no_checkpoints(reason: str, level: int) -> None:
    log.log(level, "This run writes no checkpoints, so it cannot be resumed if it is interrupted: %s.", reason)


class Checkpoints:
    """Made before the first step. It wires its `world`, to see the messages that cross from one step to the next.

    If a user's class comes to hold what cannot be saved, it logs that at `level` and writes no more.
    """

    def __init__(self, study: Study, recording: Recording, level: int) -> None:
        self.recording = recording
        self.file = recording.folder / CHECKPOINT
        self.world: Any = None
        self._level = level
        self._on_step = recording.on_step
        recording.on_step = self._after
        self._parts: dict[str, Stateful] = {
            "plant": study.plant,
            "controller": study.controller.loop,
            "recording": recording,
            **{f"fleet {number}": fleet for number, fleet in enumerate(study.devices)},
        }
        self._step_s = study.plant.timeline.step_s
        self._control_s = study.controller.horizon.model.step_s
        self._messages: dict[str, Any] = {}
        self._due = time.monotonic() + EVERY_S
        self.start_s = 0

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
            states = {name: part.state() for name, part in self._parts.items()}
            arrays = encode({"now_s": now_s, "messages": self._messages, **states})
        except TypeError as error:
            log.log(self._level, "This run writes no further checkpoints: %s.", error)
            self._due = np.inf
            return
        draft = self.file.with_name(f".{self.file.name}")
        with draft.open("wb") as file:
            np.savez(file, code=_code(), **arrays)  # type: ignore[arg-type]
        draft.replace(self.file)
        self._due = began + max(EVERY_S, (time.monotonic() - began) * LEAST_WAIT)

    def restore(self, summary: dict[str, Any]) -> None:
        """Go back to the file's step, in the state and in the tables. `summary` is the interrupted run's."""
        try:
            with np.load(self.file, allow_pickle=False) as arrays:
                state = decode(arrays)
            self.start_s = state["now_s"]
            self._messages = state["messages"]
            for name, part in self._parts.items():
                part.restore(state[name])
        except _DAMAGED as error:
            write_summary(self.recording.folder, summary)
            raise InputError(f"{self.file}: it is damaged. Delete it, and the run starts again.") from error
        self.recording.rewind(summary["tables"])
