"""Scores as the cells of a table, for the terminal and for a notebook."""

import math
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from gridmfg.support.files import UNDEFINED

SCORE_HEADER = "", "value", "normalised"
MOST_PLAYERS = 20
"""Who get a row each, if they differ. Of more, those who could gain most."""


def gap_cell(gap: Any) -> str:
    if gap.value is None or math.isnan(gap.value):
        return UNDEFINED
    sign = ">= " if getattr(gap, "bound", None) == "lower" else ""
    return f"{sign}{gap.value:.2e}" + (f" ± {gap.stderr:.0e}" if gap.stderr else "")


def normalised_cell(gap: float | None) -> str:
    return UNDEFINED if gap is None or math.isnan(gap) else f"{gap:.2e}"


def cost_cell(cost: float | None) -> str:
    return UNDEFINED if cost is None or math.isnan(cost) else f"{cost:.4f}"


def score_rows(score: Any) -> list[tuple[str, str, str]]:
    gaps = {"exploitability": score.exploitability, "regret": score.regret}
    gaps["social gap"] = score.social_gap
    if len(set(score.by_player)) > 1:
        order = sorted(range(len(score.by_player)), key=lambda seat: -score.by_player[seat].value)
        gaps |= {f"agent_{seat}": score.by_player[seat] for seat in sorted(order[:MOST_PLAYERS])}
    return [
        *((name, gap_cell(gap), normalised_cell(gap.normalized)) for name, gap in gaps.items()),
        ("cost", cost_cell(score.cost), ""),
        ("price error", normalised_cell(score.price_error), ""),
    ]


def html_table(header: Sequence[str], rows: Iterable[Sequence[str]], notes: Iterable[str]) -> str:
    """All of it is escaped, as names may come from a user's game."""

    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line("td", row) for row in rows)
    caveats = "".join(f"<p><b>Caveat:</b> {escape(note)}</p>" for note in notes)
    return f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>{caveats}"
