"""Scenario files, runs, results, reports, sweeps and the command line."""

from typing import TYPE_CHECKING

from grid_models.lazy_exports import on_first_use

if TYPE_CHECKING:
    from grid_models.errors import InputError, RunError
    from scenarios.bundled import copy_example, list_examples
    from scenarios.capacity.searching import hosting
    from scenarios.commitment import commitment_problem
    from scenarios.comparison import compare, demo
    from scenarios.exports.exporting import export
    from scenarios.learning import make_env
    from scenarios.report import write_report
    from scenarios.results import Results
    from scenarios.running import run
    from scenarios.sweeps.sweeping import sweep

__all__ = [
    "InputError",
    "Results",
    "RunError",
    "commitment_problem",
    "compare",
    "copy_example",
    "demo",
    "export",
    "hosting",
    "list_examples",
    "make_env",
    "run",
    "sweep",
    "write_report",
]

_HOMES = {
    "InputError": "grid_models.errors",
    "RunError": "grid_models.errors",
    "Results": "scenarios.results",
    "commitment_problem": "scenarios.commitment",
    "compare": "scenarios.comparison",
    "copy_example": "scenarios.bundled",
    "demo": "scenarios.comparison",
    "export": "scenarios.exports.exporting",
    "hosting": "scenarios.capacity.searching",
    "list_examples": "scenarios.bundled",
    "make_env": "scenarios.learning",
    "run": "scenarios.running",
    "sweep": "scenarios.sweeps.sweeping",
    "write_report": "scenarios.report",
}


__getattr__ = on_first_use(__name__, _HOMES)


def __dir__() -> list[str]:
    return __all__
