"""Actions beyond `max_action`: the environment plays them, so a best response gains its gap."""

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest

import gridmfg
from gridmfg.policies import idle
from tests.own_games import Heaters


def constant(action):
    return lambda seen: np.full((len(seen), np.size(action)), action, float)


def costs(task, crowd, policy, copies, **parameters):
    env = gym.make_vec(f"gridmfg/{task}", num_envs=copies, population=crowd, **parameters)
    seen, total = env.reset(seed=0)[0], 0
    for _ in range(env.unwrapped.game.steps):
        seen, rewards, *_ = env.step(policy(seen))
        total -= rewards
    return total


@pytest.mark.parametrize(
    ("task", "action", "parameters"),
    [
        ("DSM-v0", 0, {}),
        ("DSMPricing-v0", 40, {}),
        ("EVCharging-v0", 25, {}),
        ("PriceFormation-v0", 60, {}),
        ("PriceFormationBounded-v0", -60, {}),
        ("Prosumer-v0", 0.1, {"max_action": 0.5}),
        pytest.param("PriceFormationConvex-v0", 60, {}, marks=pytest.mark.slow),
        pytest.param("DSMConvex-v0", 10, {}, marks=pytest.mark.slow),
        pytest.param("Households-v0", [9, 9], {"max_action": 6}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.medium
def test_the_best_response_gains_the_gap_in_the_environment(task, action, parameters):
    game, crowd = gridmfg.game(task, **parameters), idle if action == 0 else constant(action)
    gap, best = gridmfg.score(game, crowd).exploitability, gridmfg.best_response(game, crowd)
    own, least = (costs(task, crowd, policy, 8000, **parameters) for policy in (crowd, best))
    error = np.hypot((own - least).std() / len(own) ** 0.5, gap.stderr)
    assert (own - least).mean() == pytest.approx(gap.value, abs=4 * error, rel=1e-4)
    assert (error < 0.03 * gap.value, gap.bound) == (True, None)


def test_the_gap_is_that_of_a_program_without_the_limit():
    game = gridmfg.game("EVCharging-v0", volatility=0, initial_std=0, max_action=2.5)
    score = gridmfg.score(game, lambda seen: np.where(seen[:, :1] < 0.5, 4, -3))
    terms, rate = game.terms, cp.Variable(game.steps)
    charge = game.initial_mean + terms.dt * cp.cumsum(cp.hstack([0, rate - game.drain]))
    holding = terms.holding / 2 * cp.sum_squares(charge[:-1] - game.targets)
    cost = terms.dt * (terms.effort / 2 * cp.sum_squares(rate) + holding + score.price @ rate)
    cost += terms.terminal / 2 * cp.square(charge[-1] - terms.final_target)
    least = cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    assert np.abs(rate.value).max() > 2 * game.max_action
    assert score.exploitability.value == pytest.approx(score.cost - least, rel=1e-6)


def test_players_beyond_the_box_are_scored_exactly():
    game = gridmfg.game("EVCharging-v0")
    gap = gridmfg.score(game, constant(25), players=2).exploitability
    wide = gridmfg.score(gridmfg.game("EVCharging-v0", max_action=99), constant(25), players=2)
    assert (gap.bound, gap.value) == (None, pytest.approx(wide.exploitability.value))


def test_players_who_clip_themselves_are_not_taken_for_affine():
    def clipping(seen):
        return np.clip(25 - seen[:, 1:2], -10, 10)

    found = gridmfg.score("EVCharging-v0", clipping, players=2)
    episode = gridmfg.rollout("EVCharging-v0", clipping, agents=2, markets=2000)
    assert found.cost == pytest.approx(-episode.rewards.sum(axis=0).mean(), rel=1e-3)


def test_a_users_game_keeps_the_clip():
    assert gridmfg.rollout(Heaters, constant(np.inf), 4).actions.max() == Heaters.max_action


def test_an_infinite_action_is_refused_and_changes_nothing():
    env, twin = (gridmfg.population_env("EVCharging-v0", agents=2) for _ in range(2))
    env.reset(seed=0), twin.reset(seed=0)
    with pytest.raises(gridmfg.InputError, match="infinite in row 1"):
        env.step([[0], [-np.inf]])
    np.testing.assert_array_equal(*(each.step([[30], [0]])[0] for each in (env, twin)))


@pytest.mark.parametrize(("task", "limit"), [("EVCharging-v0", 1), ("Prosumer-v0", 0.15)])
def test_a_box_that_cuts_the_answer_off_is_refused(task, limit):
    for call in (
        lambda: gridmfg.solve(gridmfg.game(task, max_action=limit)),
        lambda: gridmfg.score(gridmfg.game(task, max_action=limit), idle),
        lambda: gym.make(f"gridmfg/{task}", max_action=limit),
    ):
        with pytest.raises(gridmfg.InputError, match=f"max_action={limit} .*raise max_action"):
            call()
