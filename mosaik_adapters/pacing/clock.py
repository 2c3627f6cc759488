"""The wall clock as a mosaik simulator."""

import asyncio
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from mosaik_adapters.pacing.settings import RealtimeTable
from mosaik_adapters.simulator import Simulator, model

LOOP_RESOLUTION_S = 0.002
"""An event loop rounds its waits up to milliseconds, so the last of a wait is left to `time.sleep`."""
LEAST_SHARE = 0.25
"""Of the time to the deadline: what a step gets however late it starts, so that a run catching up still plans."""


@dataclass
class Pace:
    """When the steps are due. Each is counted from the start and not from the one before, so errors do not add up."""

    speed: float
    steps_s: tuple[int, int]
    """The grid's and the controller's step, in simulated seconds."""
    deadline_share: float
    origin: float | None = None
    """The start, on `time.monotonic`."""
    due: float = 0.0
    jitter_s: float = 0.0
    """How long after `due` the present step was released."""

    @property
    def period_s(self) -> float:
        return min(self.steps_s) / self.speed

    @property
    def deadline_s(self) -> float:
        return self.deadline_share * self.period_s

    async def reach(self, simulated_s: float) -> float:
        """Wait for that moment of the study, and give it on `time.monotonic`. The first call starts the clock."""
        if self.origin is None:
            self.origin = time.monotonic()
        due = self.origin + simulated_s / self.speed
        if (rest_s := due - time.monotonic() - LOOP_RESOLUTION_S) > 0:
            await asyncio.sleep(rest_s)
        while (rest_s := due - time.monotonic()) > 0:
            time.sleep(rest_s)
        return due

    async def release(self, simulated_s: int) -> None:
        self.due = await self.reach(simulated_s)
        self.jitter_s = time.monotonic() - self.due

    def timed(self, report: Mapping[str, Any]) -> dict[str, Any]:
        """The controller's report, which has just come in, with the timing of its step."""
        latency_s = time.monotonic() - self.due
        timing = {"latency_s": latency_s, "jitter_s": self.jitter_s, "spare_s": self.deadline_s - latency_s}
        notices = dict(report["notices"])
        if missed := latency_s > self.deadline_s:
            notices["deadline"] = (
                f"The set-points came after {1e3 * latency_s:.1f} ms, against a deadline of "
                f"{1e3 * self.deadline_s:.1f} ms."
            )
        return {**report, **timing, "deadline_missed": missed, "notices": notices}


class ClockSimulator(Simulator):
    """Holds back all that its `clock` is connected to. The value is the time that is left for planning, in seconds.

    mosaik's own real-time mode can release a step early and has no deadlines.
    """

    def __init__(self) -> None:
        super().__init__({"Clock": model(RealtimeTable.model_fields)})

    def create(self, num: int, model: str, prepared: Pace | None = None, **params: Any) -> list[Any]:  # type: ignore[override]
        """`params` are the keys of `[realtime]`. The speed is 1 unless it is given."""
        self.only_one(num, model, hasattr(self, "pace"))
        table = RealtimeTable.parse(params, f"{self.sid}: ")
        self.pace: Pace = prepared or Pace(table.speed or 1.0, (self.time.step, self.time.step), table.deadline)
        return [{"eid": "Clock", "type": model}]

    def step(self, time: int, inputs: Any, max_advance: int) -> Iterator[Any]:  # type: ignore[override]
        now_s = round(time * self.time_resolution)
        yield self.pace.release(now_s)
        next_s = min((now_s // step_s + 1) * step_s for step_s in self.pace.steps_s)
        return round(next_s / self.time_resolution)  # type: ignore[return-value]

    def get_data(self, outputs: Any) -> Any:
        pace = self.pace
        return {"Clock": {"clock": max(pace.deadline_s - pace.jitter_s, LEAST_SHARE * pace.deadline_s)}}
