"""Taking a folder for results without losing anything that is in it."""

import json
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from grid_models.errors import InputError

FORMAT = 1
SUMMARY = "summary.json"
CHECKPOINT = "checkpoint.npz"
OWN_NAMES = (SUMMARY, CHECKPOINT, "scenario.toml", "network.json", "report.html", "inputs")
CORE_TABLES = ("devices", "buses", "branches", "steps", "grid", "notices")


def read_summary(folder: Path) -> dict[str, Any] | None:
    """None unless the folder holds our results."""
    try:
        summary = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
    except (OSError, ValueError, RecursionError):
        return None
    return summary if isinstance(summary, dict) and {"format", "complete", "tables"} <= summary.keys() else None


def check_folder(folder: Path, overwrite: bool, inputs: Iterable[Path] = ()) -> list[Path]:
    """What a run would replace in `folder`. Only earlier results ever are, and only if asked."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: it is a file. Name a folder for the results.")
    summary = read_summary(folder)
    tables = {*CORE_TABLES, *(Path(str(name)).name for name in (summary or {}).get("tables", ()))}
    names = (*OWN_NAMES, *(f"{table}.parquet" for table in sorted(tables)))
    taken = [folder / name for name in names if (folder / name).exists() or (folder / name).is_symlink()]
    if taken and summary is None:
        raise InputError(f"{folder}: it holds {taken[0].name}, which a run would replace. Choose another folder.")
    if taken and not overwrite:
        unfinished = " To finish that run, ask for --resume." if summary and not summary["complete"] else ""
        raise InputError(
            f"{folder}: it already holds results. Choose another folder, or ask for --overwrite.{unfinished}"
        )
    for path in inputs:
        if any(path.resolve().is_relative_to(old.resolve()) for old in taken):
            raise InputError(f"{folder}: overwriting it would delete the input {path.name}. Choose another folder.")
    return taken


def claim_folder(folder: Path, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    try:
        taken = check_folder(folder, overwrite, inputs)
        folder.mkdir(parents=True, exist_ok=True)
        # The summary is replaced first and stays, so that whatever an interruption leaves is known as unfinished.
        write_summary(folder, {"format": FORMAT, "complete": False, "steps": 0, "tables": []})
        for path in taken[1:]:
            shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()
    except OSError as error:
        raise InputError(
            f"{folder}: results cannot be written there ({error.strerror}). Choose another folder."
        ) from None


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    draft = folder / f".{SUMMARY}"
    draft.write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n", encoding="utf-8")
    draft.replace(folder / SUMMARY)
