"""No part of an agent is dropped without a word."""

import copy
import functools
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.vec_env import VecNormalize

import gridmfg
from tests.policies.agents import GAME, population, single, trained

SEEN = population().reset(seed=0)[0]


def bare():
    return gridmfg.sb3_env(population())


def test_discounting_is_a_warning_and_no_caveat():
    model = trained(bare(), gamma=0.99)
    for agent in (model, model.policy, gridmfg.as_policy(model), gridmfg.Mixture([model, model])):
        with pytest.warns(UserWarning, match=r"gamma=0\.99.*train with gamma=1$"):
            assert gridmfg.score(GAME, agent).caveats == ()


def test_masks_are_refused_and_the_advice_works(tmp_path):
    only_idle, choices = np.arange(5) == 2, gridmfg.discretize(single(), actions=5)
    model = trained(env := ActionMasker(choices, lambda _: only_idle), MaskablePPO)
    model.save(tmp_path / "model.zip")
    loaded = MaskablePPO.load(tmp_path / "model.zip")
    for agent, given in ((model, None), (model.policy, None), (loaded, env), (loaded, choices)):
        with pytest.raises(gridmfg.InputError, match="action masks"):
            gridmfg.as_policy(agent, given)

    def masked(seen):
        masks = np.tile(only_idle, (len(seen), 1))
        return model.predict(seen, action_masks=masks, deterministic=True)[0]

    assert gridmfg.score(GAME, gridmfg.as_policy(masked, env)).exploitability.normalized == 1


def test_a_maskable_model_that_trained_without_masks_is_played():
    model = MaskablePPO("MlpPolicy", gridmfg.discretize(single(), 5), n_steps=8, batch_size=8)
    model.learn(8, use_masking=False)
    choices = model.predict(SEEN, deterministic=True)[0]
    assert gridmfg.as_policy(model)(SEEN)[:, 0].tolist() == (5.0 * (choices - 2)).tolist()


@pytest.mark.parametrize("normalised", [False, True])
def test_every_checkpoint_shows_whether_it_trained_under_vec_normalize(normalised, tmp_path):
    env = VecNormalize(bare()) if normalised else bare()
    model = SAC("MlpPolicy", env, gamma=1, buffer_size=99, policy_kwargs={"net_arch": [4]})
    model.learn(4 * 10, CheckpointCallback(1, str(tmp_path)))
    for steps in (8, 28, 32, 36):  # Around the end of the first episode.
        loaded = SAC.load(tmp_path / f"rl_model_{steps}_steps.zip", bare())
        if normalised:
            with pytest.raises(gridmfg.InputError, match="VecNormalize"):
                gridmfg.as_policy(loaded)
        else:
            assert gridmfg.as_policy(loaded).doubts == ()


def test_an_agent_that_does_not_show_its_wrappers_is_refused_until_it_is_given_them(tmp_path):
    model = trained(bare(), SAC)
    model.set_env(bare())  # The episode starts again, and the count of steps goes on.
    model.learn(4 * 3, reset_num_timesteps=False).set_env(bare())
    model.learn(4 * 3, reset_num_timesteps=False).save(tmp_path / "model.zip")
    without_model = copy.deepcopy(PPO("MlpPolicy", bare()).policy)
    for agent in (SAC.load(tmp_path / "model.zip", bare()), without_model):
        with pytest.raises(gridmfg.InputError, match="does not show whether"):
            gridmfg.score(GAME, agent)
    assert gridmfg.as_policy(SAC.load(tmp_path / "model.zip", bare()), bare()).doubts
    for agent in (SAC.load(tmp_path / "model.zip"), without_model):
        assert gridmfg.score(GAME, gridmfg.as_policy(agent, bare())).caveats == ()


def test_a_vec_normalize_of_rewards_alone_does_not_stand_for_one_of_observations(tmp_path):
    trained(VecNormalize(bare())).save(tmp_path / "model.zip")
    with pytest.raises(gridmfg.InputError, match="without its statistics"):
        gridmfg.as_policy(PPO.load(tmp_path / "model.zip"), VecNormalize(bare(), norm_obs=False))


@pytest.mark.parametrize(
    "make", [lambda: VecNormalize(bare()), lambda: gym.wrappers.NormalizeObservation(single())]
)
def test_a_normaliser_that_has_seen_nothing_is_refused_unless_it_was_set_by_hand(make):
    for agent in (torch.nn.Linear(4, 1), lambda seen: seen[:, 1:2]):
        with pytest.raises(gridmfg.InputError, match=r"Normalize\w* has seen no step"):
            gridmfg.as_policy(agent, make())
    (env := make()).obs_rms.mean = np.ones(4)
    np.testing.assert_allclose(gridmfg.as_policy(agent, env)(SEEN), SEEN[:, 1:2] - 1, atol=1e-6)


def test_weights_in_a_new_model_with_a_new_normaliser_are_refused():
    new = PPO("MlpPolicy", VecNormalize(bare()), gamma=1, policy_kwargs={"net_arch": [8]})
    new.set_parameters(trained(VecNormalize(bare())).get_parameters())
    with pytest.raises(gridmfg.InputError, match="VecNormalize has seen no step"):
        gridmfg.score(GAME, new)


@pytest.mark.parametrize("part", ["policy", "mlp_extractor", "_predict"])
def test_a_compiled_model_keeps_its_wrappers_and_is_frozen(part, tmp_path):
    model = trained(VecNormalize(bare()))
    expected, owner = gridmfg.as_policy(model)(SEEN), model if part == "policy" else model.policy
    with warnings.catch_warnings(action="ignore"):  # Of torch's own deprecations.
        setattr(owner, part, torch.compile(getattr(owner, part), backend="eager"))
    policies = [gridmfg.as_policy(agent) for agent in (model, model.policy)]
    gridmfg.export_onnx(model, GAME, tmp_path / "policy.onnx")
    with torch.no_grad():
        model.policy.action_net.bias += 1
    for policy in (*policies, gridmfg.load_policy(tmp_path / "policy.onnx")):
        np.testing.assert_allclose(policy(SEEN), expected, atol=2e-5)


class Shifts(ActorCriticPolicy):
    def obs_to_tensor(self, observation):
        return super().obs_to_tensor(observation + 1)


def test_a_predict_that_the_user_changed_is_played_as_it_is():
    patched = trained(bare())
    original = patched.predict
    patched.predict = functools.wraps(original)(lambda *x, **y: (original(*x, **y)[0] / 2, None))
    for model in (patched, trained(bare(), policy=Shifts)):
        expected = model.predict(SEEN, deterministic=True)[0]
        np.testing.assert_allclose(gridmfg.as_policy(model)(SEEN), expected, atol=1e-6)


class Predicts(torch.nn.Linear):
    scale = 1

    def predict(self, observations):
        return self.scale * self(observations)


def test_a_module_whose_predict_is_not_its_call_is_refused():
    module = Predicts(4, 1)
    assert gridmfg.score(GAME, module).caveats == ()
    module.predict = lambda observations, actions: 0  # Such a method is for something else.
    assert gridmfg.score(GAME, module).caveats == ()
    module = Predicts(4, 1)
    module.scale = 2
    with pytest.raises(gridmfg.InputError, match="predict, which acts otherwise"):
        gridmfg.score(GAME, module)


class TakesBatches(torch.nn.Module):
    def forward(self, batch, state=None):
        return batch.obs


class OtherPredict:
    action_space = single().action_space

    def predict(self, observations):
        return observations[:, :1]


class ReturnsNoState(OtherPredict):
    def predict(self, observations, deterministic):
        return observations[:, :1]


@pytest.mark.parametrize(
    "agent",
    [
        TakesBatches(),
        type(
            "Policy", (torch.nn.Identity,), {"__module__": "tianshou.policy", "action_space": 0}
        )(),
        torch.nn.Module(),
        OtherPredict(),
        ReturnsNoState(),
        object(),
    ],
    ids=lambda agent: type(agent).__name__,
)
def test_an_agent_of_another_library_is_told_what_to_write(agent):
    with pytest.raises(gridmfg.InputError, match=f"{type(agent).__name__}.*write a function"):
        gridmfg.score(GAME, agent)
