"""A reader's notes, kept in the pandapower net so that they survive `network.json`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from grid_models.grids.checks import BalancedNote

if TYPE_CHECKING:
    from pandapower import pandapowerNet

SAVED_NOTES = "gridloop_notes"
_BALANCED = "balanced: "
_ALWAYS = "always: "


def with_saved_notes(net: "pandapowerNet", notes: Sequence[str]) -> list[str]:
    """What was noted when `net` was first read, and then the new `notes`. All are saved in it."""
    together = list(dict.fromkeys([*_saved(net), *notes]))
    if together:
        # Lines of plain text, since pandapower would decode a string that is JSON.
        marks = (_BALANCED if isinstance(note, BalancedNote) else _ALWAYS for note in together)
        net[SAVED_NOTES] = "\n".join(
            mark + " ".join(note.splitlines()) for mark, note in zip(marks, together, strict=True)
        )
    return together


def _saved(net: "pandapowerNet") -> list[str]:
    lines = text.splitlines() if isinstance(text := net.get(SAVED_NOTES), str) else []
    return [
        BalancedNote(line.removeprefix(_BALANCED)) if line.startswith(_BALANCED) else line.removeprefix(_ALWAYS)
        for line in lines
    ]
