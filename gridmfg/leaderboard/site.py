"""The leaderboard as one HTML file that works offline, as Markdown, as CSV, and for a paper."""

import base64
import io
import json
import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from urllib.parse import quote

import matplotlib
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from gridmfg.leaderboard import figures, latex
from gridmfg.leaderboard.bootstrap import improvements
from gridmfg.leaderboard.cells import interval_text, median_text, probabilities, ratio_text, words
from gridmfg.leaderboard.marl_eval import marl_eval_data
from gridmfg.leaderboard.standings import FULL_SEEDS, Board, Standings
from gridmfg.leaderboard.statistics import FLOOR, LEAST_SEEDS
from gridmfg.support.files import csv_text, one_line, save_figure, write_atomically

COLUMNS = (
    *("track", "learner", "uses_model", "steps", "task", "runs", "gap", "low", "high", "note"),
    *("iqm", "verified", "provisional", "official", "authors", "link"),
    *("kind", "steps_unknown", "met_exact_crowd"),
)
PAIR_COLUMNS = "board", "learner", "other", "tasks", "probability", "low", "high", "note"


def write_site(standings: Standings, folder: Path, formats: Collection[str] = ()) -> list[str]:
    """`formats` add files: "tex", "pdf" or "json". Returns what the user must be told of those."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # A missing glyph.
        _write_pages(standings, folder)
        notes = [x for board in standings.boards for x in _write_board(board, folder, formats)]
    pairs = [
        (board.key, entry.name, other.name, len(tasks), *probability, board.coverage(tasks))
        for board in standings.boards
        for entry, other, tasks, probability in improvements(board)
    ]
    (folder / "pairs.csv").unlink(missing_ok=True)
    if pairs:
        write_atomically(folder / "pairs.csv", csv_text([PAIR_COLUMNS, *pairs]))
    write_atomically(folder / "leaderboard.csv", csv_text(_rows(standings)))
    return notes


def _write_board(board: Board, folder: Path, formats: Collection[str]) -> list[str]:
    drawn = {board.key: figures.overview(board), f"{board.key}-profile": figures.profiles(board)}
    for name, figure in drawn.items():
        for suffix in {"png", "pdf"} & {"png", *formats}:
            save_figure(figure, folder / f"{name}.{suffix}")
    for name, table in latex.tables(board).items() if "tex" in formats else ():
        write_atomically(folder / f"{board.key}-{name}.tex", table)
    if "json" not in formats:
        return []
    data, notes = marl_eval_data(board)
    write_atomically(folder / f"{board.key}.json", json.dumps(data))
    return [f"{board.key}.json: {note}" for note in notes]


def _write_pages(standings: Standings, folder: Path) -> None:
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
            "words": words,
            "median": median_text,
            "ratio": ratio_text,
            "interval": interval_text,
            "address": _markdown_address,
            "text": _markdown_text,
            "image": _data_address,
        }
        page = templates.get_template(f"{name}.jinja").render(
            standings=standings,
            figures=figures,
            probabilities=probabilities,
            floor=FLOOR,
            least_seeds=LEAST_SEEDS,
            full_seeds=FULL_SEEDS,
        )
        write_atomically(folder / name, page)


def _markdown_address(address: str) -> str:
    return quote(address, safe=":/?#&=%+,;@~")


def _markdown_text(text: str) -> str:
    """A hyphen between letters is safe as it is. Any other mark could start markup or a link."""
    return re.sub(r"[!-+./:-@\[-`{-~]|(?<!\w)-", lambda mark: f"&#{ord(mark[0])};", one_line(text))


def _data_address(figure: Figure) -> str:
    file = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "gridmfg"}):
        figure.savefig(file, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode()}"


def _rows(standings: Standings) -> Iterator[Sequence[object]]:
    """An entry's first row on a board is its headline. The others hold a median and a range."""
    yield COLUMNS
    for board in standings.boards:
        for entry in (*board.entries, *board.rules):
            who = board.track, entry.name, entry.uses_model, board.steps
            credit = (", ".join(entry.about.authors), entry.about.link) if entry.about else ("", "")
            status = entry.verified or entry.is_rule, entry.provisional, entry.official
            marks = *status, *credit, entry.kind, entry.steps_unknown, entry.met_exact_crowd
            tasks = "all" if board.suite == "core" else f"all-{board.suite}"
            headline = entry.overall or [None] * 3
            note = entry.unranked_because or entry.coverage
            yield *who, tasks, entry.count, *headline, note, entry.iqm, *marks
            for task in (task for task in board.tasks if task in entry.runs):
                gaps = entry.gaps(task)
                spread = len(gaps), entry.median(task), min(gaps), max(gaps)
                yield *who, board.label(task), *spread, "", "", *marks
    for folder, reason in standings.left_out:
        yield [f"{folder}: {reason}" if column == "note" else "" for column in COLUMNS]
