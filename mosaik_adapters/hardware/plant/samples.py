"""Which of a plant's samples can be used. Both protocols are judged by the same rules."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

COUNTS = ("samples", "lost_samples", "late_samples", "reordered_samples", "repeated_samples", "unreadable_samples")
DRIFT = 2e-4
"""How much slower the plant's clock may run than ours without its samples seeming ever later."""
MOST_MISSING = 1000
"""The missing sequence numbers that are remembered, in case they still come."""
RESTART_SAMPLES = 3


@dataclass(frozen=True)
class Sample:
    values: Sequence[float]
    """As on the wire, before scaling."""
    sequence: float | None = None
    stamp_s: float | None = None
    """By the plant's clock."""
    delay_s: float | None = None
    """How long ago it was taken, if that is known."""


class SampleFilter:
    """Lets through the samples that are newer than all before and at most `late_s` old, and counts the others.

    Sequence numbers wrap around at `modulus`. If they are `consecutive`, a gap is a loss. Times are `time.monotonic`.
    """

    def __init__(self, late_s: float, modulus: int, consecutive: bool) -> None:
        self._late_s = late_s
        self._modulus = modulus
        self._consecutive = consecutive
        self._newest: Sample | None = None
        self._least_offset_s = math.inf
        self._offset_at = 0.0
        self._behind: list[tuple[float, float]] = []
        """When each came, and its number: a rising run of samples that seem old, as after a restart of the plant."""
        self.reset_counts()

    def reset_counts(self) -> None:
        self._counts = dict.fromkeys(COUNTS, 0)
        self._missing: dict[float, float] = {}
        """When each gap was seen, by sequence number."""

    def count(self, what: str) -> None:
        """Count a sample that never got as far as `admit`."""
        self._counts[f"{what}_samples"] += 1

    def counts(self, now: float) -> dict[str, int]:
        """A missing sample is lost once it could only come late."""
        awaited = sum(now - seen < self._late_s for seen in self._missing.values())
        return self._counts | {"lost_samples": self._counts["lost_samples"] - awaited}

    def admit(self, sample: Sample, now: float) -> float | None:
        """When the sample was taken, or None if it is not to be used."""
        newest = self._newest or sample
        later_s = 0.0 if sample.stamp_s is None or newest.stamp_s is None else sample.stamp_s - newest.stamp_s
        if self._newest is None:
            ahead = 1.0
        elif sample.sequence is None or newest.sequence is None:
            ahead = 1.0 if later_s >= 0 else -1.0
        else:
            ahead = (sample.sequence - newest.sequence + self._modulus / 2) % self._modulus - self._modulus / 2
        if ahead <= 0 and later_s <= 0 and not self._restarted(sample, ahead, now):
            self._refuse_old(sample, ahead, now)
            return None
        if self._consecutive and ahead > 1 and sample.sequence is not None:
            self._miss(sample.sequence, int(ahead) - 1, now)
        if later_s < 0:
            self._least_offset_s = math.inf  # The plant's clock was set back.
        self._newest = sample
        self._behind = []
        if (delay_s := self._delay_s(sample, now)) > self._late_s:
            self.count("late")
            return None
        self._counts["samples"] += 1
        return now - max(delay_s, 0.0)

    def _delay_s(self, sample: Sample, now: float) -> float:
        """Without a common clock, the quickest sample so far is taken to have had no delay."""
        if sample.delay_s is not None or sample.stamp_s is None:
            return sample.delay_s or 0.0
        offset_s = now - sample.stamp_s
        self._least_offset_s = min(self._least_offset_s + DRIFT * (now - self._offset_at), offset_s)
        self._offset_at = now
        return offset_s - self._least_offset_s

    def _miss(self, before: float, count: int, now: float) -> None:
        self._counts["lost_samples"] += count
        for back in range(min(count, MOST_MISSING), 0, -1):
            self._missing[(before - back) % self._modulus] = now
        while len(self._missing) > MOST_MISSING:
            del self._missing[next(iter(self._missing))]

    def _restarted(self, sample: Sample, ahead: float, now: float) -> bool:
        number = sample.stamp_s if sample.sequence is None else sample.sequence
        if not ahead or number is None or number in self._missing:
            return False
        if self._behind and number <= self._behind[-1][1]:
            self._behind = []
        self._behind.append((now, number))
        return len(self._behind) >= RESTART_SAMPLES and now - self._behind[0][0] > self._late_s

    def _refuse_old(self, sample: Sample, ahead: float, now: float) -> None:
        if sample.sequence in self._missing:
            self._counts["lost_samples"] -= 1
            overdue = now - self._missing.pop(sample.sequence) >= self._late_s
            self.count("late" if overdue or self._delay_s(sample, now) > self._late_s else "reordered")
        else:
            known = self._consecutive and sample.sequence is not None
            self.count("repeated" if known or not ahead else "reordered")
