"""The terminal view of a paced run: voltages, set-points and the time to spare."""

from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Column, Table
from rich.text import Text

from grid_models.operating_limits import OperatingLimits
from grid_models.plant import Plant

MOST_DEVICES = 10
_BARS = "▁▂▃▄▅▆▇█"


class LiveView:
    """The run only hands over its messages. They are drawn by another thread, so a slow terminal delays no step."""

    def __init__(self, title: str, plant: Plant, band: OperatingLimits) -> None:
        self.title = title
        self.plant = plant
        self.band = band
        self.steps = 0
        self.misses = 0
        self._latest: dict[str, Any] = {}
        self._records: dict[str, Mapping[str, Any]] = {}
        self._used: deque[float] = deque(maxlen=40)

    def see(self, attribute: str, source: str, value: Any) -> None:
        """Take in a `report`, `set_points`, `record` or `measurements` as it passes."""
        if attribute == "record":
            self._records[source] = value
            return
        self._latest[attribute] = value
        self.steps += attribute == "measurements"
        if attribute == "report":
            self.misses += value["deadline_missed"]
            self._used.append(value["latency_s"] / (value["latency_s"] + value["spare_s"]))

    def __rich__(self) -> Group:
        timeline = self.plant.timeline
        lines = Table.grid(Column(style="dim"), Column(), padding=(0, 2))
        now = timeline.time(max(self.steps - 1, 0))
        head = f"{self.title}   {now:%Y-%m-%d %H:%M:%S}   step {self.steps} of {timeline.steps}"
        if not self.steps:
            return Group(Text(f"{self.title}   starting"))
        lines.add_row("Progress", ProgressBar(timeline.steps, self.steps, width=50))
        for label, text in {**self._grid(), **self._timing()}.items():
            lines.add_row(label, text)
        return Group(Text(head, "bold"), lines, *self._devices())

    def _grid(self) -> dict[str, Text]:
        seen = self._latest.get("measurements", {})
        voltages = [
            (vm, at) for at, vm in enumerate(seen.get("terminal_vm_pu") or seen.get("vm_pu", ())) if vm is not None
        ]
        if not voltages:
            return {"Voltage": Text("the power flow has no solution", "red")}
        low, at_low = min(voltages)
        high, at_high = max(voltages)
        buses = self.plant.network.buses
        loading = max((value or 0.0 for value in seen["loading_percent"]), default=0.0)
        # An outside plant has voltages even where our model of it has no solution.
        imported = "" if seen["import_kw"] is None else f", import {seen['import_kw']:.1f} kW"
        styles = ["red" if broken else "green" for broken in self.band.broken(low, high, loading)]
        return {
            "Voltage": Text.assemble(
                (f"{low:.4f} pu", styles[0]),
                self.plant.grid.name_buses(f" at bus {buses[at_low]} to "),
                (f"{high:.4f} pu", styles[1]),
                self.plant.grid.name_buses(f" at bus {buses[at_high]}"),
            ),
            "Loading": Text.assemble((f"{loading:.1f} %", styles[2]), imported),
        }

    def _timing(self) -> dict[str, Text]:
        if not (report := self._latest.get("report")):
            return {}
        spare = f"{1e3 * report['spare_s']:.0f} ms", "red" if report["deadline_missed"] else "green"
        bars = "".join(_BARS[min(int(used * len(_BARS)), len(_BARS) - 1)] for used in list(self._used))
        return {
            "Plan": Text(f"{report['status']}, {report['rounds']} rounds"),
            "To spare": Text.assemble(spare, f", {self.misses} deadline(s) missed"),
            "Time used": Text(bars),
        }

    def _devices(self) -> list[Table]:
        """Hardware first, then those that draw the most."""
        told = self._latest.get("set_points", {})
        rows = []
        for source, record in list(self._records.items()):
            columns = record["columns"]
            orders = told.get(source, {})
            set_kw = dict(zip(orders.get("name", ()), orders.get("p_kw", ()), strict=False))
            for at, name in enumerate(columns["device"]):
                link = ("stale" if columns["stale"][at] else "live") if "stale" in columns else ""
                asked = columns["set_kw"][at] if "set_kw" in columns else set_kw.get(name)
                rows.append((name, record["kind"], columns["bus"][at], asked, columns["p_kw"][at], link))
        rows.sort(key=lambda row: (not row[5], -abs(row[4])))
        numbers = (Column(name, justify="right") for name in ("Bus", "Set-point kW", "Drawn kW"))
        table = Table("Device", "Kind", *numbers, "Link", box=box.SIMPLE_HEAD)
        for name, kind, bus, asked, p_kw, link in rows[:MOST_DEVICES]:
            printable = "".join(letter if letter.isprintable() else "?" for letter in name)
            cells = printable, kind, str(bus), "" if asked is None else f"{asked:.2f}", f"{p_kw:.2f}", link
            table.add_row(*map(Text, cells), style="red" if link == "stale" else None)
        table.caption = f"{len(rows)} device(s) draw {sum(row[4] for row in rows):.1f} kW"
        return [table] if rows else []


@contextmanager
def live_view(title: str, plant: Plant, band: OperatingLimits) -> Iterator[LiveView]:
    view = LiveView(title, plant, band)
    with Live(view, console=Console(stderr=True), refresh_per_second=2, redirect_stdout=False):
        yield view
