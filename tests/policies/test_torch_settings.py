"""Precisions, compiled forms and global settings of torch, and observations as dictionaries."""

import warnings
from contextlib import contextmanager

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO

import gridmfg

GAME = "EVCharging-v0"
SEEN = gridmfg.population_env(GAME, agents=8).reset(seed=0)[0]


def network():
    torch.manual_seed(0)
    return torch.nn.Sequential(torch.nn.Linear(5, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1))


@pytest.mark.parametrize(
    ("changed", "error"),
    [
        (torch.nn.Module.half, 5e-3),
        (torch.nn.Module.bfloat16, 5e-2),
        (torch.jit.script, 1e-6),
        (lambda module: torch.jit.trace(module, torch.ones(2, 5)), 1e-6),
    ],
)
def test_another_form_of_a_module_is_played_and_exported(changed, error, tmp_path):
    with warnings.catch_warnings(action="ignore"):  # Torch warns of TorchScript's age.
        module = changed(network())
    gridmfg.export_onnx(module, GAME, tmp_path / "policy.onnx")
    for policy in gridmfg.as_policy(module), gridmfg.load_policy(tmp_path / "policy.onnx"):
        np.testing.assert_allclose(policy(SEEN), gridmfg.as_policy(network())(SEEN), atol=error)


@contextmanager
def in_float64():
    torch.set_default_dtype(torch.float64)
    try:
        yield
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


@contextmanager
def all_changed():
    with in_float64(), torch.device("meta"), torch.inference_mode(), torch.autocast("cpu"):
        yield


@pytest.mark.parametrize("learner", ["mfac", "mfq", "ppo", "sac"])
def test_a_learner_ignores_the_callers_settings(learner):
    usual = gridmfg.train(learner, GAME, 1000)
    with all_changed():
        other = gridmfg.train(learner, GAME, 1000)
    np.testing.assert_array_equal(other(SEEN), usual(SEEN))


def test_a_module_is_played_and_exported_alike_under_any_settings(tmp_path):
    module = network()
    with all_changed():
        played = gridmfg.as_policy(module)(SEEN)
        gridmfg.export_onnx(module, GAME, tmp_path / "policy.onnx")
    np.testing.assert_array_equal(played, gridmfg.as_policy(module)(SEEN))


class Split(gym.ObservationWrapper):
    def __init__(self, env):
        super().__init__(env)
        low, high = (
            self.observation(x) for x in (env.observation_space.low, env.observation_space.high)
        )
        self.observation_space = gym.spaces.Dict({x: gym.spaces.Box(low[x], high[x]) for x in low})

    def observation(self, seen):
        return {"time": seen[:1], "rest": seen[1:] / 10}


class Logging(gym.Wrapper):
    def step(self, action):
        return self.env.step(action)


class Counting(Split):
    calls = 0

    def observation(self, seen):
        self.calls += 1
        return super().observation(seen) | {"time": seen[:1] + self.calls}


@pytest.mark.parametrize("flattens", [False, True])
def test_a_wrapper_may_give_a_dictionary(flattens):
    split = Split(gym.make(f"gridmfg/{GAME}"))
    env = gym.wrappers.FlattenObservation(split) if flattens else Logging(split)
    model = PPO("MlpPolicy" if flattens else "MultiInputPolicy", env, seed=0)
    own = map(split.observation, SEEN)
    own = map(env.observation, own) if flattens else own
    expected = [model.predict(each, deterministic=True)[0] for each in own]
    np.testing.assert_allclose(gridmfg.as_policy(model)(SEEN), expected, atol=1e-7)


def test_a_dictionary_that_keeps_state_is_refused():
    with pytest.raises(gridmfg.InputError, match="keeps state"):
        gridmfg.as_policy(PPO("MultiInputPolicy", Counting(gym.make(f"gridmfg/{GAME}"))))
