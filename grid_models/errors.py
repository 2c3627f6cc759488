"""The two families of exception: mistakes in the input, and faults of a run."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from itertools import islice

MOST_SHOWN = 20


class InputError(ValueError):
    """The user's input cannot be used.

    Args:
        *problems: A sentence or two for each fault, which name the file, the place and the remedy.
    """

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        lines = list(self.problems[:MOST_SHOWN])
        if len(self.problems) > MOST_SHOWN:
            lines.append(f"... and {len(self.problems) - MOST_SHOWN} more")
        return "\n".join(lines)


class RunError(RuntimeError):
    """A run on valid input could not be finished."""


class Problems:
    """Gathers input errors, so that the user hears of all of them at once."""

    def __init__(self) -> None:
        self.found: list[str] = []

    def add(self, problem: str) -> None:
        if problem not in self.found:
            self.found.append(problem)

    @contextmanager
    def collect(self, prefix: str = "") -> Iterator[None]:
        """Note an `InputError` raised in the block, and carry on after the block."""
        try:
            yield
        except InputError as error:
            self.found += [prefix + problem for problem in error.problems if prefix + problem not in self.found]

    def raise_any(self) -> None:
        if self.found:
            raise InputError(*self.found)


def first_few(items: Collection[object], most: int = 5) -> str:
    """For a message, as in "a, b, c and 12 more"."""
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, islice(items, most))) + rest


def suggest(word: object, choices: Iterable[object]) -> str:
    """A remedy for a name that is not among `choices`: the nearest one, or else the list."""
    names = {str(choice).lower(): str(choice) for choice in choices}
    if near := get_close_matches(str(word).lower(), names, n=1):
        return f"Did you mean '{names[near[0]]}'?"
    listed = ", ".join(list(names.values())[:MOST_SHOWN])
    return f"Choose from: {listed}{', ...' if len(names) > MOST_SHOWN else '.'}"
