"""Readings, which come when they come, as one value per interval."""

import threading
import time

import numpy as np

from grid_models.arrays import Floats


class Meter:
    """Written by a link's thread and read by the run's. Powers are kW + j kvar, with consumption positive."""

    def __init__(self, rating_kva: float) -> None:
        self.rating_kva = rating_kva
        self.latest = 0j
        self._lock = threading.Lock()
        self._read_at = self._began = time.monotonic()
        self._sum = 0j
        self._gap_s = 0.0

    @property
    def age_s(self) -> float:
        return time.monotonic() - self._read_at

    def add(self, power_kva: complex) -> None:
        """A reading counts for the time since the one before. Raises `ValueError` for one that cannot be true."""
        if not abs(power_kva) <= 2 * self.rating_kva:
            raise ValueError(
                f"it reads {power_kva.real:g} kW and {power_kva.imag:g} kvar, at a rating of {self.rating_kva:g}"
            )
        with self._lock:
            now = time.monotonic()
            self._sum += power_kva * (now - max(self._read_at, self._began))
            self._gap_s = max(self._gap_s, now - self._read_at)
            self._read_at = now
            self.latest = power_kva

    def begin(self) -> None:
        """Start an interval."""
        with self._lock:
            self._began = time.monotonic()
            self._sum = 0j
            self._gap_s = 0.0

    def rest(self) -> None:
        """The latest reading held until now, and from now on the device is known to draw nothing."""
        with self._lock:
            now = time.monotonic()
            self._sum += self.latest * (now - max(self._read_at, self._began))
            self._read_at = now
            self.latest = 0j

    def mean(self) -> tuple[complex, float]:
        """The mean since `begin`, with the latest reading held, and the longest time without a reading."""
        with self._lock:
            now = time.monotonic()
            total = self._sum + self.latest * (now - max(self._read_at, self._began))
            mean = total / (now - self._began) if now > self._began else self.latest
            return mean, max(self._gap_s, now - self._read_at)


class Means:
    """The plain mean of each of several values over an interval. No reading is held into a later interval."""

    def __init__(self, size: int) -> None:
        self._lock = threading.Lock()
        self._sums = np.zeros(size)
        self._counts = np.zeros(size)
        self._from = self._read_at = time.monotonic()

    @property
    def age_s(self) -> float:
        """Since any of the values was last read."""
        return time.monotonic() - self._read_at

    def begin(self, settle_s: float) -> None:
        """Start an interval. What is taken in its first `settle_s` may still answer the set-points before."""
        with self._lock:
            self._from = time.monotonic() + settle_s
            self._sums[:] = 0.0
            self._counts[:] = 0.0

    def add(self, values: Floats, taken_at: float) -> None:
        """NaN is no reading. `taken_at` is on `time.monotonic`."""
        read = ~np.isnan(values)
        with self._lock:
            if read.any():
                self._read_at = time.monotonic()
            if taken_at >= self._from:
                self._sums[read] += values[read]
                self._counts += read

    def take(self) -> Floats:
        """NaN for a value that had no reading."""
        with self._lock:
            return self._sums / np.where(self._counts, self._counts, np.nan)
