"""How notes and errors name many elements at once."""

from collections.abc import Iterable

MOST_LISTED = 8


def listed(noun: str, labels: Iterable[object]) -> str:
    """'line 3', or 'lines 3, 4, ... and 12 more'."""
    names = [str(label)[:60] for label in labels]
    if len(names) != 1:
        noun += "es" if noun.endswith(("s", "ch")) else "s"
    more = f" and {len(names) - MOST_LISTED:,} more" if len(names) > MOST_LISTED else ""
    return f"{noun} {', '.join(names[:MOST_LISTED])}{more}"
