"""Moving a results folder, as it grows, from a recorder in another process to the run's own."""

import re
from base64 import b64decode, b64encode
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from grid_models.errors import RunError
from mosaik_adapters.recording.folder import SUMMARY, read_summary, write_summary


def take_new_files(folder: Path) -> dict[str, Any]:
    """Remove what a flush has written, and give it as JSON values."""
    summary = read_summary(folder)
    parts = {}
    if summary is not None:
        (folder / SUMMARY).unlink()
        for part in sorted(folder.glob("*.parquet/part-*.parquet")):
            parts[part.relative_to(folder).as_posix()] = b64encode(part.read_bytes()).decode()
            part.unlink()
    return {"parts": parts, "summary": summary}


def put_new_files(folder: Path, news: Mapping[str, Any]) -> None:
    """The summary comes last, so that it never promises more than the tables hold."""
    for name, content in news["parts"].items():
        if not re.fullmatch(r"\w+\.parquet/part-\d+\.parquet", name):
            raise RunError(f"The recorder sent {name!r}, which is no part of a table.")
        draft = (folder / name).with_name(".draft")
        draft.parent.mkdir(exist_ok=True)
        draft.write_bytes(b64decode(content))
        draft.replace(folder / name)
    if news["summary"] is not None:
        write_summary(folder, news["summary"])
