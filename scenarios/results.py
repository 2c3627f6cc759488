"""A results folder, read back."""

import logging
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from grid_models.errors import InputError, suggest
from mosaik_adapters.recording.costs import cost_figures, stored_kwh
from mosaik_adapters.recording.folder import FORMAT, SUMMARY, read_summary

BATCH_ROWS = 131_072


def _warn_of_helics() -> None:
    """HELICS 3.6's library on Linux brings C++ symbols that pyarrow then takes for its own."""
    loaded = list(sys.modules) if sys.platform == "linux" and "helics" in sys.modules else []
    if loaded and loaded.index("helics") < loaded.index("pyarrow.lib"):
        logging.getLogger("gridloop").warning(
            "helics was imported before pyarrow, so reading results may crash Python. Import pyarrow first."
        )


class Results:
    """A results folder: its `summary` as a dict, and each table as a DataFrame that is read when asked for.

    docs/results.md lists the columns. Each carries its unit in its name, and consumption is positive.

    Args:
        folder: The folder that a run wrote.
    """

    def __init__(self, folder: str | Path) -> None:
        _warn_of_helics()
        self.folder = Path(folder).expanduser()
        summary = read_summary(self.folder)
        if summary is None:
            raise InputError(f"{folder}: it has no readable {SUMMARY}. Name the folder that a run wrote.")
        if summary["format"] != FORMAT:
            raise InputError(
                f"{folder}: it has format {summary['format']}, and this Gridloop reads {FORMAT}. Upgrade it."
            )
        self.summary: dict[str, Any] = with_costs(self.folder, summary)

    def __repr__(self) -> str:
        return f"Results({str(self.folder)!r})"

    def owning(self, scratch: object) -> Self:
        """Keep a temporary folder for as long as these results last, and return them.

        Args:
            scratch: The object that deletes the folder when it is dropped.
        """
        self._scratch = scratch
        return self

    def table(self, name: str) -> pd.DataFrame:
        """Read a table.

        Args:
            name: One of those that `summary["tables"]` lists, such as "vehicles".
        """
        if name not in self.summary["tables"]:
            raise InputError(f"{self.folder}: it has no table '{name}'. {suggest(name, self.summary['tables'])}")
        try:
            return pd.read_parquet(self.folder / f"{name}.parquet")
        except (OSError, ValueError) as error:
            raise _unreadable(self.folder, name, error) from None

    @property
    def devices(self) -> pd.DataFrame:
        """A row per interval and device: the `p_kw` and `q_kvar` really drawn, and states such as `soc`."""
        return self.table("devices")

    @property
    def buses(self) -> pd.DataFrame:
        """A row per interval and bus, with its voltage `vm_pu`."""
        return self.table("buses")

    @property
    def branches(self) -> pd.DataFrame:
        """A row per interval and line or transformer, with its `loading_percent`."""
        return self.table("branches")

    @property
    def steps(self) -> pd.DataFrame:
        """A row per step of the controller: its `status`, `gap_percent`, rounds and messages."""
        return self.table("steps")

    @property
    def grid(self) -> pd.DataFrame:
        """A row per interval: the extreme voltages and loading, `import_kw`, `losses_kw` and the price."""
        return self.table("grid")

    @property
    def sites(self) -> pd.DataFrame:
        """With `[[site]]`: a row per interval and site, with its meter's `import_kw` and `export_kw`."""
        return self.table("sites")

    @property
    def bills(self) -> pd.DataFrame:
        """With `[[site]]`: a row per site, with its `total`, each part of that, and its energies."""
        return self.table("bills")

    @property
    def notices(self) -> pd.DataFrame:
        """A row per warning, with its `code` and `message`."""
        return self.table("notices")


def with_costs(folder: Path, summary: dict[str, Any]) -> dict[str, Any]:
    """The summary of the run in `folder`, with the total cost worked out if the first release wrote it."""
    if "total_cost" in summary or not summary.get("steps"):
        return summary
    # A connection went unbilled in each step without a solution. If none had one, nothing shows whether there was any.
    diverged = summary.get("diverged_steps", 0)
    unbilled = {"unbilled_steps": diverged} if "exchange_cost" in summary or diverged == summary["steps"] else {}
    mean_price = None
    if stored_kwh(summary):
        with suppress(OSError, ValueError):
            prices = pd.read_parquet(folder / "grid.parquet", columns=["price_per_mwh"])["price_per_mwh"]
            mean_price = float(prices[: summary["steps"]].mean())
    return summary | cost_figures(summary | unbilled, mean_price)


def batches(results: Results, name: str, columns: Sequence[str] | None = None) -> Iterator[pa.RecordBatch]:
    """A table in pieces of bounded size, with those of `columns` that it has. Nothing if the run has no such table."""
    path = results.folder / f"{name}.parquet"
    if name not in results.summary["tables"] or not (results.summary["steps"] or path.exists()):
        return
    try:
        for part in sorted(path.glob("[!._]*")) if path.is_dir() else [path]:
            with pq.ParquetFile(part) as file:
                present = [column for column in file.schema_arrow.names if columns is None or column in columns]
                if file.metadata.num_rows:
                    yield from file.iter_batches(BATCH_ROWS, columns=present, use_threads=False)
                else:
                    yield pa.RecordBatch.from_pylist([], file.schema_arrow).select(present)
    except (OSError, ValueError) as error:
        raise _unreadable(results.folder, name, error) from None


def _unreadable(folder: Path, name: str, error: Exception) -> InputError:
    return InputError(f"{folder}: {name}.parquet cannot be read ({error}). Run the scenario again.")
