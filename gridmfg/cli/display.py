"""Tables and progress bars in the terminal."""

from collections.abc import Callable, Iterable, Sequence

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table


def console() -> Console:
    """What it prints is text, never markup: it may come from the user."""
    return Console(markup=False, highlight=False, emoji=False)


def say(line: str) -> None:
    console().print(line, soft_wrap=True)


def progress_bars() -> Progress:
    name = TextColumn("{task.description}", markup=False)
    return Progress(
        name, BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), console=Console(stderr=True)
    )


def bar(bars: Progress, name: str) -> Callable[[int, int], None]:
    """Add a bar, and return the function that sets it to (done, total)."""
    task = bars.add_task(name, total=None)
    return lambda done, total: bars.update(task, completed=done, total=total)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(title=title, box=box.SIMPLE_HEAD, title_style="bold", pad_edge=False)
    for index, name in enumerate(header):
        table.add_column(name, justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    console().print(table)
