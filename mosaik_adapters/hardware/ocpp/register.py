"""A power from an energy register that moves in steps, which may be a minute or more apart."""

from collections import deque
from typing import NamedTuple

SHORTEST_S = 10.0
"""Time stamps are often in whole seconds, so a rate is taken over at least this long."""
PRECISION = 10
"""A rate is also taken over this many steps of the register, or this many of the gaps between its readings."""
IDLE_KW = 0.3
"""A register that has stood for too long to allow this power shows a vehicle that has stopped."""


class _Reading(NamedTuple):
    at_s: float
    energy_wh: float


class Register:
    """The power is the rate between the register's steps.

    Until there are enough of those under the present limit, the vehicle is taken to draw the share of its limit that it
    drew before, as far as the register allows that.
    """

    def __init__(self) -> None:
        self._step_wh = 1000
        self._has_moved = False
        self._offered_kw = 0.0
        self._share = 1.0
        self._first: _Reading | None = None
        """The first reading under the present limit."""
        self._last = _Reading(0.0, 0.0)
        self._steps = deque[_Reading]()

    def power_kw(self, energy_wh: float, at_s: float, offered_kw: float) -> float:
        """Take a reading, with its time in seconds and the limit in force."""
        reading = _Reading(at_s, energy_wh)
        while self._step_wh > 1 and round(energy_wh) % self._step_wh:
            self._step_wh //= 10
        last = self._last
        self._last = reading
        if self._first is None or offered_kw != self._offered_kw or energy_wh < last.energy_wh or at_s < last.at_s:
            self._first = reading
            self._offered_kw = offered_kw
            self._steps.clear()
        elif energy_wh > last.energy_wh:
            self._has_moved = True
            self._steps.append(reading)
            while len(self._steps) > 2 and self._is_enough(self._steps[1], at_s - last.at_s):
                self._steps.popleft()
        p_kw = self._estimate_kw(self._first, reading, at_s - last.at_s)
        if offered_kw > 0:
            self._share = min(p_kw / offered_kw, 1.0)
        return p_kw

    def _is_enough(self, since: _Reading, gap_s: float) -> bool:
        span_s = self._steps[-1].at_s - since.at_s
        steps = (self._steps[-1].energy_wh - since.energy_wh) / self._step_wh
        return span_s >= SHORTEST_S and (steps >= PRECISION or span_s >= PRECISION * gap_s)

    def _estimate_kw(self, first: _Reading, now: _Reading, gap_s: float) -> float:
        # A round number alone is no proof of whole kilowatt hours.
        step_wh = self._step_wh if self._has_moved else min(self._step_wh, 100)
        steps = self._steps
        if steps and self._is_enough(steps[0], gap_s):
            p_kw = 3.6 * (steps[-1].energy_wh - steps[0].energy_wh) / (steps[-1].at_s - steps[0].at_s)
        else:
            counted_wh = now.energy_wh - first.energy_wh
            span_s = now.at_s - first.at_s
            p_kw = max(self._share * self._offered_kw, 3.6 * (counted_wh - step_wh) / (span_s + 1))
            if span_s > 1:
                p_kw = min(p_kw, 3.6 * (counted_wh + step_wh) / (span_s - 1))
        if (still_s := now.at_s - (steps[-1] if steps else first).at_s) > 1:
            most_kw = 3.6 * step_wh / (still_s - 1)
            p_kw = min(p_kw, most_kw) if most_kw > IDLE_KW else 0.0
        return p_kw
