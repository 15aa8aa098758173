"""A board in the JSON format of marl-eval.

Gorsane et al., "Towards a Standardised Performance Evaluation Protocol for Cooperative MARL". Its
tools need every learner to have the same tasks, runs and points of evaluation. They take a higher
metric for a better one, so `score` is minus the decimal log of the floored `gap`.
"""

import math
from statistics import multimode
from typing import Any

import numpy as np

from gridmfg.algorithms.registry import GIVEN_MODEL
from gridmfg.leaderboard.boards import Board
from gridmfg.leaderboard.statistics import PRECISION

EVALUATIONS = 20


def marl_eval_data(board: Board) -> tuple[dict[str, Any], list[str]]:
    """Also a sentence for each entry that is left out, whole or in part."""
    counts = {x: [len(gaps) for gaps in x.gaps.values()] for x in board.compared if x.kind}
    runs = max(multimode(map(min, counts.values())), default=1)
    notes, tasks = [], {board.label(task): dict[str, Any]() for task in board.tasks}
    for entry in (entry for entry in board.entries if entry.kind):
        if min(counts.get(entry, [0])) < runs:
            notes.append(f"{entry.name} is left out: it is not compared, or has too few runs")
            continue
        if max(counts[entry]) > runs:
            notes.append(f"{entry.name} has only its first {runs} seeds there")
        # marl-eval refuses a comma in a name, and ignores case.
        name = entry.label.replace(",", ";")
        while name.lower() in map(str.lower, next(iter(tasks.values()))):
            name += "'"
        for task, own in entry.runs.sort_values("seed").groupby("task"):
            first = enumerate(own[:runs].itertuples())
            tasks[board.label(task)][name] = {f"run_{at}": _evaluations(x) for at, x in first}
    return {f"gridmfg-{board.key}": tasks}, notes


def _evaluations(run: Any) -> dict[str, Any]:
    """Each is of the latest checkpoint, and before the first that of doing nothing."""
    points = [(steps, gap) for _, steps, gap in run.points[:-1] if steps and not math.isnan(gap)]
    # Only a learner with the model can have used no steps. Any other's were not counted.
    used = run.points[-1][1] if run.points else 0
    points.append((used or (0 if run.kind == GIVEN_MODEL else run.steps), run.gap))
    found: dict[str, Any] = {}
    for at, count in enumerate(np.linspace(0, run.steps, EVALUATIONS + 1)[1:].round().tolist(), 1):
        gap = next((gap for steps, gap in reversed(points) if steps <= count), 1.0)
        found[f"step_{at}"] = {"step_count": int(count)} | _metrics(gap)
    return found | {"absolute_metrics": _metrics(run.gap)}


def _metrics(gap: float) -> dict[str, list[float]]:
    gap = min(gap, 1e100)  # JSON has no infinity.
    return {"gap": [gap], "score": [-math.log10(max(gap, PRECISION))]}
