"""A board's tables for a paper. Each is a `tabular` that needs only the package booktabs."""

import re
from collections.abc import Iterable, Sequence

from gridmfg.leaderboard.cells import (
    gap_text,
    interval_text,
    median_text,
    probabilities,
    ratio_text,
    words,
)
from gridmfg.leaderboard.standings import Board, Entry
from gridmfg.support.files import one_line

COMMANDS = {
    **{mark: "\\" + mark for mark in "#$%&_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}"},
    **{'"': r"\texttt{\symbol{34}}", "≤": r"$\le$", "–": "--"},
}
Group = tuple[str, list[list[str]]]
"""A title, which may be empty, and rows of escaped cells."""


def escaped(text: str) -> str:
    """Two hyphens or quotes in a row would be joined into another sign."""
    apart = "".join(COMMANDS.get(sign, sign) for sign in one_line(text).replace("-", "\0"))
    return re.sub(r"(\0|'|,)(?=\1)", r"\1{}", apart).replace("\0", "-")


def tables(board: Board) -> dict[str, str]:
    """By the ends of their files' names."""
    return {"headline": _headline(board), "tasks": _tasks(board), "pairs": _pairs(board)}


def _headline(board: Board) -> str:
    def row(entry: Entry) -> list[str]:
        headline = ratio_text(entry.overall and entry.overall.middle)
        headline += f" ({entry.coverage})" if entry.coverage else ""
        figures = headline, ratio_text(entry.iqm), interval_text(entry), str(entry.count or "")
        return list(map(escaped, (entry.name, *figures, entry.status)))

    groups = [(title, list(map(row, board.with_rule(x)))) for title, x in board.groups()]
    if unranked := [row(entry) for entry in board.entries if not entry.overall]:
        groups.append(("Not ranked", unranked))
    header = "Learner", "Headline", "IQM", r"95\% interval", "Runs", "Status"
    about = f"The headline is the geometric mean, over tasks and seeds, of the {board.unit}."
    return _tabular(board, about, "lrrrrl", header, groups)


def _tasks(board: Board) -> str:
    def rows(entry: Entry) -> list[list[str]]:
        gaps = [entry.gaps(task) for task in board.tasks]
        medians = [median_text(entry, task) for task in board.tasks]
        worst = [gap_text(max(each, default=None)) for each in gaps]
        found = [list(map(escaped, [_marked(entry), *medians]))]
        if any(len(each) > 1 for each in gaps) and not entry.has_lost_runs:
            found.append([r"\quad worst seed", *map(escaped, worst)])
        return found

    entries = [x for x in board.entries if not x.overall]
    groups = [*board.groups(), ("Not ranked", entries), ("Hand-written", board.rules)]
    header = ["", *(_stacked(words(task), "r") for task in board.tasks)]
    about = f"The median over seeds of the normalised {board.gap_name}."
    cells = [(title, [row for entry in x for row in rows(entry)]) for title, x in groups if x]
    return _tabular(board, about, "l" + "r" * len(board.tasks), header, cells)


def _pairs(board: Board) -> str:
    found = probabilities(board)
    entries = [entry for entry, _ in found]
    rows = [[escaped(_marked(x)), *(_stacked(cell, "c") for cell in cells)] for x, cells in found]
    about = (
        "The probability that a run of the row's learner has a lower gap than a run of the "
        "column's, on a task that both play, with its 95% interval."
    )
    header = [board.coverage(board.tasks), *(escaped(entry.name) for entry in entries)]
    return _tabular(board, about, "l" + "c" * len(entries), header, [("", rows)], small=True)


def _marked(entry: Entry) -> str:
    """A table without a column for the status must still show a doubt."""
    doubts = [x for x in entry.status.split(", ") if x not in ("official", "verified")]
    return f"{entry.name} ({', '.join(doubts)})" if doubts and not entry.is_rule else entry.name


def _stacked(lines: Iterable[str], alignment: str) -> str:
    text = r"\\".join(escaped(line) for line in lines if line)
    return rf"\begin{{tabular}}[t]{{@{{}}{alignment}@{{}}}}{text}\end{{tabular}}"


def _tabular(
    board: Board,
    about: str,
    columns: str,
    header: Sequence[str],
    groups: list[Group],
    small: bool = False,
) -> str:
    def line(cells: Sequence[str]) -> str:
        # After the end of a row, a bracket or a star would be read as an option of that end.
        return re.sub(r"^(?=\s*[\[*])", "{}", " & ".join(cells)) + r" \\"

    lines = [
        f"% {board.title}, with {board.steps:,} agent-steps a run.",
        f"% The tasks: {', '.join(map(board.label, board.tasks))}.",
        f"% {about}",
        rf"{{\{'scriptsize' if small else 'footnotesize'}\setlength{{\tabcolsep}}{{3pt}}%",
        rf"\begin{{tabular}}{{{columns}}}",
        r"\toprule",
        line(header),
    ]
    for title, rows in groups:
        heading = rf"\multicolumn{{{len(columns)}}}{{l}}{{\emph{{{title}}}}} \\"
        lines += [r"\midrule", *[heading] * bool(title), *map(line, rows)]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}}", ""])
