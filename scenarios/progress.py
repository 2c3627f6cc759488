"""A run's progress bar. It goes to standard error, so that standard output stays clean."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.markup import escape
from rich.progress import MofNCompleteColumn, Progress


@contextmanager
def progress_bar(title: str, steps: int, shown: bool) -> Iterator[Callable[[int], None] | None]:
    """Yields what to call with the number of steps done."""
    if not shown:
        yield None
        return
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False, refresh_per_second=4) as bar:
        task = bar.add_task(escape(f"{title:<14}"), total=steps)
        yield lambda done: bar.update(task, completed=done)
