"""Lines and tables in the terminal."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal

from rich import box
from rich.console import Console
from rich.table import Table

from gridmfg.support.cells import SCORE_HEADER, score_rows
from gridmfg.support.files import one_line


def console() -> Console:
    """What it prints is text, never markup: it may come from the user."""
    return Console(markup=False, highlight=False, emoji=False)


def say(line: str) -> None:
    console().print(one_line(line), soft_wrap=True)


def print_table(
    title: str,
    header: Sequence[str],
    rows: Iterable[Sequence[str]],
    justify: Literal["left", "right"] = "right",
) -> None:
    table = Table(title=title, box=box.SIMPLE_HEAD, title_style="bold", pad_edge=False)
    table.min_width = len(title)
    for index, name in enumerate(header):
        table.add_column(name, justify=justify if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(one_line, row))
    console().print(table)


def print_score(title: str, score: Any) -> None:
    print_table(title, SCORE_HEADER, score_rows(score))
    if score.exploitability.bound == "lower":
        say(">= marks a lower bound: the best deviation that a search found.")
