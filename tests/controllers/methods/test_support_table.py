"""The manual's table of methods says what the registry does."""

import re
from pathlib import Path

from controllers.methods.milp_registry import MILP_METHODS
from controllers.methods.registry import METHODS

PAGE = Path(__file__).parents[3] / "docs" / "methods.md"


def names(cell):
    return None if cell.strip().startswith("all") else set(re.findall("`(.+?)`", cell))


def test_each_method_has_its_row():
    closed, opened = (
        [
            line.split("|")[1:-1]
            for line in part.splitlines()
            if line.startswith("| `") and "`control.method`" not in line
        ]
        for part in PAGE.read_text(encoding="utf-8").split("## In open loop")
    )
    stated = {row[0].strip(" `"): (*map(names, row[1:4]), "yes" in row[4]) for row in closed}
    assert stated == {
        name: (e.devices and set(e.devices), e.objectives and set(e.objectives), set(e.limits), e.ac_checked)
        for name, e in METHODS.items()
    }
    assert set().union(*(names(row[0]) for row in opened)) == set(MILP_METHODS)
