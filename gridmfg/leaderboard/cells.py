"""A board's figures as text, for the terminal, the pages and LaTeX."""

import re

from gridmfg.leaderboard.boards import Entry
from gridmfg.leaderboard.statistics import PRECISION, Interval

NONE = "–"


def gap_text(gap: float | None) -> str:
    """With two digits."""
    if gap is None or not gap >= 0:
        return NONE
    if gap <= PRECISION * 1.001:
        return f"≤{PRECISION:.0e}"
    return f"{gap:#.2g}".rstrip(".") if 0.01 <= gap < 99.5 else f"{gap:.1e}"


def interval_text(entry: Entry) -> str:
    return NONE if entry.low is None else f"{gap_text(entry.low)} to {gap_text(entry.high)}"


def words(task: str) -> list[str]:
    """Where a task's name may break."""
    return [word for word in re.split(r"(?=[A-Z][a-z])", task.rpartition("-")[0]) if word]


def probability_lines(chance: Interval | None) -> tuple[str, str]:
    if chance is None:
        return NONE, ""
    middle, low, high = chance
    return f"{middle:.2f}", "" if low is None else f"({low:.2f}–{high:.2f})"
