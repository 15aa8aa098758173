"""The summary of the official results, which comes with the package.

Format 2 is JSON lines: a header, and then each entrant, followed by its outcomes.
"""

import hashlib
import json
import math
from collections.abc import Sequence
from pathlib import Path

from gridmfg.errors import InputError
from gridmfg.leaderboard.entries import Entrant, RankedRun
from gridmfg.leaderboard.submissions import About
from gridmfg.support.files import write_atomically

FORMAT_VERSION = 2
SUMMARY = Path(__file__).with_name("official.jsonl")
MARKS = "steps_unknown", "met_exact_crowd"
"""Of an entrant. Each is written only where it is true."""


def official_entrants() -> list[Entrant]:
    entrants: list[Entrant] = []
    for line in map(json.loads, SUMMARY.read_text(encoding="utf-8").splitlines()[1:]):
        if isinstance(line, dict):
            about = About(**line["about"])
            who = about.name, line["kind"], True, line["file"], about, True
            entrants.append(Entrant(*who, **{mark: line.get(mark, False) for mark in MARKS}))
        else:
            entrants[-1].outcomes.append(RankedRun(*line))
    return entrants


def write_summary(entrants: Sequence[Entrant], path: Path) -> None:
    """Each submission's digest is kept, by which CI knows that it has been verified."""
    lines: list[object] = [{"format_version": FORMAT_VERSION}]
    for entrant in entrants:
        if not entrant.verified or entrant.about is None:
            raise InputError(
                f"a summary holds only verified submissions, and {entrant.name} is none"
            )
        file = Path(entrant.origin)
        digest = hashlib.sha256(file.read_bytes()).hexdigest()
        about = entrant.about.model_dump()
        lines.append(
            {"file": file.name, "sha256": digest, "about": about, "kind": entrant.kind}
            | {mark: True for mark in MARKS if getattr(entrant, mark)}
        )
        lines += [_brief(outcome) for outcome in entrant.outcomes]
    write_atomically(path, "".join(json.dumps(x, separators=(",", ":")) + "\n" for x in lines))


def _brief(outcome: RankedRun) -> RankedRun:
    """Curves and prices are only drawn, so four digits will do."""

    def rounded(values: Sequence[float]) -> list[float]:
        return [float(f"{value:.4g}") for value in values]

    return outcome._replace(
        folder="",
        curve=[
            (at, *rounded([gap]), steps) for at, gap, steps in outcome.curve if not math.isnan(gap)
        ],
        price=rounded(outcome.price),
        exact_price=rounded(outcome.exact_price),
    )
