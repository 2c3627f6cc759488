"""What a run shows while it goes. It uses standard error, so that standard output stays clean."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rich.console import Console
from rich.markup import escape
from rich.progress import MofNCompleteColumn, Progress

if TYPE_CHECKING:
    from scenarios.study import Study
    from scenarios.world import Watcher


@contextmanager
def progress_bar(title: str, steps: int | None, shown: bool) -> Iterator[Callable[[int], None] | None]:
    """Yields what to call with the number of steps done. `steps` is None where their number is not known."""
    if not shown:
        yield None
        return
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False, refresh_per_second=4) as bar:
        task = bar.add_task(escape(f"{title:<14}"), total=steps)
        yield lambda done: bar.update(task, completed=done)


@contextmanager
def watching(study: "Study", shown: bool) -> Iterator[tuple[Callable[[int], None] | None, list["Watcher"]]]:
    """The live view for a paced run in a terminal, and else the bar."""
    scenario = study.scenario
    if shown and scenario.realtime.speed is not None and Console(stderr=True).is_terminal:
        from scenarios.live import live_view

        with live_view(scenario.control.method, study.plant, scenario.grid.operating_limits) as view:
            yield None, [view.see]
    else:
        with progress_bar(scenario.control.method, study.plant.timeline.steps, shown) as on_step:
            yield on_step, []
