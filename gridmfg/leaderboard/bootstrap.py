"""Performance profiles, and the probability that one learner beats another.

Both are from Agarwal et al., "Deep Reinforcement Learning at the Edge of the Statistical
Precipice". Their intervals are the percentiles of a stratified bootstrap, which draws each task's
runs again with replacement. Every task weighs the same.
"""

from collections.abc import Iterator
from itertools import permutations
from typing import NamedTuple

import numpy as np

from gridmfg.leaderboard.standings import Board, Entry
from gridmfg.leaderboard.statistics import FLOOR, LEAST_SEEDS, Interval
from gridmfg.support.arrays import Array

RESAMPLES = 2000
PERCENTILES = 2.5, 97.5
MOST_COMPARED = 20
"""Entries of a board. More could not be told apart in a figure, or fit a table."""


class Improvement(NamedTuple):
    """The probability that a run of `entry` has a lower gap than one of `other`, on these tasks."""

    entry: Entry
    other: Entry
    tasks: list[str]
    probability: Interval


def compared(board: Board) -> list[Entry]:
    return [entry for entry in board.entries if entry.overall][:MOST_COMPARED]


def improvements(board: Board) -> Iterator[Improvement]:
    """For each ordered pair of ranked entries."""
    found: dict[tuple[str, str], Interval] = {}
    for entry, other in permutations(compared(board), 2):
        tasks = [task for task in board.tasks_for(entry) if task in board.tasks_for(other)]
        if (reverse := found.get((other.name, entry.name))) is None:
            gaps = ([np.maximum(x.gaps(task), FLOOR) for task in tasks] for x in (entry, other))
            found[entry.name, other.name] = probability = probability_of_improvement(*gaps)
        else:
            middle, high, low = (x if x is None else 1 - x for x in reverse)
            probability = Interval(middle or 0.0, low, high)
        yield Improvement(entry, other, tasks, probability)


def probability_of_improvement(first: list[Array], second: list[Array]) -> Interval:
    """From each one's gaps (runs,) on each task. A tie counts as half a win."""
    rng, by_task = np.random.default_rng(0), []
    for mine, theirs in zip(first, second, strict=True):
        wins = (1 + np.sign(theirs - mine[:, np.newaxis])) / 2
        by_task.append(np.sum(_weights(mine, rng) @ wins * _weights(theirs, rng), axis=1))
    middle, band = _with_band(by_task, first + second)
    return Interval(float(middle), *([None, None] if band is None else band.tolist()))


def profile(gaps_by_task: list[Array], thresholds: Array) -> tuple[Array, Array | None]:
    """The share of runs with a gap below each threshold, and its 95% band (2, thresholds)."""
    rng = np.random.default_rng(0)
    by_task = [_weights(gaps, rng) @ (gaps[:, np.newaxis] < thresholds) for gaps in gaps_by_task]
    return _with_band(by_task, gaps_by_task)


def _weights(runs: Array, rng: np.random.Generator) -> Array:
    """(1 + resamples, runs): each run's share of the sample itself, and then of each resample."""
    even = np.full(len(runs), 1 / len(runs))
    return np.vstack([even, rng.multinomial(len(runs), even, RESAMPLES) / len(runs)])


def _with_band(by_task: list[Array], samples: list[Array]) -> tuple[Array, Array | None]:
    """The mean over tasks. With too few seeds on any of them, there is no band."""
    means = np.clip(np.mean(by_task, axis=0), 0, 1)
    has_band = min(map(len, samples)) >= LEAST_SEEDS
    return means[0], np.percentile(means[1:], PERCENTILES, axis=0) if has_band else None
