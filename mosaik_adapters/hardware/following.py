"""Whether a device's measured power answers its set-points."""

from collections import deque

TOLERANCE = 0.05
"""Of the rating."""
CONTRARY_READINGS = 3
"""So many readings in a row must have the wrong sign, so that one stray value does not stop a device."""


class Following:
    """A reading may lie anywhere between the set-points of the last `within_s` seconds, and below them for a cap."""

    def __init__(self, rating: float, is_cap: bool, within_s: float) -> None:
        self._tolerance = TOLERANCE * rating
        self._is_cap = is_cap
        self._within_s = within_s
        self._set_points = deque[tuple[float, float]]()
        self._contrary = 0

    @property
    def is_reversed(self) -> bool:
        """Whether the device does the opposite of what it is told."""
        return self._contrary >= CONTRARY_READINGS

    def tell(self, set_point: float | None, now_s: float) -> None:
        """Note a set-point that the device has taken. None is a release."""
        if set_point is None:
            self._set_points.clear()
        else:
            self._set_points.append((now_s, set_point))

    def deviates(self, measured: float, now_s: float) -> bool:
        """Judge a reading, in the unit of the set-points."""
        set_points = self._set_points
        while len(set_points) > 1 and set_points[1][0] <= now_s - self._within_s:
            set_points.popleft()
        if not set_points or set_points[0][0] > now_s - self._within_s:
            self._contrary = 0
            return False
        least = min(value for _, value in set_points)
        most = max(value for _, value in set_points)
        above = measured > most + self._tolerance
        below = measured < least - self._tolerance and not self._is_cap
        contrary = (above and most < 0 < measured - self._tolerance) or (
            below and measured + self._tolerance < 0 < least
        )
        self._contrary = self._contrary + 1 if contrary else 0
        return above or below
