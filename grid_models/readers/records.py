"""Formats whose rows are records of several kinds, rewritten as plain tables. publishers.toml says who uses which."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from grid_models.errors import MOST_SHOWN, InputError, suggest
from grid_models.readers.cells import check_size
from grid_models.readers.publishers import Publisher
from grid_models.readers.stamps import looks_like_date

Rows = Iterator[tuple[int, list[str]]]
"""The cells of each row that is not empty, with the row's number."""


@dataclass
class PlainTable:
    """`rows` of cells under `header`, each with the number of the file's row that it came from."""

    header: list[str]
    rows: list[list[str]] = field(default_factory=list)
    numbers: list[int] = field(default_factory=list)
    note: str | None = None

    def add(self, number: int, cells: list[str]) -> None:
        self.rows.append(cells)
        self.numbers.append(number)


def _nem12(rows: Rows, name: str, publisher: Publisher, sheet: str | int | None) -> PlainTable:
    """A 200 record opens a channel, each 300 is one of its days, and 400s give the quality of parts of that day."""
    table = PlainTable(["NMI", "suffix", "unit", "start", "value"])
    channel: list[str] = []
    clocks: list[str] = []
    for number, cells in rows:
        place = f"{name}, row {number}"
        if cells[0] == "200":
            if len(cells) < 9 or cells[8] not in ("1", "5", "10", "15", "30", "60"):
                raise InputError(f"{place}: this 200 record states no interval length. Download the file again.")
            channel = [cells[1], cells[4], cells[7]]
            clocks = [f"{minute // 60:02}:{minute % 60:02}" for minute in range(0, 1440, int(cells[8]))]
        elif cells[0] == "300":
            values = cells[2 : 2 + len(clocks)]
            quality = "".join(cells[2 + len(clocks) :][:1])
            if not channel or len(values) < len(clocks) or quality[:1].isdigit() or values[-1][:1].isalpha():
                raise InputError(
                    f"{place}: this 300 record does not hold the day of values that a 200 record above it announces. "
                    "Download the file again."
                )
            check_size(name, rows=len(table.rows) + len(clocks))
            for clock, value in zip(clocks, values, strict=True):
                table.add(number, [*channel, f"{cells[1]} {clock}", "" if quality.startswith("N") else value])
        elif cells[0] == "400" and re.fullmatch(r"[1-9]\d{0,3},\d{1,4},N.*", ",".join(cells[1:4])):
            for row in table.rows[-len(clocks) :][int(cells[1]) - 1 : int(cells[2])]:
                row[-1] = ""  # null data, which the file writes as zeros
    return table


def _reports(rows: Rows, name: str, publisher: Publisher, sheet: str | int | None) -> PlainTable:
    """Several tables in one file: an I row is a header and D rows are its data. Cells 2 and 3 name the table."""
    tables: dict[str, PlainTable] = {}
    headers: dict[str, list[str]] = {}
    for number, cells in rows:
        title = " ".join(cells[1:3]).strip()
        if cells[0] == "I":
            headers[title] = cells[4:]
            tables.setdefault(title, PlainTable(cells[4:]))
        elif cells[0] == "D" and title in tables:
            by_name = dict(zip(headers[title], cells[4:], strict=False))
            tables[title].add(number, [by_name.get(column, "") for column in tables[title].header])
    if not tables:
        raise InputError(f"{name}: it holds no table. Download it again.")
    if sheet is not None:
        fitting = [title for title in tables if str(sheet).upper() in (title, *title.split()[1:])]
        if not fitting:
            raise InputError(f"{name}: it has no table '{sheet}'. {suggest(sheet, tables)}")
        return tables[fitting[0]]
    priced = [title for title, table in tables.items() if set(publisher.prefer) & set(table.header)]
    chosen = max(priced or tables, key=lambda title: len(tables[title].rows))
    if others := [title for title in tables if title != chosen]:
        tables[chosen].note = f"table '{chosen}' was read. Set sheet for another: {', '.join(others[:MOST_SHOWN])}."
    return tables[chosen]


def _series_in_rows(rows: Rows, name: str, publisher: Publisher, sheet: str | int | None) -> PlainTable:
    """A title with the day in a cell of its own, a row that numbers the periods, and then a row for each series."""
    day = ""
    periods: list[str] = []
    found: dict[tuple[str, str], tuple[int, dict[str, str]]] = {}
    for number, cells in rows:
        if dates := [cell for cell in cells[:6] if looks_like_date(cell)]:
            day = dates[0]
            periods = []
        elif not cells[0]:
            periods = cells[1:]
        elif periods and any(cells[1:]):
            if any(cells[1 + len(periods) :]):
                raise InputError(f"{name}, row {number}: it has more values than periods. Download the file again.")
            for period, value in zip(periods, cells[1:], strict=False):
                found.setdefault((day, period), (number, {}))[1][cells[0]] = value
    names = list(dict.fromkeys(label for _, values in found.values() for label in values))
    check_size(name, len(found), len(names), len(found) * len(names))
    table = PlainTable(["date", "period", *names])
    for (day, period), (number, values) in found.items():
        table.add(number, [day, period, *(values.get(label, "") for label in names)])
    return table


LAYOUTS: dict[str, Callable[[Rows, str, Publisher, str | int | None], PlainTable]] = {
    "NEM12": _nem12,
    "reports": _reports,
    "series in rows": _series_in_rows,
}
