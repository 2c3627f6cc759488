"""What an experiment returns, and finding one by its name."""

import inspect
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import import_module
from pkgutil import iter_modules
from typing import Any

from grid_models.errors import InputError, suggest
from scenarios.reproduce import experiments


@dataclass(frozen=True)
class Row:
    method: str
    case: str
    objective: float
    reference: float
    """The central optimum or a bound on it, as the experiment's notes say."""
    rounds: int
    seconds: float
    published: str = ""
    """What the paper reports for this row."""
    more: dict[str, Any] = field(default_factory=dict)
    """Further columns, such as `messages`."""

    @property
    def gap_percent(self) -> float:
        return 100 * (self.objective - self.reference) / abs(self.reference) if self.reference else math.nan

    def plain(self) -> dict[str, Any]:
        """As JSON values."""
        keys = ("method", "case", "objective", "reference", "gap_percent", "rounds", "seconds", "published")
        values = {**{key: getattr(self, key) for key in keys}, **self.more}
        values = {key: value.item() if hasattr(value, "item") else value for key, value in values.items()}
        return {key: None if isinstance(v, float) and not math.isfinite(v) else v for key, v in values.items()}


@dataclass(frozen=True)
class Chart:
    """Convergence curves: for each label, its x and its y."""

    title: str
    x_label: str
    y_label: str
    curves: dict[str, tuple[Sequence[float], Sequence[float]]]
    log_y: bool = False


@dataclass(frozen=True)
class Reproduction:
    title: str
    rows: list[Row]
    notes: list[str] = field(default_factory=list)
    charts: list[Chart] = field(default_factory=list)


def experiment_names() -> list[str]:
    return [module.name.replace("_", "-") for module in iter_modules(experiments.__path__)]


def run_experiment(name: str, full: bool = False, grid: str | None = None) -> Reproduction:
    """`grid` is for the experiments whose `run` takes one."""
    if name not in experiment_names():
        raise InputError(f"There is no experiment '{name}'. {suggest(name, experiment_names())}")
    run = import_module(f"{experiments.__name__}.{name.replace('-', '_')}").run
    if grid is None:
        return run(full)
    if "grid" not in inspect.signature(run).parameters:
        raise InputError(f"The experiment {name} has its own instances. Leave out --grid.")
    return run(full, grid=grid)


def text_table(rows: Sequence[dict[str, Any]]) -> list[list[str]]:
    """A header and then the plain rows, without the columns that are empty throughout."""
    keys = [key for key in dict.fromkeys(key for row in rows for key in row) if any(row.get(key) for row in rows)]
    return [keys, *([_cell(row.get(key)) for key in keys] for row in rows)]


def _cell(value: Any) -> str:
    return "-" if value in (None, "") else f"{value:.6g}" if isinstance(value, float) else str(value)
