"""Sharp feedback on the crowd's means, and heavy tails."""

import numpy as np
import pytest

import gridmfg
from gridmfg.baselines.dsm import estimation
from gridmfg.baselines.dsm.affine import HomeFeedback
from tests import plain

DAY = np.linspace(0.3, 0.7, 8)


def switching(demand, mean_backlog):
    return np.where(mean_backlog > -0.43, -1.5, 1.5) * demand


def test_a_switch_on_the_mean_backlog_under_common_noise():
    game = gridmfg.game("DSMPricing-v0", demand=DAY)
    score = gridmfg.score(game, lambda seen: switching(seen[:, 1:2], seen[:, 4:5]))
    plain.assert_agrees(score.exploitability, plain.dsm_with_common_noise(game, switching))
    assert score.exploitability.stderr < 0.05 * score.exploitability.value


@pytest.mark.parametrize(
    "policy",
    [
        lambda seen: np.where(seen[:, 4:5] > -0.31, -1, 1) + np.tanh(seen[:, 1:2] - seen[:, 3:4]),
        lambda seen: np.sqrt(seen[:, 1:2]) - 2 * np.tanh(20 * (seen[:, 4:5] + 0.3)),
        # The true crowd stays just inside a band, which a small sample's noise leaves.
        lambda seen: (
            np.log(seen[:, 1:2] / seen[:, 3:4])
            + 0.56**2 * seen[:, :1]
            + 2 * (np.abs(seen[:, 4:5] + 0.5) > 0.05)
        ),
    ],
)
@pytest.mark.slow
def test_sharp_feedback_on_policies_that_are_not_affine(policy):
    game = gridmfg.game("DSMPricing-v0", demand=DAY, common_volatility=0)
    gap = gridmfg.score(game, policy).exploitability
    plain.assert_agrees(gap, plain.dsm_without_common_noise(game, policy))
    assert gap.stderr < 0.05 * gap.value


def test_a_sample_that_cannot_grow_enough_is_a_caveat(monkeypatch):
    monkeypatch.setattr(estimation, "LARGEST_SAMPLE", 2**12)
    game = gridmfg.game("DSMPricing-v0", demand=DAY, common_volatility=0)

    def policy(seen):
        own = np.log(seen[:, 1:2] / seen[:, 3:4]) + 0.56**2 * seen[:, :1]
        return own + 2 * (np.abs(seen[:, 4:5] + 0.5) > 0.05)

    with pytest.warns(UserWarning, match="number of sampled homes"):
        assert np.isnan(gridmfg.score(game, policy).exploitability.value)


@pytest.mark.slow
@pytest.mark.parametrize(
    "tails",
    [
        {"own_volatility": 2},
        {"own_jump_rate": 0.5, "own_jump_size": 3},
        {"own_jump_rate": 3, "own_jump_size": -0.9},
        {"common_volatility": 1.5},
        {"activation_rate": 1e-3},
    ],
    ids=str,
)
def test_intervals_hold_under_heavy_tails(tails):
    game = gridmfg.game("DSM-v0", demand=DAY, max_action=1e7, **tails)
    table = gridmfg.solve(game).policy.coefficients
    policy = HomeFeedback(table + 0.05 * np.random.default_rng(0).standard_normal(table.shape), 7)
    exact = gridmfg.score(game, policy)
    scores = [gridmfg.score(game, lambda seen: policy(seen), seed) for seed in range(12)]
    for name in ("exploitability", "regret", "social_gap"):
        gaps, truth = [getattr(score, name) for score in scores], getattr(exact, name)
        assert truth.stderr == 0
        assert sum(abs(gap.value - truth.value) <= 2 * gap.stderr for gap in gaps) >= 9
        assert max(gap.stderr for gap in gaps) < 0.07 * truth.value


def test_heavy_tails_of_a_policy_that_is_not_affine():
    """It departs from the equilibrium by |own factor - 1| less its mean, so no price moves."""
    from scipy.stats import norm

    game = gridmfg.game("DSMPricing-v0", demand=DAY, own_volatility=2, max_action=1e7)
    exact, variance = gridmfg.solve(game).policy, 4 * np.arange(game.steps) * game.dt
    mean = 4 * norm.cdf(np.sqrt(variance) / 2) - 2

    def policy(seen):
        step = np.rint(seen[:, :1] * game.steps).astype(int)
        return exact(seen) + (np.abs(seen[:, 1:2] / seen[:, 3:4] - 1) - mean[step]) / 10

    curvature, truth = game.terminal_cost, 0
    for step in reversed(range(game.steps)):
        stiffness = 200 + game.dt * curvature
        truth += game.dt / 2 * stiffness * (np.expm1(variance[step]) - mean[step] ** 2) / 100
        curvature = game.dt * 80 + 200 * curvature / stiffness
    gap = gridmfg.score(game, policy).exploitability
    assert gap.value == pytest.approx(truth, abs=4 * gap.stderr)
    assert gap.stderr < 0.05 * truth
