"""A progress bar on standard error, shown only on a terminal and removed at the end."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn


@contextmanager
def progress_bar(total: float | None, *, hidden: bool = False) -> Iterator[Callable[[float, str], None]]:
    """Shows the bar, and yields a function that updates it with the amount done and a remark."""
    console = Console(stderr=True)
    if hidden or not console.is_terminal:
        yield lambda done, remark: None
        return
    columns = (
        BarColumn(24),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        TextColumn("{task.description}", markup=False),
    )
    with Progress(
        *columns, console=console, transient=True, redirect_stdout=False, refresh_per_second=4
    ) as progress:
        task = progress.add_task("", total=total)
        yield lambda done, remark: progress.update(task, completed=done, description=remark)
