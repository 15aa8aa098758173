"""Scoring a submitted run again. Only arrays and ONNX graphs load, so none of its code runs."""

import math
from pathlib import Path

from gridmfg.algorithms.registry import TRACKS
from gridmfg.algorithms.saving import load_policy
from gridmfg.baselines.scoring import score
from gridmfg.errors import InputError
from gridmfg.games import registry
from gridmfg.leaderboard.results import POLICIES, Result, own_file, read_run

STANDARD_ERRORS = 4.0
"""Our own, since a claimed one could be any size."""
RELATIVE, ABSOLUTE = 1e-3, 1e-7
"""Room for another machine's float32 arithmetic, on normalised gaps."""


def complaints(folder: Path) -> list[str]:
    """Why the run's claims do not stand; nothing if they do."""
    try:
        return _false_claims(read_run(folder).result, folder)
    except InputError as error:
        return [str(error)]
    except (ArithmeticError, LookupError, MemoryError, TypeError, ValueError) as error:
        return [f"its policy does not fit the task ({type(error).__name__}: {error})"]


def _false_claims(result: Result, folder: Path) -> list[str]:
    if result.score is None:
        return [f"it failed, and claims nothing ({result.error})"]
    for name, value in result.parameters.items():
        if name in ("column", "read") or (name in ("demand", "grid") and isinstance(value, str)):
            raise InputError(f"its parameter {name} names a file, but a result holds the values")
    files = [path for name in POLICIES if (path := own_file(folder, name)).exists()]
    if not files:
        raise InputError(f"it has no {' or '.join(POLICIES)}, so it cannot be verified")
    game = registry.game(result.task, **result.parameters)
    found, claimed = score(game, load_policy(files[0]), result.seed), result.score

    cost_room = STANDARD_ERRORS * found.cost_stderr + ABSOLUTE
    sampled = found.exploitability.stderr > 0
    figures = [
        ("cost", claimed.cost, found.cost, cost_room),
        (
            "price_error",
            claimed.price_error,
            found.price_error,
            1e-4 + sampled * found.price_error / 5,
        ),
    ]
    for name in TRACKS.values():
        theirs, ours = getattr(claimed, name), getattr(found, name)
        unit = ours.value / ours.normalized if ours.normalized > 0 else 1.0
        room = STANDARD_ERRORS * ours.stderr + ABSOLUTE * unit
        figures.append((name, theirs.value, ours.value, room))
        if theirs.normalized is not None or not math.isnan(ours.normalized):
            claim = math.nan if theirs.normalized is None else theirs.normalized
            figures.append((f"normalised {name}", claim, ours.normalized, room / unit))
    false = [
        f"{name} is claimed as {claim:.4g}, but is {value:.4g}"
        for name, claim, value, room in figures
        if not abs(claim - value) <= room + RELATIVE * abs(value)
    ]
    if (result.steps_used or 0) > result.steps:
        false.append(f"it used {result.steps_used:,} steps of a budget of {result.steps:,}")
    return false
