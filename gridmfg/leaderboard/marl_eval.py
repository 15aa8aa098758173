"""A board in the JSON format of marl-eval.

Gorsane et al., "Towards a Standardised Performance Evaluation Protocol for Cooperative MARL". Its
tools need every learner to have the same tasks, runs and points of evaluation. They take a higher
metric for a better one, so `score` is minus the decimal log of the floored `gap`.
"""

import math
from collections import Counter
from typing import Any

import numpy as np

from gridmfg.leaderboard.entries import RankedRun
from gridmfg.leaderboard.standings import Board, Entry
from gridmfg.leaderboard.statistics import FLOOR

EVALUATIONS = 20


def marl_eval_data(board: Board) -> tuple[dict[str, Any], list[str]]:
    """Also a sentence for each entry that is left out, whole or in part."""
    ranked = [entry for entry in board.entries if entry.overall]
    counts = {x.name: [len(x.gaps(task)) for task in board.tasks] for x in ranked}
    usual = Counter(min(each) for each in counts.values() if min(each))
    runs = max(usual, key=lambda count: (usual[count], count), default=1)
    notes = [
        f"{name} is left out, as it does not have {runs} runs on every task"
        if min(each) < runs
        else f"{name} has only its first {runs} seeds there"
        for name, each in counts.items()
        if set(each) != {runs}
    ]
    notes += [f"{x.name} is left out, as it has no rank" for x in board.entries if not x.overall]
    entries = _by_name([entry for entry in ranked if min(counts[entry.name]) >= runs])
    tasks = {
        board.label(task): {
            name: {
                f"run_{at}": _evaluations(run, board.steps, entry.uses_model)
                for at, run in enumerate(sorted(entry.runs[task], key=lambda x: x.seed)[:runs])
            }
            for name, entry in entries.items()
        }
        for task in board.tasks
    }
    return {f"gridmfg-{board.key}": tasks}, notes


def _by_name(entries: list[Entry]) -> dict[str, Entry]:
    """marl-eval refuses a comma in a name, and ignores case."""
    named: dict[str, Entry] = {}
    for entry in entries:
        name = entry.name.replace(",", ";")
        while name.lower() in map(str.lower, named):
            name += "'"
        named[name] = entry
    return named


def _evaluations(run: RankedRun, budget: int, uses_model: bool) -> dict[str, Any]:
    """Each is of the latest checkpoint, and before the first that of doing nothing."""
    points = [(steps, gap) for _, gap, steps in run.curve[:-1] if steps and not math.isnan(gap)]
    # Only a learner with the model can have used no steps. Any other's were not counted.
    used = run.curve[-1][2] if run.curve else 0
    points.append((used or (0 if uses_model else budget), run.gap or 0.0))
    found: dict[str, Any] = {}
    for at, count in enumerate(np.linspace(0, budget, EVALUATIONS + 1)[1:].round().tolist(), 1):
        gap = next((gap for steps, gap in reversed(points) if steps <= count), 1.0)
        found[f"step_{at}"] = {"step_count": int(count)} | _metrics(gap)
    return found | {"absolute_metrics": _metrics(run.gap or 0.0)}


def _metrics(gap: float) -> dict[str, list[float]]:
    gap = min(gap, 1e100)  # JSON has no infinity.
    return {"gap": [gap], "score": [-math.log10(max(gap, FLOOR))]}
