"""One learner trained on one game, and scored along the way."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gridmfg.algorithms.training import Checkpoint, train
from gridmfg.baselines.scoring import Score, score
from gridmfg.baselines.solving import solve
from gridmfg.games.base import AnyGame
from gridmfg.policies import idle

CURVE_POINTS = 12


class CurvePoint(NamedTuple):
    iteration: int
    steps: int
    exploitability: float
    """Normalised."""


@dataclass(frozen=True)
class Run:
    """`seconds` is the time to train or solve, without scoring; None if there was nothing to do."""

    name: str
    score: Score
    seconds: float | None = None
    curve: list[CurvePoint] = field(default_factory=list)


def idle_run(game: AnyGame, seed: int) -> Run:
    return Run("idle", score(game, idle, seed))


def exact_run(game: AnyGame, seed: int) -> Run:
    """Call it first: a game is solved once, and later calls would time only the cache."""
    started = time.perf_counter()
    policy = solve(game).policy
    seconds = time.perf_counter() - started
    return Run("exact", score(game, policy, seed), seconds)


def learner_run(
    learner: str,
    game: AnyGame,
    steps: int,
    seed: int,
    settings: Mapping[str, Any],
    progress: Callable[[int, int], object],
) -> Run:
    """The learner never sees a score: checkpoints are kept, and scored once it has finished."""
    kept: list[Checkpoint] = []

    def keep(checkpoint: Checkpoint) -> None:
        progress(checkpoint.iteration, checkpoint.iterations)
        if checkpoint.iteration in np.geomspace(1, checkpoint.iterations, CURVE_POINTS).round():
            kept.append(checkpoint)

    started = time.perf_counter()
    train(learner, game, steps, seed, callback=keep, **settings)
    seconds = time.perf_counter() - started
    scores = [score(game, checkpoint.policy, seed) for checkpoint in kept]
    curve = [
        CurvePoint(checkpoint.iteration, checkpoint.steps, each.exploitability.normalized)
        for checkpoint, each in zip(kept, scores, strict=True)
    ]
    return Run(learner, scores[-1], seconds, curve)
