"""What the summary keeps of a run's notices."""

from typing import Any

import numpy as np

from grid_models.state import State
from grid_models.timeline import Timeline

SIZE_OF_NOTICE = {
    "unserved": "unserved_kwh",
    "trip-unserved": "unserved_kwh",
    "shed": "shed_kwh",
    "discomfort": "discomfort_kelvin_hours",
}
"""Which of a fleet's totals says how bad its notice is."""


class NoticeLog:
    """Counts the notices of each code. It keeps the first, and the one of the greatest size if they have one."""

    def __init__(self, timeline: Timeline) -> None:
        self._start = timeline.start
        self.by_code: dict[str, dict[str, Any]] = {}
        self._worst_size: dict[str, float] = {}

    def add(self, time_s: float, code: str, message: str, size: float | None) -> None:
        if code not in self.by_code:
            self.by_code[code] = {"count": 0, "first": self._stamp(time_s), "message": message}
        self.by_code[code]["count"] += 1
        if size is not None and size > self._worst_size.get(code, -np.inf):
            self._worst_size[code] = size
            self.by_code[code] |= {"worst": self._stamp(time_s), "worst_message": message}

    def _stamp(self, time_s: float) -> str:
        return (self._start + np.timedelta64(round(time_s - self._start.timestamp()), "s")).isoformat()

    def state(self) -> State:
        return {"by_code": self.by_code, "worst_size": self._worst_size}

    def restore(self, state: State) -> None:
        self.by_code = state["by_code"]
        self._worst_size = state["worst_size"]
