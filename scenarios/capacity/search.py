"""Which value to run next. It depends only on the runs so far, so an interrupted search takes the same path again."""

from collections.abc import Mapping, Sequence

from scenarios.capacity.axis import Axis
from scenarios.capacity.trials import HostingTrial

DOUBLINGS = 3
"""After so many, a value that still holds is multiplied by four."""
FLAT = 0.05
"""A use that changes by less than this part of the value's relative change says nothing of how much more fits. That is
so where a controller keeps the limit at any size."""


def bracket(trials: Sequence[HostingTrial]) -> tuple[HostingTrial | None, HostingTrial | None]:
    """The largest value that holds below every one that does not, and the smallest that does not."""
    broken = min((trial for trial in trials if not trial.holds), key=lambda trial: trial.value, default=None)
    below = (trial for trial in trials if trial.holds and (broken is None or trial.value < broken.value))
    return max(below, key=lambda trial: trial.value, default=None), broken


def next_values(axis: Axis, by_seed: Mapping[int, Sequence[HostingTrial]], confirm: int) -> dict[int, float]:
    """By seed, for one method. Nothing is left once the least capacity has held with every seed."""
    due = {seed: value for seed, trials in by_seed.items() if (value := _next_value(axis, trials)) is not None}
    held = [bracket(trials)[0] for trials in by_seed.values()]
    if due or None in held:
        return due
    # A smaller fleet is drawn anew, and can break a limit that a larger one keeps. So nothing is taken for granted.
    values = [min(trial.value for trial in held if trial is not None)]
    while len(values) <= confirm and values[-1] > axis.lowest:
        values.append(axis.below(values[-1]))
    for seed, trials in by_seed.items():
        tried = {trial.value for trial in trials}
        if untried := [value for value in values if value not in tried]:
            due[seed] = untried[0]
    return due


def _next_value(axis: Axis, trials: Sequence[HostingTrial]) -> float | None:
    held, broken = bracket(trials)
    if broken is None:
        if held is None:
            return axis.start
        if held.value >= axis.highest:
            return None
        grown = held.value * (2 if len(trials) <= DOUBLINGS else 4)
        return axis.snapped(max(grown, held.value + axis.spacing(held.value)))
    if held is None:
        return axis.lowest if broken.value > axis.lowest else None
    guess = None
    # Secants are followed as long as they halve the bracket in three runs.
    if _width(trials) <= _width(trials[:-3]) / 2:
        guesses = (_crossing(*pair, broken.limit) for pair in ((trials[-2], trials[-1]), (held, broken)))
        guess = next((one for one in guesses if one is not None and held.value <= one < broken.value), None)
    return axis.between(held.value, broken.value, (held.value + broken.value) / 2 if guess is None else guess)


def _width(trials: Sequence[HostingTrial]) -> float:
    held, broken = bracket(trials)
    return broken.value - held.value if held and broken else float("inf")


def _crossing(one: HostingTrial, other: HostingTrial, limit: str) -> float | None:
    """Where the use of a limit reaches 1, on the line through two runs."""
    first, second = (trial.use.get(limit, 0.0) for trial in (one, other))
    if min(first, second) <= 0 or abs(second - first) < FLAT * abs(other.value - one.value) / max(
        one.value, other.value
    ):
        return None
    return one.value + (other.value - one.value) * (1 - first) / (second - first)
