"""The power of the grid's own elements that stand behind meters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy import sparse

from grid_models.arrays import Bools, Floats, Ints
from grid_models.background import Background
from grid_models.grids.injections import SIGNS
from grid_models.rolling import Rolling
from grid_models.sites.membership import GENERATING, METERED, NO_SITE, Membership
from grid_models.tables.grid import LoadTable
from grid_models.timeline import Timeline

if TYPE_CHECKING:
    from grid_models.grids import Grid


@dataclass(frozen=True, eq=False)
class OwnLoads:
    """One row for each element behind a meter and each terminal that it draws at. Arrays are `(rows,)`."""

    site: Ints
    terminal: Ints
    bus: Ints
    """Labels."""
    generates: Bools
    stores: Bools
    share: Floats
    """Its part of the saved power of all elements at its terminal, by size."""
    kva: Rolling[Background]

    @classmethod
    def of(
        cls,
        members: Membership,
        grid: "Grid",
        load: LoadTable,
        without: Mapping[str, Sequence[int]] | None,
        timeline: Timeline,
        slots: int,
    ) -> Self:
        """The elements are moved to rows beyond the grid's terminals, so that they play just as the plant's do."""
        supplied = grid.network().supplied
        terminals = len(supplied)
        parts = {}
        rows = []
        count = 0
        size_kw = np.zeros(terminals)
        for table in SIGNS:
            part = grid.elements.parts_of(table)
            labels = grid.net[table].index.to_numpy()[part.element]
            # A trace, so that an element that is saved with no power still has a share.
            kw = np.where(np.isin(labels, (without or {}).get(table, [])), 0.0, abs(part.kva.real) + 1e-9)
            size_kw += np.bincount(part.terminal, kw, terminals)
            if table in METERED:
                site = np.array([members.elements.get((table, label), NO_SITE) for label in labels.tolist()], np.int64)
                mine = np.flatnonzero((site != NO_SITE) & supplied[part.terminal])
                rows.append((site[mine], part.terminal[mine], np.full(len(mine), table), kw[mine]))
                moved = part.terminal.copy()
                moved[mine] = terminals + count + np.arange(len(mine))
                count += len(mine)
                part = part._replace(terminal=moved)
            parts[table] = part
        site, terminal, element, kw = (np.concatenate(column) for column in zip(*rows, strict=True))
        whole = load.playback(grid, timeline, without, replace(grid.elements, parts=parts, terminals=terminals + count))

        def play(timeline: Timeline, beyond: int, notes: list[str]) -> Background:
            background = whole(timeline, beyond, notes)
            return Background(sparse.csr_array(background.weights[terminals:]), background.profiles)

        return cls(
            site=site,
            terminal=terminal,
            bus=grid.network().buses[terminal],
            generates=np.isin(element, GENERATING),
            stores=element == "storage",
            share=kw / np.maximum(size_kw[terminal], 1e-12),
            kva=Rolling(play, timeline, slots),
        )
