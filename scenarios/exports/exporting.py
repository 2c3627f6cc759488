"""Which files a results folder is exported to."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import pandas as pd

from grid_models.errors import InputError, suggest
from scenarios.capacity import findings
from scenarios.exports.sheets import write_batches, write_frame
from scenarios.report.folders import COMPARISON, EXPERIMENT, HOSTING, SWEEP, kind_of, page_of, read_index
from scenarios.results import Results, batches
from scenarios.sweeps.table import TABLE, scalars, sweep_table

FORMATS = ("csv", "pdf", "svg", "png")


def export(
    folder: str | Path,
    out: str | Path | None = None,
    *,
    formats: Sequence[str] = ("csv", "pdf"),
    overwrite: bool = False,
) -> list[Path]:
    """Write the tables and figures of a results folder as files for other programs, and return their paths.

    Args:
        folder: The folder of a run, a comparison, a sweep, a hosting study or an experiment.
        out: The folder to write to. By default `folder/export`.
        formats: "csv" for the tables, and any of "pdf", "svg" and "png" for the figures.
        overwrite: Whether to replace files of the same names.
    """
    source = Path(folder).expanduser()
    target = source / "export" if out is None else Path(out).expanduser()
    wanted = [name.strip(". ").lower() for name in (formats.split(",") if isinstance(formats, str) else formats)]
    for name in wanted or [""]:
        if name not in FORMATS:
            raise InputError(f"There is no format '{name}'. {suggest(name, FORMATS)}")
    kind = kind_of(source)
    jobs = list[tuple[list[Path], Callable[[], None]]]()
    if "csv" in wanted:
        jobs += [([target / name], partial(write, target / name)) for name, write in _tables(source, kind)]
    if suffixes := [name for name in dict.fromkeys(wanted) if name != "csv"]:
        from scenarios.exports.drawing import draw

        page = page_of(source)
        for name, subject in [*((plot.name, plot) for plot in page.plots), ("feeder", page.feeder)]:
            if subject is not None:
                files = [target / f"{name}.{suffix}" for suffix in suffixes]
                jobs.append((files, partial(draw, subject, files)))
    written = [file for files, _ in jobs for file in files]
    if not overwrite and (taken := [file for file in written if file.exists()]):
        raise InputError(f"{taken[0]}: it exists already. Choose another folder, or ask for --overwrite.")
    for _, job in jobs:
        job()
    return written


def _tables(folder: Path, kind: str) -> Iterator[tuple[str, Callable[[Path], None]]]:
    """Each file's name, and what writes it."""
    if kind == SWEEP:
        yield TABLE, partial(write_frame, sweep_table(folder, read_index(folder, kind)))
        return
    if kind == HOSTING:
        found = findings.Findings.read(folder)
        yield findings.TABLE, partial(write_frame, found.table())
        yield findings.RUNS_TABLE, partial(write_frame, found.runs_table())
        return
    if kind == EXPERIMENT:
        yield "rows.csv", partial(write_frame, pd.DataFrame(read_index(folder, kind)["rows"]))
        return
    places = [Path(name).name for name in read_index(folder, kind)["methods"]] if kind == COMPARISON else [""]
    runs = {place: Results(folder / place) for place in places if not place or (folder / place).is_dir()}
    yield "summary.csv", partial(write_frame, pd.DataFrame([scalars(results.summary) for results in runs.values()]))
    for place, results in runs.items():
        for table in results.summary["tables"]:
            yield str(Path(place, f"{Path(table).name}.csv")), partial(write_batches, batches(results, table))
