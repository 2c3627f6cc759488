"""Several methods on one scenario."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from grid_models.errors import InputError, Problems
from scenarios.bundled import example_file
from scenarios.results import Results
from scenarios.running import checked_study, execute, run
from scenarios.scenario import Source


def compare(
    scenario: Source,
    methods: Sequence[str],
    out: str | Path | None = None,
    *,
    changes: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> dict[str, Results]:
    """Run each method in `out/<method>`. The other arguments are those of `run`. All are checked before any runs."""
    names = [methods] if isinstance(methods, str) else list(dict.fromkeys(methods))
    if not names:
        raise InputError("No method is named. Give some, as in uncontrolled,admm.")
    settings = {name: {**(changes or {}), "control.method": name} for name in names}
    if out is None:
        return {name: run(scenario, changes=settings[name], progress=progress) for name in names}
    folder, problems, studies = Path(out).expanduser(), Problems(), {}
    for name in names:
        with problems.collect():
            studies[name] = checked_study(scenario, settings[name], folder / name, overwrite)
    problems.raise_any()
    return {name: execute(studies.pop(name), folder / name, overwrite, progress) for name in names}


def demo(out: str | Path | None = None, *, overwrite: bool = False, progress: bool = False) -> dict[str, Results]:
    """The bundled study, uncontrolled and coordinated."""
    return compare(example_file("demo"), ["uncontrolled", "admm"], out, overwrite=overwrite, progress=progress)
