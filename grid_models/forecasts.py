"""Forecasts of loads, sun and weather, corrected by what was last measured."""

from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grid_models.state import State
from grid_models.timeline import DAY_S

Signals = NDArray[Any]
"""Real or complex, `(signals,)` for one interval and `(signals, slots)` for a window."""

ERROR_FADES_S = 2 * 3600
"""The time constant with which a persistence forecast returns to yesterday's curve, and noise forgets itself."""
MOST_REMEMBERED = 288
"""Intervals of yesterday that are kept. With shorter steps, one stands for several."""
UNMETERED_AFTER_S = 2 * 3600
"""Through a shorter gap in its readings, a persistence forecast holds a signal's last value."""


class Forecast:
    """The `perfect` forecast: the model's own profiles, plus the last measured error, held over the horizon."""

    def __init__(self, step_s: int, noise: float, rng: np.random.Generator) -> None:
        self.step_s = step_s
        self.noise = noise
        self.rng = rng
        self.error: Signals | None = None
        self.delay_steps = 0
        """By how many intervals what it observes is late."""

    def observe(self, measured: Signals, modelled: Signals) -> None:
        """Take in the interval that just ended. A NaN in `measured` leaves that signal's error as it was."""
        error = measured - modelled
        self.error = np.where(np.isnan(error), 0.0 if self.error is None else self.error, error)

    def skip(self, intervals: int, modelled: Signals) -> None:
        """Let intervals pass in which nothing was measured. Whole days beyond the first change nothing."""
        day = max(round(DAY_S / self.step_s), 1)
        for _ in range(min(intervals, day + intervals % day)):
            self.observe(np.full_like(modelled, np.nan), modelled)

    def predict(self, modelled: Signals) -> Signals:
        """The window that starts now."""
        return modelled if self.error is None else modelled + self.error[:, None]

    def state(self) -> State:
        """Without `rng`, which several forecasts share. Whoever made it saves it."""
        return {"error": self.error}

    def restore(self, state: State) -> None:
        self.error = state["error"]


class NoisyForecast(Forecast):
    """The perfect forecast times a random factor, whose deviation grows to `noise` with the look-ahead.

    Each signal's error is half common to all and half its own. It moves on with the window, as a real one would.
    """

    _path: Signals | None = None

    def predict(self, modelled: Signals) -> Signals:
        signals, slots = modelled.shape
        memory = np.exp(-self.step_s / ERROR_FADES_S)
        path = self._path
        if path is None or len(path) != signals + 1:
            path = self.rng.standard_normal((signals + 1, 1))
        columns = [path]
        for _ in range(slots + 1 - path.shape[1]):
            columns.append(
                memory * columns[-1][:, -1:] + np.sqrt(1 - memory**2) * self.rng.normal(size=(signals + 1, 1))
            )
        path = np.hstack(columns)
        self._path = path[:, 1:]
        # What the error was in the last interval is known by now; only what has happened to it since is not.
        unknown = path[:, 1 : slots + 1] - path[:, :1] * memory ** np.arange(1, slots + 1)
        factor = np.maximum(1 + self.noise * (unknown[0] + unknown[1:]) / np.sqrt(2), 0.0)
        return super().predict(modelled * factor)

    def state(self) -> State:
        return super().state() | {"path": self._path}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._path = state["path"]


class PersistenceForecast(Forecast):
    """The last value, fading into yesterday's curve where that has been seen. What has no meter follows its profile."""

    def __init__(self, step_s: int, noise: float, rng: np.random.Generator) -> None:
        super().__init__(step_s, noise, rng)
        self._day = max(round(DAY_S / step_s), 1)
        self._stride = -(-self._day // MOST_REMEMBERED)
        self._past: deque[Signals] = deque(maxlen=self._day // self._stride + 2)
        self._last: Signals | None = None
        self._seen = 0
        self._unread_s: Signals = np.full(1, np.inf)
        """By signal, the time since its last reading."""

    def observe(self, measured: Signals, modelled: Signals) -> None:
        self._unread_s = np.where(np.isnan(measured), self._unread_s + self.step_s, 0.0)
        held = modelled if self._last is None else np.where(np.isinf(self._unread_s), modelled, self._last)
        self._last = np.where(np.isnan(measured), held, measured)
        if self._seen % self._stride == 0:
            self._past.append(self._last)
        self._seen += 1

    def predict(self, modelled: Signals) -> Signals:
        slots = modelled.shape[1]
        if self._last is None:
            return np.repeat(modelled[:, :1], slots, axis=1)
        ahead = self.delay_steps + np.arange(slots)
        yesterday = self._seen + ahead % self._day - self._day
        forgotten = (self._seen - 1) // self._stride + 1 - len(self._past)
        curve = np.stack(self._past, axis=1)[:, np.maximum(yesterday // self._stride - forgotten, 0)]
        weight = np.exp(-ahead * self.step_s / ERROR_FADES_S)
        persisting = curve + np.where(yesterday >= 0, weight, 1.0) * (self._last[:, None] - curve)
        return np.where(self._unread_s[:, None] > max(UNMETERED_AFTER_S, self.step_s), modelled, persisting)

    def state(self) -> State:
        return {"past": list(self._past), "last": self._last, "seen": self._seen, "unread_s": self._unread_s}

    def restore(self, state: State) -> None:
        self._past.extend(state["past"])
        self._last = state["last"]
        self._seen = state["seen"]
        self._unread_s = state["unread_s"]


FORECASTS: dict[str, type[Forecast]] = {"perfect": Forecast, "persistence": PersistenceForecast, "noisy": NoisyForecast}
