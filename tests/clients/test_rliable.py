"""The leaderboard's bootstrap against rliable's. There, a higher score is better."""

import numpy as np
import pytest
from rliable import library, metrics

from gridmfg.leaderboard.statistics import probability_of_improvement, profile

GAPS = np.random.default_rng(0).lognormal(np.linspace(-3, 0, 6), 1, (2, 5, 6)).round(1)
"""(learners, runs, tasks), with ties."""


def test_the_probability_of_improvement():
    pair = {"pair": (-GAPS[0], -GAPS[1])}
    found = library.get_interval_estimates(pair, metrics.probability_of_improvement, reps=2000)
    middle, *interval = probability_of_improvement(list(GAPS[0].T), list(GAPS[1].T))
    assert middle == pytest.approx(found[0]["pair"])
    assert interval == pytest.approx(found[1]["pair"].ravel(), abs=0.025)


def test_the_performance_profile():
    thresholds = np.array([0.05, 0.1, 0.3, 1, 3])
    shares, bands = library.create_performance_profile({"one": -GAPS[0]}, -thresholds, reps=4000)
    ours, band = profile(list(GAPS[0].T), thresholds)
    np.testing.assert_allclose(ours, shares["one"])
    np.testing.assert_allclose(band, bands["one"], atol=1.01 / GAPS[0].size)
