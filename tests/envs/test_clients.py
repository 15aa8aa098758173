"""What other libraries expect of an environment. tests/clients runs the heavy ones themselves."""

import os
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode
from stable_baselines3 import DQN, PPO

import gridmfg
from tests.envs.faces import Copies, Parallel, Population, Single, Turns, play, wobble

TASK, ID = "EVCharging-v0", "gridmfg/EVCharging-v0"


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_an_unknown_keyword_is_both_errors(make):
    for kind in (TypeError, gridmfg.InputError):
        with pytest.raises(kind, match=r"'volatility'.*unexpected keyword argument 'volatilty'"):
            make(ID, volatilty=1)


@pytest.mark.parametrize("kind", [Single, Copies, Population, Parallel])
@pytest.mark.parametrize("task", ["PriceFormationBounded-v0", "DSM-v0", "ProsumerContinuing-v0"])
def test_reset_and_step_give_the_same_keys(kind, task):
    face = kind(task)
    first = face.env.reset(seed=0)[1]
    later = face.step(np.zeros((face.rows, 1))).infos
    later = later[0] if isinstance(later, list) else later
    first = first.get("agent_0", first)
    assert "price" in first
    assert {name: (np.shape(x), np.asarray(x).dtype) for name, x in first.items()} == {
        name: (np.shape(x), np.asarray(x).dtype) for name, x in later.items()
    }


@pytest.mark.parametrize("kind", [Single, Copies, Population, Parallel, Turns])
def test_an_unknown_option_is_warned_of_and_the_game_is_fixed(kind):
    env = kind(TASK).env
    with pytest.raises(gridmfg.InputError, match="not take the options 'charge'"):
        env.reset(options={"charge": 1})
    with pytest.raises(gridmfg.InputError, match="cannot be changed"):
        env.unwrapped.game = gridmfg.game(TASK, volatility=1)


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("task", ["DSM-v0", "ProsumerShocks-v0"])
def test_seeds_limits_and_modes_act_as_in_gymnasiums_own_vector_env(task, mode):
    common = {"id": f"gridmfg/{task}", "num_envs": 3, "max_episode_steps": 5}
    ours = gym.make_vec(**common, autoreset_mode=mode)
    theirs = gym.make_vec(
        **common, vectorization_mode="sync", vector_kwargs={"autoreset_mode": mode}
    )
    seen, _ = (env.reset(seed=[7, 3, 7])[0] for env in (ours, theirs))
    for _ in range(13):
        (*found, info), (*wanted, their_info) = (env.step(wobble(seen)) for env in (ours, theirs))
        for each, other in zip(found, wanted, strict=True):
            np.testing.assert_array_equal(each, other)
        assert info.keys() == their_info.keys()
        seen = found[0]
        if "final_obs" in info:
            np.testing.assert_array_equal(
                np.stack(info["final_obs"]), np.stack(their_info["final_obs"])
            )
        if found[3].all() and mode is AutoresetMode.DISABLED:
            with pytest.raises(ResetNeeded):
                ours.step(wobble(seen))
            seen, _ = (env.reset(options={"reset_mask": found[3]})[0] for env in (ours, theirs))
    assert np.array_equal(ours.reset(seed=1)[0], gym.make_vec(**common).reset(seed=1)[0])
    with pytest.raises(gridmfg.InputError, match="2 seeds for 3"):
        ours.reset(seed=[1, 2])


@pytest.mark.parametrize("kind", [Single, Copies, Parallel, Turns])
def test_the_planners_rewards_add_the_externality(kind):
    game, optimum = gridmfg.game(TASK), gridmfg.solve(TASK, "planner")
    crowd = {} if kind.sets_price else {"population": optimum.policy}
    social, private = kind(TASK, concept="planner"), kind(TASK, **crowd)
    first, second = (
        play(face, face.reset(0), lambda x: 0 * x[:, :1] + 2)[0] for face in (social, private)
    )
    mean_action = 2 if kind.sets_price else optimum.mean_action[0]
    np.testing.assert_allclose(second.rewards - first.rewards, game.price_slope * mean_action * 2)


def test_there_is_a_frame_for_each_row():
    env = gridmfg.population_env(TASK, agents=2, markets=2, render_mode="rgb_array")
    env.reset(seed=0)
    first, same, other, _ = env.render()
    assert first is same
    assert not np.array_equal(first, other)


def test_pettingzoo_asks_for_a_reset():
    parallel, turns = gridmfg.parallel_env(TASK, 2), gridmfg.aec_env(TASK, 2)
    calls = turns.state, turns.last, lambda: turns.observe("agent_0"), lambda: turns.step(None)
    for call in (parallel.state, turns.agent_iter, *calls):
        with pytest.raises(ResetNeeded, match="before"):
            call()
    turns.reset()
    for agent in turns.agent_iter():
        turns.step(None if turns.terminations[agent] else np.zeros(1))
    with pytest.raises(ResetNeeded, match="has ended"):
        turns.step(None)


@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_sb3_gets_episode_statistics(mode):
    env = gridmfg.sb3_env(gridmfg.population_env(TASK, 3, autoreset_mode=mode))
    env.reset()
    for _ in range(2):
        steps = [env.step(np.ones((3, 1))) for _ in range(24)]
        last = steps[-1][3]
        totals = sum(rewards for _, rewards, *_ in steps)
        np.testing.assert_allclose([info["episode"]["r"] for info in last], totals, rtol=1e-5)
        assert (last[0]["episode"]["l"], last[0]["terminal_observation"][0]) == (24, 1)
    assert len(PPO("MlpPolicy", env, n_steps=24, batch_size=72).learn(1).ep_info_buffer) == 3


def test_sb3_sets_attributes_by_row_or_refuses():
    env = gridmfg.sb3_env(gridmfg.population_env(TASK, 3))
    env.set_attr("label", "all")
    env.set_attr("label", "one", indices=1)
    assert env.get_attr("label") == ["all", "one", "all"]
    for name, rows in (("game", None), ("volatility", None), ("metadata", [0])):
        with pytest.raises(gridmfg.InputError, match=name):
            env.set_attr(name, 1, rows)


@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.slow
def test_a_model_with_discrete_actions_is_scored_as_it_is(vector, tmp_path):
    env = gridmfg.discretize(gridmfg.population_env(TASK, 4) if vector else gym.make(ID), 5)
    assert env.values.tolist() == [-10, -5, 0, 5, 10]
    model = DQN("MlpPolicy", gridmfg.sb3_env(env) if vector else env, gamma=1, seed=0).learn(150)
    by_hand = gridmfg.score(
        TASK, lambda x: 5.0 * model.predict(x, deterministic=True)[0][:, None] - 10
    )
    assert gridmfg.score(TASK, model) == by_hand
    gridmfg.export_onnx(model, TASK, tmp_path / "policy.onnx")
    from_file = gridmfg.score(TASK, gridmfg.load_policy(tmp_path / "policy.onnx"))
    assert from_file.cost == pytest.approx(by_hand.cost, rel=1e-3)
    for wrong in (-1, 5, 0.5):
        with pytest.raises(gridmfg.InputError, match="from 0 to 4"):
            env.step(np.full(4, wrong) if vector else wrong)


@pytest.mark.slow
def test_kernels_run_where_numba_can_keep_none():
    script = (
        "from numba.core import caching; caching.CacheImpl._locator_classes = []\n"
        "import gymnasium as gym; env = gym.make('gridmfg:gridmfg/EVCharging-v0')\n"
        "env.reset(seed=0); print(env.step([1.0])[1] < 0)"
    )
    environment = os.environ | {"HOME": "/dev/null"}
    assert (
        subprocess.check_output([sys.executable, "-c", script], env=environment).strip() == b"True"
    )
