"""`as_policy` acts as the agent does in its own wrapped environment, or refuses."""

import copy
import pickle
from unittest.mock import patch

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from gymnasium.wrappers import vector
from sb3_contrib import RecurrentPPO
from sb3_contrib.common.wrappers import TimeFeatureWrapper
from stable_baselines3 import DQN, PPO, SAC, TD3
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnvWrapper,
    VecFrameStack,
    VecMonitor,
    VecNormalize,
)

import gridmfg
from gridmfg.envs.episodes import Episodes
from gridmfg.policies import Player
from tests import plain
from tests.policies.agents import GAME, SHORT, TASK, population, single, trained


class Logs(gym.Wrapper):
    def step(self, action):
        seen, reward, *rest = self.env.step(action)
        self.last_price = rest[-1]["price"]
        return seen, reward / 10, *rest


class Centres(gym.ObservationWrapper):
    """On a batch it would run too, and be wrong."""

    def observation(self, observation):
        return observation - observation.mean()


class Squares(gym.ActionWrapper):
    def action(self, action):
        return np.array([np.sign(action[0]) * action[0] ** 2], np.float32)


class Smooths(gym.ObservationWrapper):
    last = 0

    def observation(self, observation):
        self.last = (self.last + observation) / 2
        return self.last


class Halves(gym.Wrapper):
    def step(self, action):
        return self.env.step(action / 2)


class Doubles(VecNormalize):
    def normalize_obs(self, obs):
        return 2 * super().normalize_obs(obs)


class Counts(VecEnvWrapper):
    steps = 0

    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        self.steps += 1
        return self.venv.step_wait()


def as_cleanrl(env):
    env = wrappers.ClipAction(wrappers.FlattenObservation(env))
    env.action_space = gym.spaces.Box(-99, 99)  # SB3 takes no unbounded actions.
    env = wrappers.NormalizeObservation(env)
    env = wrappers.TransformObservation(env, lambda seen: np.clip(seen, -1, 1), None)
    return wrappers.TransformReward(wrappers.NormalizeReward(env), lambda reward: reward / 2)


def rescaled(env):
    return wrappers.RescaleAction(env, np.float32(-1), np.float32(1))


def sb3_population():
    return gridmfg.sb3_env(population())


def newer(wrapper):
    return getattr(wrappers, wrapper, None) or pytest.skip(f"this Gymnasium has no {wrapper}")


def through_supersuit(env, frames=None):
    supersuit = pytest.importorskip("supersuit")
    env = supersuit.frame_stack_v1(env, frames) if frames else env
    env = supersuit.pettingzoo_env_to_vec_env_v1(env)
    env = supersuit.concat_vec_envs_v1(env, 1, base_class="stable_baselines3")
    env.get_attr = lambda *_: [None] * env.num_envs  # For the render mode, which it lacks too.
    env.seed = lambda seed: None  # SuperSuit's has none.
    return env


STACKS = {
    "VecNormalize": lambda: VecNormalize(VecMonitor(sb3_population()), clip_obs=1.5),
    "rewards alone": lambda: VecNormalize(Counts(sb3_population()), norm_obs=False),
    "stack, normalise": lambda: VecNormalize(VecFrameStack(sb3_population(), 3)),
    "normalise, stack": lambda: VecFrameStack(VecNormalize(sb3_population()), 2),
    "SuperSuit": lambda: VecNormalize(through_supersuit(gridmfg.parallel_env(GAME, 4))),
    "RescaleAction": lambda: rescaled(single()),
    "NormalizeObservation": lambda: wrappers.NormalizeObservation(single()),
    "DiscretizeAction": lambda: newer("DiscretizeAction")(single(), 7),
    "multidiscrete": lambda: newer("DiscretizeAction")(rescaled(single()), 5, multidiscrete=True),
    "RescaleObservation": lambda: wrappers.RescaleObservation(
        single(), np.float32(-1), np.float32(1)
    ),
    "FrameStack": lambda: wrappers.FrameStackObservation(single(), 3),
    "zero padding": lambda: wrappers.FlattenObservation(
        wrappers.FrameStackObservation(single(), 2, padding_type="zero")
    ),
    "Delay": lambda: wrappers.DelayObservation(Logs(single()), 2),
    "TimeAware": lambda: wrappers.TimeAwareObservation(
        single(max_episode_steps=9), normalize_time=True
    ),
    "CleanRL": lambda: as_cleanrl(single()),
    "vector": lambda: gridmfg.sb3_env(
        vector.RescaleAction(
            vector.NormalizeObservation(population()), np.float32(0), np.float32(1)
        )
    ),
    "vector functions": lambda: gridmfg.sb3_env(
        vector.TransformAction(
            vector.TransformObservation(population(), lambda x: x * 3), lambda x: x / 2
        )
    ),
    "own functions": lambda: Squares(Centres(single())),
    "bins": lambda: newer("DiscretizeObservation")(single(), 9, multidiscrete=True),
}
NO_GRAPH = {"own functions": "Centres", "bins": "DiscretizeObservation"}


def real_episode(model):
    """What the game itself showed and was given, as the model played its wrapped environment."""
    seen, played, step = [], [], Episodes.step

    def recorded(episodes, actions, rng):
        seen.append(episodes.simulation.observe())
        played.append(actions.ravel())
        return step(episodes, actions, rng)

    with (
        patch.object(Episodes, "step", recorded),
        patch("gymnasium.wrappers.utils.RunningMeanStd.update"),
        patch("stable_baselines3.common.running_mean_std.RunningMeanStd.update"),
    ):
        observations, state = model.env.reset(), None
        for _ in range(GAME.steps):
            actions, state = model.predict(observations, state, deterministic=True)
            observations = model.env.step(actions)[0]
    return seen, np.array(played)


def actions_of(policy, seen):
    player = Player(GAME, policy)
    return np.array([player.act(each) for each in seen])


def check_policy_and_file(model, tmp_path, refused_for=None):
    policy, (seen, played) = gridmfg.as_policy(model), real_episode(model)
    assert np.ptp(played) > 0.01
    np.testing.assert_allclose(actions_of(policy, seen), played, atol=2e-5)
    if refused_for:
        with pytest.raises(gridmfg.InputError, match=refused_for):
            gridmfg.export_onnx(model, GAME, tmp_path / "policy.onnx")
        return
    gridmfg.export_onnx(model, GAME, tmp_path / "policy.onnx")
    loaded = gridmfg.load_policy(tmp_path / "policy.onnx")
    for each in (loaded, copy.deepcopy(loaded), pickle.loads(pickle.dumps(loaded))):
        np.testing.assert_allclose(actions_of(each, seen), played, atol=2e-5)


@pytest.mark.parametrize("stack", STACKS)
def test_the_policy_and_its_file_act_as_the_wrapped_model(stack, tmp_path):
    check_policy_and_file(trained(STACKS[stack]()), tmp_path, NO_GRAPH.get(stack))


@pytest.mark.parametrize(
    ("algorithm", "stack", "settings"),
    [
        (SAC, "VecNormalize", {}),
        (TD3, "RescaleAction", {}),
        (DQN, "DiscretizeAction", {}),
        (PPO, "VecNormalize", {"use_sde": True}),
        (
            RecurrentPPO,
            "stack, normalise",
            {
                "policy": "MlpLstmPolicy",
                "policy_kwargs": {"lstm_hidden_size": 5, "n_lstm_layers": 2},
            },
        ),
    ],
)
def test_so_do_other_algorithms(algorithm, stack, settings, tmp_path):
    check_policy_and_file(trained(STACKS[stack](), algorithm, **settings), tmp_path)


def standardised(seen, statistics):
    return (seen - statistics.mean) / np.sqrt(statistics.var + 1e-8)


@pytest.mark.parametrize(
    ("stack", "by_hand"),
    [
        ("VecNormalize", lambda act, env, seen: act(env.normalize_obs(seen))),
        ("RescaleAction", lambda act, env, seen: 10 * act(seen)),
        ("NormalizeObservation", lambda act, env, seen: act(standardised(seen, env.obs_rms))),
        ("DiscretizeAction", lambda act, env, seen: (act(seen)[:, None] - 3) * 20 / 7),
    ],
)
def test_scores_agree_with_a_plain_simulation(stack, by_hand):
    model = trained(env := STACKS[stack]())

    def agent(seen):
        return by_hand(lambda x: model.predict(x, deterministic=True)[0], env, seen)

    score = gridmfg.score(GAME, model)
    plain.assert_agrees(score.exploitability, plain.price_formation(GAME, agent))
    assert score.caveats == ()
    assert gridmfg.score(GAME, model.policy) == score


def test_a_module_is_scored_in_evaluation_mode_and_left_as_it_was():
    layers = torch.nn.Linear(4, 8), torch.nn.BatchNorm1d(8), torch.nn.Dropout(0.5)
    module = torch.nn.Sequential(*layers, torch.nn.Tanh(), torch.nn.Linear(8, 1))
    module(torch.randn(64, 4))
    before, gap = copy.deepcopy(module.state_dict()), gridmfg.score(GAME, module).exploitability
    assert module.training
    assert all(torch.equal(before[name], x) for name, x in module.state_dict().items())
    assert all(weights.requires_grad for weights in module.parameters())
    module.eval()
    truth = plain.price_formation(GAME, lambda seen: module(torch.tensor(seen)).detach().numpy())
    plain.assert_agrees(gap, truth)


def test_a_policy_is_frozen_and_leaves_the_model_alone():
    model = trained(env := STACKS["VecNormalize"]())
    seen, count = population().reset(seed=0)[0], env.obs_rms.count
    policies = gridmfg.as_policy(model), gridmfg.Mixture([model]).policies[0]
    before = policies[0](seen)
    single(population=model).reset(seed=0)
    assert (env.obs_rms.count, env.training) == (count, True)
    model.learn(100)
    assert all(np.array_equal(policy(seen), before) for policy in policies)
    assert not np.array_equal(gridmfg.as_policy(model)(seen), before)
    assert policies[0](seen[0]) == pytest.approx(before[0], abs=1e-6)


def test_any_agent_takes_an_environments_wrappers():
    env, seen = newer("DiscretizeAction")(single(), 5), population().reset(seed=0)[0]
    assert gridmfg.as_policy(lambda seen: np.full(len(seen), 3), env)(seen).tolist() == [[4]] * 4
    with pytest.raises(gridmfg.InputError, match=r"whole number from 0 to 4, not 0\.5"):
        gridmfg.score(GAME, gridmfg.as_policy(lambda seen: np.full(len(seen), 0.5), env))
    with pytest.raises(gridmfg.InputError, match="env must be an environment"):
        gridmfg.as_policy(np.sin, GAME)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: wrappers.StickyAction(single(), 0.5), "StickyAction"),
        (lambda: newer("RepeatAction")(single(), 2), "RepeatAction"),
        (lambda: wrappers.MaxAndSkipObservation(single(), 2), "MaxAndSkipObservation"),
        (lambda: TimeFeatureWrapper(single()), "TimeFeatureWrapper"),
        (lambda: Smooths(single()), "Smooths"),
        (lambda: DummyVecEnv([lambda: Halves(single())]), "Halves"),
        (lambda: Doubles(sb3_population()), "Doubles"),
        (
            lambda: through_supersuit(gridmfg.parallel_env(GAME, 4), frames=2),
            "shared_wrapper",
        ),
    ],
)
def test_a_wrapper_that_cannot_be_carried_is_named(make, name):
    with pytest.raises(gridmfg.InputError, match=f"wrapper {name}.* cannot be carried"):
        gridmfg.as_policy(lambda seen: seen[:, :1], make())


def test_wrappers_in_other_processes_are_named_and_the_workers_live_on():
    def make():
        return rescaled(gym.make(f"gridmfg:gridmfg/{TASK}", **SHORT))

    env = SubprocVecEnv([make], start_method="fork")
    try:
        model = PPO("MlpPolicy", env, gamma=1)
        with pytest.raises(gridmfg.InputError, match=r"RescaleAction.*SubprocVecEnv"):
            gridmfg.score(GAME, model)
        assert env.reset().shape == (1, 4)
    finally:
        env.close()
    with pytest.raises(gridmfg.InputError, match="action space"):
        gridmfg.score(GAME, model)
    assert gridmfg.score(GAME, gridmfg.as_policy(model, make())).caveats == ()


def test_copies_with_their_own_statistics_are_refused():
    model = trained(DummyVecEnv([STACKS["NormalizeObservation"]] * 2))
    with pytest.raises(gridmfg.InputError, match="copies differ"):
        gridmfg.score(GAME, model)
    assert gridmfg.score(GAME, gridmfg.as_policy(model, model.env.envs[1])).caveats == ()


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_a_loaded_model_needs_its_statistics(algorithm, command):
    model = trained(env := STACKS["VecNormalize"](), algorithm)
    model.save("model.zip")
    env.save("statistics.pkl")
    for given in (None, sb3_population(), VecNormalize(sb3_population())):
        with pytest.raises(gridmfg.InputError, match=r"statistics.*VecNormalize\.load"):
            gridmfg.score(GAME, algorithm.load("model.zip", given))
    expected = gridmfg.score(GAME, model)
    restored = VecNormalize.load("statistics.pkl", sb3_population())
    assert gridmfg.score(GAME, gridmfg.as_policy(algorithm.load("model.zip"), restored)) == expected
    assert gridmfg.score(GAME, algorithm.load("model.zip", restored)) == expected

    arguments = (
        "score",
        TASK,
        "--set",
        f"supply={SHORT['supply']}",
        "--trust",
        "--policy",
        "model.zip",
    )
    assert "--vecnormalize" in command(*arguments).err
    done = command(*arguments, "--vecnormalize", "statistics.pkl")
    assert f"{expected.exploitability.value:.2e}" in done.out
    assert "not a file from VecNormalize" in command(*arguments, "--vecnormalize", "model.zip").err


@pytest.mark.parametrize("algorithm", [PPO, SAC])
@pytest.mark.parametrize("make", [sb3_population, STACKS["rewards alone"]])
def test_a_loaded_model_that_saw_raw_observations_needs_nothing(algorithm, make, tmp_path):
    (model := trained(make(), algorithm)).save(tmp_path / "model.zip")
    expected = gridmfg.score(GAME, model)
    assert gridmfg.score(GAME, algorithm.load(tmp_path / "model.zip")) == expected
    assert gridmfg.score(GAME, algorithm.load(tmp_path / "model.zip", make())) == expected


@pytest.mark.parametrize(
    "stack", ["RescaleAction", "NormalizeObservation", "DiscretizeAction", "FrameStack"]
)
def test_a_loaded_model_whose_spaces_show_a_lost_wrapper_is_refused(stack, tmp_path):
    (model := trained(env := STACKS[stack]())).save(tmp_path / "model.zip")
    loaded = PPO.load(tmp_path / "model.zip")
    for agent in (lambda: loaded, lambda: gridmfg.as_policy(loaded, single())):
        with pytest.raises(gridmfg.InputError, match="wrapper is missing"):
            gridmfg.score(GAME, agent())
    assert gridmfg.score(GAME, gridmfg.as_policy(loaded, env)) == gridmfg.score(GAME, model)


def test_a_loaded_model_from_unknown_parameters_is_refused(tmp_path):
    trained(single(wear_cost=3)).save(tmp_path / "model.zip")
    with pytest.raises(gridmfg.InputError, match="other parameters"):
        gridmfg.score(GAME, PPO.load(tmp_path / "model.zip"))


class Actor(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.head = torch.nn.Linear(4, 2)

    def forward(self, seen):
        mean, _ = self.head(seen).chunk(2, dim=-1)
        return mean.squeeze(-1).unsqueeze(-1)


def test_an_actor_that_squeezes_exports(tmp_path):
    gridmfg.export_onnx(actor := Actor(), GAME, tmp_path / "policy.onnx")
    costs = [
        gridmfg.score(GAME, x).cost for x in (actor, gridmfg.load_policy(tmp_path / "policy.onnx"))
    ]
    assert costs[0] == pytest.approx(costs[1], rel=1e-5)
