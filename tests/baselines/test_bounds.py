"""`Gap.bound`, against best responses that keep to `max_action`."""

import json
from pathlib import Path

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest

import gridmfg
from gridmfg.policies import idle


def least_cost(game, price, limit):
    """Of a car that meets no noise."""
    terms, rate = game.terms, cp.Variable(game.steps)
    later = game.initial_mean + terms.dt * cp.cumsum(rate - game.drain)
    holding = cp.sum_squares(later[:-1] - game.targets[1:])
    cost = terms.dt * (terms.effort / 2 * cp.sum_squares(rate) + terms.holding / 2 * holding)
    cost += terms.dt * price @ rate + terms.terminal / 2 * cp.square(later[-1] - terms.final_target)
    return cp.Problem(cp.Minimize(cost), [cp.abs(rate) <= limit]).solve(cp.CLARABEL)


@pytest.mark.parametrize(("action", "bound"), [(0.5, None), (2.5, "upper")])
def test_the_bound_is_that_of_a_program_with_and_without_the_limit(action, bound):
    game = gridmfg.game("EVCharging-v0", volatility=0, initial_std=0, max_action=2.5)
    score = gridmfg.score(game, lambda seen: np.where(seen[:, :1] < 0.5, action, 1 - action))
    lost = least_cost(game, score.price, 2.5) - least_cost(game, score.price, 99)
    assert (lost > 1e-3 * score.exploitability.value) == (bound == "upper")
    assert (score.exploitability.bound, score.regret.bound, score.caveats) == (bound, None, ())


def mean_cost(task, crowd, policy, **parameters):
    env = gym.make_vec(f"gridmfg/{task}", num_envs=4000, population=crowd, **parameters)
    seen, total = env.reset(seed=0)[0], 0
    for _ in range(env.unwrapped.game.steps):
        seen, rewards, *_ = env.step(policy(seen))
        total -= rewards.mean()
    return total


@pytest.mark.slow
@pytest.mark.parametrize("task", ["DSM-v0", "DSMConvex-v0"])
@pytest.mark.parametrize(("share", "bound"), [(0.3, "upper"), (0.95, None)])
def test_the_bound_is_what_clipping_costs_a_best_response_in_simulation(task, share, bound):
    exact = gridmfg.solve(task).policy

    def crowd(seen):
        return share * exact(seen)

    gap, best = gridmfg.score(task, crowd).exploitability, gridmfg.best_response(task, crowd)
    lost = mean_cost(task, crowd, best) - mean_cost(task, crowd, best, max_action=1e4)
    assert (gap.bound, lost > 1e-3 * gap.value) == (bound, bound == "upper")


@pytest.mark.parametrize("task", gridmfg.tasks())
def test_an_equilibrium_has_no_bound(task):
    score = gridmfg.score(task, gridmfg.solve(task).policy)
    assert {gap.bound for gap in (score.exploitability, score.regret, score.social_gap)} == {None}


def test_slow_batteries_have_a_bound():
    with pytest.warns(UserWarning, match="max_action=0.15"):
        score = gridmfg.score(gridmfg.game("Prosumer-v0", max_action=0.15), idle)
    assert score.exploitability.bound == score.regret.bound == "upper"


@pytest.mark.slow
def test_a_bound_is_printed_stored_and_shown_on_the_board(command):
    assert gridmfg.score("DSM-v0", idle).exploitability.bound == "upper"
    barely_moves = "--learner", "fixed-point", "--setting", "iterations=1", "--out", "out"
    printed = command("run", "DSM-v0", *barely_moves).out
    assert printed.count("<=") == 3  # Idling, the learner, and the line that explains the sign.
    (path,) = Path("out").rglob("result.json")
    assert json.loads(path.read_text())["score"]["exploitability"]["bound"] == "upper"
    assert "<=" in command("score", "DSM-v0", "--policy", path.with_name("policy.npz")).out
    command("leaderboard", "out", "--out", "site")
    assert "† |" in Path("site/leaderboard.md").read_text(encoding="utf-8")
    assert "given model,False,upper" in Path("site/leaderboard.csv").read_text()
