import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3 import PPO, SAC, TD3

import gridmfg
from tests.own_games import Heaters

TASKS = [*gridmfg.tasks(), *gridmfg.tasks("extended"), *gridmfg.tasks("challenge")[4:6], Heaters]


@pytest.mark.parametrize("task", TASKS)
def test_it_is_the_same_game_with_figures_of_order_one(task, monkeypatch):
    monkeypatch.setattr("gridmfg.baselines.core.lookup.cached_baseline", None)  # Nothing is solved.
    plain, env = (gridmfg.population_env(task, 28, 8) for _ in range(2))
    env, game, rng = gridmfg.rescale(env), plain.game, np.random.default_rng(1)
    assert env.single_action_space == gym.spaces.Box(-1, 1, (len(game.action_names),))
    ours, theirs = [env.reset(seed=1)[0]], [plain.reset(seed=1)[0]]
    rewards = []
    for _ in range(game.steps):
        actions = rng.uniform(-1, 1, env.action_space.shape)
        seen, reward, *_ = env.step(actions)
        raw, raw_reward, *_ = plain.step(np.float32(actions * game.action_scale))
        assert seen in env.observation_space
        np.testing.assert_allclose(reward * env.scales.reward, raw_reward, rtol=1e-6)
        ours, theirs, rewards = [*ours, seen], [*theirs, raw], [*rewards, reward]
    ours, theirs = np.concatenate(ours), np.concatenate(theirs)
    np.testing.assert_array_equal(ours[:, 0], theirs[:, 0])
    assert 0.2 < np.sqrt(np.mean(np.square(rewards))) < 5
    assert np.sqrt(np.mean(ours**2, axis=0)).max() < 3
    assert ours[:, 1].std() > 0.2


@pytest.mark.filterwarnings("ignore:.*is different from the unwrapped version")
@pytest.mark.medium
def test_every_kind_of_environment_gets_the_same_figures():
    single = gridmfg.rescale(gym.make("gridmfg/HouseholdMarkets-v0", split="test"))
    many = gridmfg.rescale(gridmfg.population_env("HouseholdMarkets-v0", 3, concept="planner"))
    assert single.observation_space == many.single_observation_space
    assert single.scales.reward == many.scales.reward
    check_env(gridmfg.rescale(gym.make("gridmfg/EVCharging-v0")), skip_render_check=True)
    many.reset(seed=0)
    twin, actions = pickle.loads(pickle.dumps(many)), many.action_space.sample()
    np.testing.assert_array_equal(twin.step(actions)[0], many.step(actions)[0])


def test_the_last_observation_is_rescaled_too():
    lasts = []
    for mode in ("NextStep", "SameStep"):
        env = gridmfg.population_env("EVCharging-v0", 4, autoreset_mode=mode)
        env = gridmfg.sb3_env(gridmfg.rescale(env))
        env.seed(0)
        env.reset()
        infos = [env.step(np.ones((4, 1)))[-1] for _ in range(24)][-1]
        lasts.append([info["terminal_observation"] for info in infos])
    np.testing.assert_array_equal(*lasts)


@pytest.mark.parametrize(
    ("algorithm", "task", "is_single"),
    [(PPO, "Households-v0", False), (TD3, "EVCharging-v0", False), (SAC, "EVCharging-v0", True)],
)
@pytest.mark.medium
def test_a_model_is_scored_stored_and_exported_as_it_is(algorithm, task, is_single, tmp_path):
    def wrapped():
        if is_single:
            return gridmfg.rescale(gym.make(f"gridmfg/{task}"))
        return gridmfg.sb3_env(gridmfg.rescale(gridmfg.population_env(task, 4)))

    small = {"n_steps": 16} if algorithm is PPO else {"buffer_size": 500}
    model = algorithm("MlpPolicy", wrapped(), gamma=1, policy_kwargs={"net_arch": [8]}, **small)
    model.learn(110).save(tmp_path / "model.zip")
    gridmfg.export_onnx(model, task, tmp_path / "model.onnx")
    agents = (
        model,
        algorithm.load(tmp_path / "model.zip"),
        gridmfg.load_policy(tmp_path / "model.onnx"),
    )
    agents += (algorithm.load(tmp_path / "model.zip", env=wrapped()),)

    env = gridmfg.rescale(gridmfg.population_env(task, 20_000))
    seen, cost = env.reset(seed=0)[0], 0
    for _ in range(24):
        seen, reward, *_ = env.step(model.predict(seen, deterministic=True)[0])
        cost -= reward * env.scales.reward
    scores = [gridmfg.score(task, agent) for agent in agents]
    # The sample's error also moves the price, which all pay.
    assert scores[0].cost == pytest.approx(cost.mean(), abs=10 * cost.std() / 20_000**0.5)
    assert [x.cost for x in scores] == pytest.approx([scores[0].cost] * 4, rel=1e-4)

    with pytest.raises(gridmfg.InputError, match="spaces are not this game's"):
        gridmfg.score(gridmfg.variant(task, 0), agents[1])


def test_bad_input_is_named():
    env = gridmfg.rescale(gridmfg.population_env("Households-v0", 4))
    env.reset()
    with pytest.raises(gridmfg.InputError, match=r"must have shape \(4, 2\)"):
        env.step(np.zeros((4, 1)))
    for wrong, complaint in (
        (env, "apply it once"),
        (gym.make("Pendulum-v1"), "of a gridmfg game"),
        (gridmfg.sb3_env(env), "not Sb3Env"),
    ):
        with pytest.raises(gridmfg.InputError, match=complaint):
            gridmfg.rescale(wrong)
