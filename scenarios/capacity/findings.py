"""What a hosting folder says, from its index and the summaries of its runs."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from statistics import median
from typing import Any, Self

import pandas as pd

from scenarios.capacity.axis import Axis
from scenarios.capacity.search import bracket, next_values
from scenarios.capacity.trials import ERROR, HostingTrial, judge
from scenarios.report.folders import HOSTING, RUNS, read_index, write_index
from scenarios.sweeps.table import finished

TABLE = "hosting.csv"
RUNS_TABLE = "runs.csv"
CEILING = "none"
"""In place of a limit, where the end of the range still holds."""


@dataclass(frozen=True)
class SearchRun:
    """`name` is that of its folder. `summary` is None if it did not finish."""

    name: str
    method: str
    seed: int
    trial: HostingTrial
    summary: Mapping[str, Any] | None


@dataclass
class Findings:
    """A hosting study as far as it has got. `runs` are in the order in which the search asked for them."""

    scenario: str
    fingerprint: str
    """Of the scenario, apart from the varied key, the method and the seed."""
    now: str
    """What `time.start = "now"` means in all its runs."""
    axis: Axis
    methods: list[str]
    seeds: list[int]
    max_curtailed_percent: float | None
    confirm: int
    runs: list[SearchRun] = field(default_factory=list)
    folders: list[str] = field(default_factory=list)
    """Of every run that was ever begun here, also by an earlier search."""

    @classmethod
    def read(cls, folder: Path) -> Self:
        index = read_index(folder, HOSTING)
        found = cls(**{key: index[key] for key in _SETTINGS}, axis=Axis(**index["axis"]))
        for run in index["runs"]:
            found.add(folder, **run)
        return found

    def write(self, folder: Path) -> None:
        runs = [
            {"name": run.name, "method": run.method, "seed": run.seed, "value": run.trial.value}
            | ({} if run.summary else {"error": run.trial.detail})
            for run in self.runs
        ]
        settings = {key: getattr(self, key) for key in _SETTINGS}
        write_index(folder, HOSTING, {**settings, "axis": asdict(self.axis), "runs": runs})

    def add(self, folder: Path, name: str, method: str, seed: int, value: float, error: str = "") -> None:
        """Take in a run that has ended."""
        summary = None if error else finished(folder, name)
        if summary is None:
            trial = HostingTrial(value, ERROR, error or "Its results are missing. Repeat the command.")
        else:
            trial = judge(value, summary, self.max_curtailed_percent)
        self.runs.append(SearchRun(name, method, seed, trial, summary))

    def trials(self, method: str) -> dict[int, list[HostingTrial]]:
        """By seed."""
        own = [run for run in self.runs if run.method == method]
        return {seed: [run.trial for run in own if run.seed == seed] for seed in self.seeds}

    def due(self, method: str) -> dict[int, float]:
        """By seed, the value to run next."""
        return next_values(self.axis, self.trials(method), self.confirm)

    def by_seed(self, method: str) -> list[dict[str, Any]]:
        """Each seed's capacity, the next value, and the limit that this breaks. All are None until the search ends."""
        rows = []
        pending = bool(self.due(method))
        for seed, trials in self.trials(method).items():
            held, broken = (None, None) if pending else bracket(trials)
            row = {"seed": seed, "capacity": held and held.value, "fails_at": broken and broken.value}
            limit = broken.limit if broken else CEILING if held else None
            above = [trial.value for trial in trials if broken and trial.holds and trial.value > broken.value]
            rows.append(row | {"limit": limit, "detail": broken and broken.detail, "also_holds": sorted(above)})
        return rows

    def row(self, method: str) -> dict[str, Any]:
        """The method's row of the table. Its capacity is that of its worst seed."""
        seeds = self.by_seed(method)
        worst = min(seeds, key=lambda row: (_rank(row["capacity"]), row["limit"] == CEILING, row["fails_at"] or 0))
        limits = {row["limit"] for row in seeds}
        status = "pending" if None in limits else "failed" if ERROR in limits else "found"
        if status == "found":
            status = "none" if worst["capacity"] is None else "ceiling" if worst["limit"] == CEILING else status
        capacities = [_rank(row["capacity"]) for row in seeds]
        spread = {"capacity_median": median(capacities), "capacity_max": max(capacities)}
        return {
            "method": method,
            "capacity": worst["capacity"],
            "status": status,
            **{key: value if value >= 0 else None for key, value in spread.items()},
            **{key: worst[key] for key in ("fails_at", "limit", "detail", "seed")},
            "runs": sum(run.method == method for run in self.runs),
        }

    def table(self) -> pd.DataFrame:
        """A row for each method."""
        table = pd.DataFrame([self.row(method) for method in self.methods])
        return table.astype(dict.fromkeys(("capacity", "capacity_max", "fails_at"), self._number))

    def runs_table(self) -> pd.DataFrame:
        """A row for each run."""
        columns = ["method", "seed", "value", "holds", "limit", "detail", "folder"]
        rows = [
            (run.method, run.seed, run.trial.value, run.trial.holds, run.trial.limit, run.trial.detail, run.name)
            for run in self.runs
        ]
        table = pd.DataFrame(rows, columns=columns).sort_values(columns[:3], ignore_index=True)
        return table.assign(folder=[f"{RUNS}/{name}" for name in table["folder"]])

    @property
    def _number(self) -> str:
        return "Int64" if self.axis.whole else "float64"


_SETTINGS = ("scenario", "fingerprint", "now", "methods", "seeds", "max_curtailed_percent", "confirm", "folders")


def _rank(capacity: float | None) -> float:
    return float("-inf") if capacity is None else capacity
