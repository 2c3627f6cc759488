"""Telling a charger's live messages from those that it queued while it was offline, although its clock may be wrong."""

from datetime import UTC, datetime

from mosaik_adapters.hardware.bridge import LinkSettings

JITTER_S = 2.0
"""Time stamps are often in whole seconds."""
STEADY_S = 5.0
"""Messages that are equally late for this long come from a slow clock. A queue would catch up."""
UNSET_S = 30 * 86_400
"""A time stamp that is older than this comes from a clock that was never set."""


def seconds_of(stamp: object) -> float | None:
    """Since 1970, or None if it is no time stamp. One without a zone is in UTC."""
    try:
        moment = datetime.fromisoformat(str(stamp))
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return None


class ChargerClock:
    """It is taken to be right until its messages show otherwise."""

    def __init__(self, terms: LinkSettings) -> None:
        self._settings = terms.settings
        self._behind_s = 0.0
        self._steady: tuple[float, float] | None = None
        """The lag of the latest late messages, and since when they have had it."""

    def is_live(self, stamp_s: float | None, now_s: float) -> bool:
        """Whether a message is at most `stale_after` old. Times are since 1970. One without a stamp is live."""
        if stamp_s is None:
            return True
        lag_s = now_s - stamp_s
        if not 0 <= lag_s - self._behind_s <= UNSET_S:
            self._behind_s = lag_s
        if lag_s - self._behind_s > max(self._settings.stale_after, JITTER_S):
            if self._steady is None or abs(lag_s - self._steady[0]) > JITTER_S:
                self._steady = lag_s, now_s
            if now_s - self._steady[1] < STEADY_S:
                return False
            self._behind_s = lag_s
        self._steady = None
        return True
