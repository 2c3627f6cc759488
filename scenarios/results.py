"""A results folder, read back."""

from pathlib import Path
from typing import Any, Self

import pandas as pd

from grid_models.errors import InputError, suggest
from mosaik_adapters.recording.folder import FORMAT, SUMMARY, read_summary


class Results:
    """The `summary` as a dict, and each table as a DataFrame that is read when asked for."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder).expanduser()
        summary = read_summary(self.folder)
        if summary is None:
            raise InputError(f"{folder}: it has no readable {SUMMARY}. Name the folder that a run wrote.")
        if summary["format"] != FORMAT:
            raise InputError(
                f"{folder}: it has format {summary['format']}, and this Gridloop reads {FORMAT}. Upgrade it."
            )
        self.summary: dict[str, Any] = summary

    def __repr__(self) -> str:
        return f"Results({str(self.folder)!r})"

    def owning(self, scratch: object) -> Self:
        self._scratch = scratch
        return self

    def table(self, name: str) -> pd.DataFrame:
        """Any of the tables that `summary["tables"]` lists."""
        if name not in self.summary["tables"]:
            raise InputError(f"{self.folder}: it has no table '{name}'. {suggest(name, self.summary['tables'])}")
        try:
            return pd.read_parquet(self.folder / f"{name}.parquet")
        except (OSError, ValueError) as error:
            raise InputError(
                f"{self.folder}: {name}.parquet cannot be read ({error}). Run the scenario again."
            ) from None

    @property
    def devices(self) -> pd.DataFrame:
        return self.table("devices")

    @property
    def buses(self) -> pd.DataFrame:
        return self.table("buses")

    @property
    def branches(self) -> pd.DataFrame:
        return self.table("branches")

    @property
    def steps(self) -> pd.DataFrame:
        return self.table("steps")

    @property
    def grid(self) -> pd.DataFrame:
        return self.table("grid")

    @property
    def notices(self) -> pd.DataFrame:
        return self.table("notices")
