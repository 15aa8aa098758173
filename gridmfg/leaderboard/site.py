"""The leaderboard as one HTML file that works offline, as Markdown and as CSV."""

import base64
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import matplotlib
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from gridmfg.files import csv_text, write_atomically
from gridmfg.leaderboard import figures
from gridmfg.leaderboard.standings import Entry, Standings
from gridmfg.leaderboard.statistics import FLOOR, RESAMPLES


def write_site(standings: Standings, folder: Path) -> None:
    for name, escape in (("index.html", True), ("leaderboard.md", False)):
        templates = Environment(
            loader=PackageLoader("gridmfg.leaderboard"),
            autoescape=escape,
            undefined=StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
            keep_trailing_newline=True,
        )
        templates.filters |= {
            "words": _words,
            "gap": gap_text,
            "interval": _interval_text,
            "text": _markdown_text,
            "image": _data_address,
        }
        page = templates.get_template(f"{name}.jinja").render(
            standings=standings, figures=figures, floor=FLOOR, resamples=RESAMPLES
        )
        write_atomically(folder / name, page)
    write_atomically(folder / "leaderboard.csv", csv_text(_rows(standings)))
    for board in standings.boards:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # A missing glyph.
            figures.overview(board).savefig(folder / f"{board.track}.png")


def gap_text(gap: float | None) -> str:
    if gap is None:
        return "–"
    return f"≤{FLOOR:.0e}" if gap <= FLOOR * 1.001 else f"{gap:.1e}"


def _words(task: str) -> list[str]:
    """Where a task's name may break."""
    return re.split(r"(?=[A-Z][a-z])", task.rpartition("-")[0])


def _interval_text(entry: Entry) -> str:
    assert entry.overall is not None
    if entry.count == len(entry.runs):
        return "one seed"
    return f"{gap_text(entry.overall.low)} to {gap_text(entry.overall.high)}"


def _markdown_text(text: str) -> str:
    """A hyphen between letters is safe as it is. Any other mark could start markup or a link."""
    return re.sub(r"[!-+./:-@\[-`{-~]|(?<!\w)-", lambda mark: f"&#{ord(mark[0])};", text)


def _data_address(figure: Figure) -> str:
    file = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "gridmfg"}):
        figure.savefig(file, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode()}"


def _rows(standings: Standings) -> Iterator[Sequence[object]]:
    yield "track", "learner", "uses_model", "steps", "task", "runs", "gap", "low", "high", "note"
    for board in standings.boards:
        for entry in board.entries:
            who = board.track, entry.name, entry.uses_model, board.steps
            yield *who, "all", entry.count, *(entry.overall or [""] * 3), entry.unranked_because
            for task in (task for task in board.tasks if task in entry.runs):
                gaps = entry.gaps(task)
                yield *who, task, len(gaps), entry.median(task), min(gaps), max(gaps), ""
    for folder, reason in standings.left_out:
        yield *[""] * 9, f"{folder}: {reason}"
