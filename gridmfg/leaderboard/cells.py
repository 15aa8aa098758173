"""A board's figures as text, for every kind of table."""

import re

from gridmfg.leaderboard.bootstrap import compared, improvements
from gridmfg.leaderboard.standings import Board, Entry
from gridmfg.leaderboard.statistics import FLOOR


def gap_text(gap: float | None) -> str:
    if gap is None:
        return "–"
    return f"≤{FLOOR:.0e}" if gap <= FLOOR * 1.001 else f"{gap:.1e}"


def median_text(entry: Entry, task: str) -> str:
    return gap_text(entry.median(task))


def words(task: str) -> list[str]:
    """Where a task's name may break."""
    return re.split(r"(?=[A-Z][a-z])", task.rpartition("-")[0])


def ratio_text(ratio: float | None) -> str:
    if ratio is None:
        return "–"
    return f"{ratio:#.2g}".rstrip(".") if 0.01 <= ratio < 99.5 else f"{ratio:.1e}"


def interval_text(entry: Entry) -> str:
    if entry.overall is None or entry.overall.low is None:
        return "–"
    return f"{ratio_text(entry.overall.low)} to {ratio_text(entry.overall.high)}"


def probabilities(board: Board) -> list[tuple[Entry, list[tuple[str, str]]]]:
    """Each entry's probability of beating each, with its interval if it has one."""
    cells = {}
    for entry, other, _, (middle, low, high) in improvements(board):
        interval = "" if low is None else f"({low:.2f}–{high:.2f})"
        cells[entry.name, other.name] = f"{middle:.2f}", interval
    entries = compared(board)
    return [(x, [cells.get((x.name, y.name), ("–", "")) for y in entries]) for x in entries]
