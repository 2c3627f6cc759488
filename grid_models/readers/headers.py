"""Finding the header among titles, export details, group names and rows of units."""

import re
from dataclasses import dataclass

from grid_models.readers.stamps import looks_like_date
from grid_models.readers.units import is_unit
from grid_models.readers.vocabulary import MISSING, says

MOST_TOP_ROWS = 300
_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d[\d.,' \u00a0]*(e[-+]?\d+)?", re.I)


@dataclass(frozen=True)
class _Row:
    filled: int
    dated: tuple[int, ...]
    numbers: int
    names_time: bool
    heads: bool


def _classify(cells: list[str]) -> _Row:
    # The first cells tell as much as all of them would.
    texts = {place: cell for place, cell in enumerate(cells[:100]) if cell.lower() not in MISSING}
    dated = tuple(place for place, cell in texts.items() if looks_like_date(cell))
    numbers = [cell for place, cell in texts.items() if place not in dated and _NUMBER.fullmatch(cell)]
    names_time = not dated and any(says(cell, "time") for cell in texts.values())
    # Loads are often named by their index, so a header may hold whole numbers.
    indexed = all(cell.isdigit() for cell in numbers) and (names_time or not cells[0])
    heads = (not dated and (not numbers or indexed)) or cells[0].startswith("# ")
    return _Row(len(texts), dated, len(numbers), names_time, heads)


def find_header(rows: list[list[str]]) -> tuple[list[str], int, int]:
    """The column names, and the places in `rows` of the header and of the first data. No row is empty.

    Without a header the names are empty and both places are the same.
    """
    kinds = [_classify(row) for row in rows]
    blocks: list[tuple[list[int], list[int]]] = [([], [])]
    for place, kind in enumerate(kinds):
        heading, data = blocks[-1]
        if not kind.heads:
            if kind.filled > 1 or kind.dated:
                data.append(place)
        elif not data:
            heading.append(place)
        elif _starts_table(kind, kinds[data[-1]], len(data)) and not any(
            rows[place] == rows[above] for above in heading
        ):
            blocks.append(([place], []))

    def weight(data: list[int]) -> float:
        return sum(kinds[r].filled * (1 if kinds[r].dated else 0.1) * (1 if kinds[r].numbers else 0.3) for r in data)

    heading, data = max(blocks, key=lambda block: weight(block[1]))
    if not data:
        place = max(range(len(rows)), key=lambda place: kinds[place].filled)
        return rows[place], place, place + 1
    # A remark between the data is no new header: the table begins where rows of this make first appear.
    heading, data = next(block for block in blocks if block[1] is data or _alike(kinds, block[1], data))
    units = [place for place in heading[1:][-8:] if _holds_units(rows[place])]
    named = [p for p in heading[-8:] if p not in units and 2 * kinds[p].filled >= min(kinds[data[0]].filled, 5)]
    last = max(named + units, default=0)
    if not named:
        return [], data[0], data[0]
    named = [place for place in named if not rows[place][0].startswith("#")] or named[-1:]
    width = max(len(rows[place]) for place in data)
    main = max(named, key=lambda place: (min(kinds[place].filled, width) + 1.5 * kinds[place].names_time, place))
    names = [rows[main][0].lstrip("#% "), *rows[main][1:]]
    given = [name for name in names if name]
    if len(set(given)) < len(given):
        levels = [rows[place] for place in named if len(rows[place]) == len(names)]
        names = [" ".join(parts).strip() for parts in zip(*levels, strict=True)]
    for place in units:
        for column, unit in enumerate(rows[place][: len(names)]):
            if place > main and unit.lower() not in MISSING:
                names[column] += f" [{unit.strip('[]()')}]"
    return names, main, last + 1


def _starts_table(heading: _Row, above: _Row, count: int) -> bool:
    """Whether a row of words below `count` rows of data is a header and not a remark."""
    below_details = not above.dated or count == 1
    return 2 * heading.filled >= above.filled or (heading.filled > 1 and heading.names_time and below_details)


def _alike(kinds: list[_Row], some: list[int], others: list[int]) -> bool:
    if not some:
        return False
    one = kinds[some[0]]
    other = kinds[others[0]]
    return bool(one.dated) and (one.dated, one.numbers) == (other.dated, other.numbers)


def _holds_units(row: list[str]) -> bool:
    texts = [cell for cell in row if cell.lower() not in MISSING]
    units = sum(is_unit(cell) or cell[0] + cell[-1] in ("[]", "()") for cell in texts)
    return 2 * units >= len(texts) and not any(says(cell, "time") and cell.isalpha() for cell in texts)
