"""The interquartile mean over tasks and seeds, with a stratified bootstrap interval.

Agarwal et al., "Deep Reinforcement Learning at the Edge of the Statistical Precipice".
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridmfg.arrays import Array

FLOOR = 1e-6
"""Of a normalised gap. Below it the log would rank rounding errors."""
RESAMPLES = 5000


class Interval(NamedTuple):
    """Normalised gaps: an estimate, and the ends of its 95% interval."""

    middle: float
    low: float
    high: float


def interquartile_mean(values: Array, weights: Array) -> Array:
    """Along the last axis, of the middle half by weight. The weights sum to 1."""
    order = np.argsort(values, axis=-1)
    above = np.cumsum(weights[order], axis=-1)
    inside = np.clip(above, 0.25, 0.75) - np.clip(above - weights[order], 0.25, 0.75)
    return np.asarray(2 * np.sum(inside * np.take_along_axis(values, order, axis=-1), axis=-1))


def aggregate(gaps_by_task: Sequence[Sequence[float]]) -> Interval:
    """Of the floored gaps' logs. Every task weighs the same, however many seeds it has."""
    logs = [np.log10(np.maximum(gaps, FLOOR)) for gaps in gaps_by_task]
    weights = np.concatenate([np.full(len(each), 1 / len(each) / len(logs)) for each in logs])
    rng = np.random.default_rng(0)
    resampled = np.hstack([rng.choice(each, (RESAMPLES, len(each))) for each in logs])
    ends = np.quantile(interquartile_mean(resampled, weights), [0.025, 0.975])
    middle = interquartile_mean(np.concatenate(logs), weights)
    return Interval(*(10 ** float(each) for each in (middle, *ends)))
