"""Progress bars, on the standard error stream."""

from collections.abc import Callable

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn


def progress_bars() -> Progress:
    name = TextColumn("{task.description}", markup=False)
    return Progress(
        name, BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), console=Console(stderr=True)
    )


def bar(bars: Progress, name: str) -> Callable[[int, int], None]:
    """Add a bar, and return the function that sets it to (done, total)."""
    task = bars.add_task(name, total=None)
    return lambda done, total: bars.update(task, completed=done, total=total)
