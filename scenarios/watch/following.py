"""The latest page of a folder that a run may be writing. It only reads, and never asks for the folder's lock."""

import threading
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from grid_models.errors import InputError
from mosaik_adapters.recording.folder import SUMMARY, read_summary
from scenarios.report.folders import kind_of
from scenarios.report.page import Page
from scenarios.report.rendering import Live, page_html
from scenarios.report.run_pages import run_page
from scenarios.report.spans import Clock
from scenarios.results import Results

REST_FACTOR = 3
"""After building a page it rests this many times as long, to leave the processor to the run."""
MOST_REST_S = 60.0
SILENT_AFTER_S = 10.0
"""Or three periods of a paced run, if that is longer."""


class FollowedRun:
    """`folder` need not exist yet."""

    def __init__(self, folder: Path) -> None:
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder}: it is a file. Name the folder that a run writes.")
        try:
            kind = kind_of(folder)
        except InputError:
            kind = SUMMARY
        if kind != SUMMARY:
            raise InputError(f"{folder}: it holds several runs. Name the folder of one of them, which lies inside it.")
        self.folder = folder
        self._lock = threading.Lock()
        self._html = ""
        self._version: str | None = None
        """Of the summary from which the page was built."""
        self._rest_until = 0.0

    def status(self) -> dict[str, Any]:
        """Cheap, however long the run. `version` is that of the page which `page` would give now."""
        summary = read_summary(self.folder)
        complete = bool(summary and summary["complete"])
        try:
            text = self._progress(summary)
        except (OSError, ValueError, TypeError, LookupError):
            text = f"{SUMMARY} cannot be read."
        return {"text": text, "complete": complete, "version": self._due_version()}

    def page(self) -> str:
        with self._lock:
            if (version := self._due_version()) != self._version:
                began = time.thread_time()
                page = self._built()
                self._html = page_html(page, Live(version, self.status()["text"]))
                self._version = version
                self._rest_until = time.monotonic() + min(REST_FACTOR * (time.thread_time() - began), MOST_REST_S)
            return self._html

    def _due_version(self) -> str:
        if self._version is not None and time.monotonic() < self._rest_until:
            return self._version
        try:
            stat = (self.folder / SUMMARY).stat()
        except OSError:
            return "none"
        return f"{stat.st_mtime_ns}-{stat.st_size}"

    def _built(self) -> Page:
        if not (self.folder / SUMMARY).exists():
            return Page("No run yet", f"The page appears when a run writes to {self.folder}.", [])
        try:
            return run_page(Results(self.folder))
        except Exception as error:  # A run that starts over deletes its tables, and the next summary mends that.
            cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            return Page("The results cannot be read", str(cause), [])

    def _progress(self, summary: Mapping[str, Any] | None) -> str:
        if summary is None:
            return "Waiting for the run to start."
        if summary["complete"]:
            return f"Finished, after {summary['steps']:,} steps."
        if not summary["steps"]:
            return "Waiting for the first step."
        clock = Clock.of(summary)
        text = f"Step {summary['steps']:,} of {summary['planned_steps']:,}, at {clock.text(clock.end_s)}."
        silent_s = time.time() - (self.folder / SUMMARY).stat().st_mtime
        if silent_s > max(SILENT_AFTER_S, 3 * summary["interval_s"] / summary.get("speed", float("inf"))):
            text += f" Nothing new for {silent_s:,.0f} s, so the run may have stopped."
        return text
